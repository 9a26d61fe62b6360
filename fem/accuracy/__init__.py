"""The levels of h: their meshes, their cost, their checks, and the error that is left."""
