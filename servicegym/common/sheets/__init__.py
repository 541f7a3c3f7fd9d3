"""The one reader for every table that users bring, as CSV or .xlsx.

`grids` and `workbooks` turn a file into cells, `layout` finds the table among them, `numerals`
and `moments` read single cells in the light of their column, and `sheet` is what callers hold.
"""

from servicegym.common.sheets.layout import read_sheet
from servicegym.common.sheets.moments import Moment
from servicegym.common.sheets.sheet import Row, Sheet

__all__ = ["Moment", "Row", "Sheet", "read_sheet"]
