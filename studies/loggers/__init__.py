"""The one reader of tables as loggers, samplers and spreadsheets save them.

`delimited` and `workbook` turn a file into rows of text. `layout` finds the header among them, and
`body` the readings below it. `cells` and `clock` read a column's text when it is asked for.
"""

from studies.loggers.reader import read_sheet
from studies.loggers.sheet import Sheet

__all__ = ["Sheet", "read_sheet"]
