"""The conditions and the sources. A new one is a file here, and a field in `fem.specimen`."""
