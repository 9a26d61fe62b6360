"""Nonlinear laws at quadrature points, for many rows of values at once and no form to compile."""
