"""The levels of h: their meshes, their cost and their checks."""
