"""Saved results: their format, and a folder in which none is lost or mixed up."""
