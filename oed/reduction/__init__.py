"""Fewer outputs, and fewer parameters, each with a bound on what is lost."""
