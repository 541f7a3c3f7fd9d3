"""Wide tables, with columns for each day or station, as long ones with a row for each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from servicegym.common.sheets.grids import NOTHING, Grid, Line


class StackedColumns(NamedTuple):
    """Columns that are to be set one under another.

    Attributes:
        key: The name of a new column, which tells the parts apart.
        parts: For each value of that column, where its cells of some other new columns stand.
    """

    key: str
    parts: Mapping[str, Mapping[str, int]]


def stacked(grid: Grid, number: int, header: Sequence[str], stack: StackedColumns) -> Grid:
    """The table under the header in row `number`, stacked. A part that is empty gives no row."""
    names = list(dict.fromkeys(name for part in stack.parts.values() for name in part))
    moved = {at for part in stack.parts.values() for at in part.values()}
    kept = [at for at in range(len(header)) if at not in moved]
    rows = [
        (line, cells + [""] * (len(header) - len(cells)))
        for line, cells in grid.lines()
        if line > number and cells != header
    ]

    def lines() -> Iterator[Line]:
        yield number, [*(header[at] for at in kept), stack.key, *names]
        for label, part in stack.parts.items():
            for line, cells in rows:
                own = [cells[part[name]] if name in part else "" for name in names]
                if any(cell and cell.lower() not in NOTHING for cell in own):
                    yield line, [*(cells[at] for at in kept), label, *own, *cells[len(header) :]]

    return replace(grid, lines=lines)
