"""A specimen on one mesh. Only `forms.py` loads DOLFINx."""
