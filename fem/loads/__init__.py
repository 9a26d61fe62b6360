"""Loads: how a user states them, and their factors in time and in space."""
