"""The terminal's side of the commands. Nothing here loads a numerical library on import."""
