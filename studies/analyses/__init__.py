"""What can be asked of a study. Each analysis is collective, and returns a record."""
