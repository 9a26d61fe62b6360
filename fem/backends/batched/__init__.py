"""Nonlinear heat on small meshes, for many rows of values at once and with no form to compile."""
