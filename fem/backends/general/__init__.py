"""The laws that UFL can state: their residual, its automatic derivative, and SNES, on any ranks."""
