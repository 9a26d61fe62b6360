"""Expected information gain: its inner loops, its discretization error, and its by-products."""
