"""The two solvers of the discrete problem, and what they share."""
