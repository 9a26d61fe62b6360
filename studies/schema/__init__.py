"""The study file: from bytes, as people save them, to validated tables."""
