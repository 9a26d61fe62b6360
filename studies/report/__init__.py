"""The HTML report, made from saved results alone."""
