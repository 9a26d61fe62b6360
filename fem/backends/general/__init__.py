"""Any laws: their residual in UFL, its automatic derivative, and SNES, over a communicator."""
