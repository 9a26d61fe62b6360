"""Choosing among designs: ranking, continuous search, and the best subset."""
