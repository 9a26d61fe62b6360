"""A specimen on one mesh. Importing any module here loads DOLFINx."""
