"""The kinds of model that a study can name, behind one interface."""
