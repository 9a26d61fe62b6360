"""The ways to solve one level. `level.py` chooses among them."""
