"""Linear problems: constant matrices times coefficients, on a reduced basis or directly."""
