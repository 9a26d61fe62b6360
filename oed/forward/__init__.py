"""The true model at one design and h: its calls, its failures, and the count of evaluations."""
