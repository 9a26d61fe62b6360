"""What can go wrong before there is a mesh."""


class GeometryError(ValueError):
    """A geometry file or a query about it is wrong. The message names the remedy."""


class MissingDependency(RuntimeError):
    """A library or tool is not installed. The message names the package."""
