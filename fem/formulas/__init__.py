"""Numbers that depend on names. Their text is parsed, and never run as Python."""

from fem.formulas.formula import Formula, Values
from fem.formulas.parser import Scalar, parse, read

__all__ = ["Formula", "Scalar", "Values", "parse", "read"]
