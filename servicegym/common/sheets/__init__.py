"""The one reader for every table that users bring, as CSV or .xlsx.

`grids` and `workbooks` turn a file into cells. `headers` finds the header by the names in
`columns`, and `layout` the table under it; `wide` stacks one with a column for each day or station.
`numerals`, `durations` and `moments` read single cells, and `timeline` a whole column of times.
`sheet` is what callers hold.
"""

from servicegym.common.sheets.columns import Column
from servicegym.common.sheets.headers import Header
from servicegym.common.sheets.layout import find_header, read_sheet
from servicegym.common.sheets.sheet import Row, Sheet
from servicegym.common.sheets.timeline import Times
from servicegym.common.sheets.wide import StackedColumns

__all__ = [
    "Column",
    "Header",
    "Row",
    "Sheet",
    "StackedColumns",
    "Times",
    "find_header",
    "read_sheet",
]
