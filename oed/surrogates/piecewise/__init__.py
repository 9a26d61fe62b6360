"""A surrogate for kinks, jumps and jitter: least-squares polynomials on cells of the prior."""
