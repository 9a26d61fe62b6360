"""Experiments that have been done: from their files to the data that inference takes."""
