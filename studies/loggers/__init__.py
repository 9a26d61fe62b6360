"""The one reader of tables as loggers, samplers, cameras and spreadsheets save them.

It works in four stages:

1. Decode. `delimited` and `workbook` turn a file into rows of text.
2. Find the tables. `survey` settles the separator, `scan` parts the readings from the text between
   them, and `body` joins the blocks that make up the largest table.
3. Name the columns. `header` reads the text above a block, with `aligned` where it is set out by
   spaces, and `lookup` finds the column that a name means.
4. Convert. `columns` reads a column when it is asked for, by `numerals`, `sentinels` and `clock`.

A camera's `matrix` has no columns to name, and shares the first stage and the last. `draws` and
`warmup` know what samplers write beside their draws.
"""

from studies.loggers.columns import Column
from studies.loggers.matrix import Matrix, read_matrix
from studies.loggers.reader import read_sheet
from studies.loggers.sheet import Sheet, column, segments
from studies.loggers.times import Times

__all__ = ["Column", "Matrix", "Sheet", "Times", "column", "read_matrix", "read_sheet", "segments"]
