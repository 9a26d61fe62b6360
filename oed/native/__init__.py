"""Python functions as machine code: numba compiles each once, and later runs do without numba."""
