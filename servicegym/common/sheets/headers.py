"""Which of a table's first rows is its header."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from servicegym.common.errors import TooLargeError
from servicegym.common.sheets.columns import Column, header_at, place_of, positions, unit_in, words
from servicegym.common.sheets.grids import ADVICE, NOTHING, Grid, Line
from servicegym.common.sheets.moments import spelling
from servicegym.common.sheets.names import under

MAX_ROWS_ABOVE_HEADER = 100
MAX_COLUMNS = 2**14
"""As many as a spreadsheet holds."""

_FIGURE = re.compile(r"[-+.,:]?\d|.*\d:\d")
_NO_UNIT = re.compile(r"#|-+|\(.*\)|\[.*\]")
_COUNTS = {"calls", "contacts", "count", "number", "units", "%"}


@dataclass(frozen=True)
class Header:
    """A row that may be the header, and where in it each name asked for stands."""

    grid: Grid
    number: int
    cells: list[str]
    positions: dict[str, list[int]]

    def __contains__(self, name: str) -> bool:
        return name in self.positions

    def __getitem__(self, name: str) -> str:
        """The cell that stands for one of our names."""
        return header_at(self.cells, self.positions[name][0])


def best_headers(grids: list[Grid], needed: Sequence[str], wanted: list[Column]) -> list[Header]:
    """The likeliest header of each sheet or separator, best first."""
    headers = [header for grid in grids if (header := _best_row(grid, needed, wanted))]
    return sorted(headers, key=lambda header: _merit(header, needed), reverse=True)


def is_units(cells: list[str]) -> bool:
    """Whether a row has no figures, and names a unit, as "hh:mm, calls, seconds" does."""
    return not _has_figures(cells) and any(map(_is_unit, cells))


def _best_row(grid: Grid, needed: Sequence[str], wanted: list[Column]) -> Header | None:
    lines, rows, widest = _first_lines(grid), [], 0
    if first := _first_without_header(lines, wanted):
        blanks = [""] * max(len(cells) for _, cells in lines)
        return Header(under(blanks, grid, first), 0, blanks, positions(blanks, wanted))
    for number, cells in lines:
        row, filled = Header(grid, number, cells, positions(cells, wanted)), sum(map(bool, cells))
        if not _has_figures(cells):
            widest = max(widest, filled)
        if filled > widest or not _is_data(row, needed):
            rows.append(row)
    if not rows:
        return None
    best = max(rows, key=lambda row: _merit(row, needed)[:2])
    repeated = any(len(places) > 1 for places in best.positions.values())
    for joined, over_the_data in _joined(best, lines, wanted):
        names = [cell for cell in joined.cells if cell]
        if repeated and len(names) == len(set(names)):
            return joined
        if (_merit(joined, needed)[:2], over_the_data) > (_merit(best, needed)[:2], False):
            return joined
    turned = _turned(grid, lines, wanted)
    return turned if turned and _merit(turned, needed)[:2] > _merit(best, needed)[:2] else best


def _first_without_header(lines: list[Line], wanted: list[Column]) -> int | None:
    """The first row to have the columns that are named by number, if it is data."""
    places = [at for column in wanted if (at := place_of(column)) is not None]
    for number, cells in lines if places else ():
        if len(cells) > max(places) and sum(map(bool, cells)) > (len(cells) > 1):
            spelt = all(column.chosen in cells for column in wanted if column.chosen)
            return number if _has_figures([cells[at] for at in places]) and not spelt else None
    return None


def _first_lines(grid: Grid) -> list[Line]:
    lines: list[Line] = []
    try:
        for number, cells in itertools.islice(grid.lines(), MAX_ROWS_ABOVE_HEADER + 1):
            if len(cells) > MAX_COLUMNS:
                raise TooLargeError(
                    f"{grid.place}, row {number}: more than the limit of {MAX_COLUMNS:,} "
                    f"columns; {ADVICE}"
                )
            lines.append((number, cells))
    except ValueError as error:
        # Quotes may not pair up at the wrong separator. At the right one, the body reports it.
        if not lines or isinstance(error, TooLargeError):
            raise
    return lines


def _merit(header: Header, needed: Sequence[str]) -> tuple[int, int, int, bool]:
    """A header of one cell fits every separator; then a comma in the rows is a decimal one."""
    present = sum(name in header.positions for name in needed)
    return present, len(header.positions), len(header.cells), header.grid.separator == ";"


def _is_data(row: Header, needed: Sequence[str]) -> bool:
    """Whether a row under a row of words has names, such as "Inbound", only by chance."""
    if not _has_figures(row.cells) or len(row.positions) > 2:
        return False
    if needed and all(name in row for name in needed):
        return False
    named = {at for places in row.positions.values() for at in places}
    others = [cell for at, cell in enumerate(row.cells) if cell and at not in named]
    return not all(spelling(cell, lenient=True) for cell in others)  # as over a column for each day


def _joined(best: Header, lines: list[Line], wanted: list[Column]) -> Iterator[tuple[Header, bool]]:
    """A header of two rows of which `best` is one, and whether it is the upper.

    A name in the upper row also stands over the blank cells to its right.
    """
    at = [number for number, _ in lines].index(best.number)
    for top in range(max(at - 1, 0), min(at + 1, len(lines) - 2)):
        (_, upper), (number, lower), (_, data) = lines[top : top + 3]
        names = [cell for cell in lower if cell]
        if _has_figures(upper + lower) or not _has_figures(data) or len(names) < 2:
            continue
        if all(map(_is_unit, names)) or NOTHING & {*map(str.lower, names)} or upper == lower:
            continue
        cells, group = [], ""
        for above, below in itertools.zip_longest(upper, lower, fillvalue=""):
            group = above or group
            cells.append(f"{group} {below}".strip() if below else above)
        yield Header(best.grid, number, cells, positions(cells, wanted)), top == at


def _turned(grid: Grid, lines: list[Line], wanted: list[Column]) -> Header | None:
    """The header of a short table whose names run down its first column, beside their figures."""
    found = positions([cells[0] for _, cells in lines], wanted)
    if len(found) < 2 or len(lines) > MAX_ROWS_ABOVE_HEADER:
        return None
    for places in found.values():
        cells = [cell for cell in lines[places[0]][1][1:] if cell]
        # A name beside a single figure is a line of a summary.
        if len(places) > 1 or sum(bool(_FIGURE.match(x)) for x in cells) <= max(len(cells) / 2, 1):
            return None
    columns = itertools.zip_longest(*(cells for _, cells in lines), fillvalue="")
    turned = [(number, list(cells)) for number, cells in enumerate(columns, 1) if any(cells)]
    place = f"{grid.place}, with its columns as rows"
    return Header(replace(grid, place=place, lines=lambda: iter(turned)), *turned[0], found)


def _has_figures(cells: list[str]) -> bool:
    return any(_FIGURE.match(cell[:200]) for cell in cells)


def _is_unit(cell: str) -> bool:
    return bool(unit_in(cell) or _NO_UNIT.fullmatch(cell) or _COUNTS & {*words(cell[:200])})
