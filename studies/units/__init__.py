"""Units: their text, the dimensions of formulas, and what a study's numbers are in."""
