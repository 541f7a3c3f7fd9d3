"""Finding the table in a file: its sheet or separator, its header, and the rows that are data."""

import difflib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from servicegym.common.decoding import UNREADABLE, UNREADABLE_ADVICE, read_bytes
from servicegym.common.errors import TooLargeError
from servicegym.common.sheets.grids import ADVICE, MAX_BYTES, Grid, Line, text_grids
from servicegym.common.sheets.sheet import Sheet
from servicegym.common.text import fold, quoted

MAX_ROWS_ABOVE_HEADER = 100
MAX_COLUMNS = 2**14
"""As many as a spreadsheet holds."""

_TOTALS = {"total", "totals", "grandtotal", "sum"}


@dataclass(frozen=True)
class _Header:
    """A row that may be the header, and where in it each name asked for stands."""

    grid: Grid
    number: int
    cells: list[str]
    positions: dict[str, list[int]]


def read_sheet(path: str | Path, required: Sequence[str], optional: Sequence[str] = ()) -> Sheet:
    """The table in a CSV or .xlsx file whose header has every `required` name.

    With no `required` name, the header is the row with the most `optional` ones. Titles above
    it, other columns, empty rows, repeats of the header and a last row of totals are left out.

    Raises:
        ValueError: Naming the file, and the row where there is one.
    """
    names = list(dict.fromkeys([*required, *optional]))
    headers = [header for grid in _grids(path) if (header := _best_row(grid, required, names))]
    if not headers:
        raise ValueError(f"{path}: the file is empty; it needs {_wanted(required, optional)}")
    headers.sort(key=lambda header: _merit(header, required), reverse=True)
    fitting = [each for each in headers if each.positions and {*required} <= {*each.positions}]
    if not fitting:
        raise ValueError(_explain(headers[0], required, optional))
    header = fitting[0]
    if header.grid.separator is None and len(fitting) > 1:
        raise ValueError(
            f"{header.grid.place} and {fitting[1].grid.place.removeprefix(f'{path}, ')} both have "
            "the columns needed; hide one of them, or save the other as CSV"
        )
    for name, positions in header.positions.items():
        if len(positions) > 1:
            raise ValueError(
                f"{header.grid.place}, row {header.number}: columns {positions[0] + 1} and "
                f"{positions[1] + 1} are both called {name!r}; rename or remove one"
            )
    first = {name: positions[0] for name, positions in header.positions.items()}
    return Sheet(header.grid, header.cells, first, _body(header))


def _grids(path: str | Path) -> list[Grid]:
    """Go by the content, since files get renamed."""
    data = read_bytes(path, MAX_BYTES, ADVICE)
    if not data.startswith(b"PK\x03\x04"):
        return text_grids(path, data)
    from servicegym.common.sheets.workbooks import workbook_grids  # openpyxl loads slowly.

    return workbook_grids(path, data)


def _best_row(grid: Grid, required: Sequence[str], names: list[str]) -> _Header | None:
    rows: list[_Header] = []
    try:
        for number, cells in itertools.islice(grid.lines(), MAX_ROWS_ABOVE_HEADER + 1):
            if len(cells) > MAX_COLUMNS:
                raise TooLargeError(
                    f"{grid.place}, row {number}: more than the limit of {MAX_COLUMNS:,} "
                    f"columns; {ADVICE}"
                )
            rows.append(_Header(grid, number, cells, _positions(cells, names)))
    except ValueError as error:
        # Quotes may not pair up at the wrong separator. At the right one, the body reports it.
        if not rows or isinstance(error, TooLargeError):
            raise
    return max(rows, key=lambda row: _merit(row, required)[:2], default=None)


def _positions(cells: list[str], names: list[str]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for position, cell in enumerate(cells):
        places.setdefault(fold(cell[:200]), []).append(position)
    folded = [fold(name) for name in names]
    found = {name: places.get(key, []) for name, key in zip(names, folded, strict=True)}
    if len(set(folded)) < len(folded):  # Names such as "a" and "A" can only match as written.
        for name, key in zip(names, folded, strict=True):
            if folded.count(key) > 1:
                found[name] = [at for at in found[name] if cells[at] == name]
    return {name: positions for name, positions in found.items() if positions}


def _merit(header: _Header, required: Sequence[str]) -> tuple[int, int, int, bool]:
    """A header of one cell fits every separator; then a comma in the rows is a decimal one."""
    present = sum(name in header.positions for name in required)
    return present, len(header.positions), len(header.cells), header.grid.separator == ";"


def _body(header: _Header) -> list[Line]:
    lines = [
        (number, cells)
        for number, cells in header.grid.lines()
        if number > header.number and cells != header.cells
    ]
    if lines and _is_total(lines):
        lines.pop()
    if header.grid.separator:
        _check_widths(header, lines)
    return lines


def _is_total(lines: list[Line]) -> bool:
    """Whether the last row opens with a word for a total that no other row has."""
    word = next(cell for cell in lines[-1][1] if cell)
    return fold(word[:20].rstrip(":")) in _TOTALS and sum(word in row for _, row in lines) == 1


def _check_widths(header: _Header, lines: list[Line]) -> None:
    """Refuse a row with a separator too many, whose later cells have all moved a column on."""
    width = len(header.cells)
    ragged = any(len(cells) <= width for _, cells in lines)
    last_is_read = any(width - 1 in positions for positions in header.positions.values())
    for number, cells in lines:
        # In "8:00,12,5," the 5 has moved into an empty last column, and only a blank overflows.
        moved = len(cells) > width and ragged and not last_is_read and cells[width - 1].isdigit()
        if moved or any(cells[width:]):
            raise ValueError(
                f"{header.grid.place}, row {number}: {len(cells)} cells under a header of {width}; "
                f"a number or name with {header.grid.separator!r} in it must be in quotes"
            )


def _wanted(required: Sequence[str], optional: Sequence[str]) -> str:
    if required:
        return f"a header row with the columns {', '.join(required)}"
    return f"a header row with any of the columns {', '.join(optional)}"


def _explain(header: _Header, required: Sequence[str], optional: Sequence[str]) -> str:
    place = f"{header.grid.place}, row {header.number}"
    cells = [cell[:200] for cell in header.cells if cell]
    if any(UNREADABLE in cell for cell in cells):
        return f"{place}: this is not a table, or it {UNREADABLE_ADVICE}"
    missing = [name for name in required if name not in header.positions]
    hint = ""
    if missing:
        spare = {fold(c): c for c in cells if fold(c) not in map(fold, header.positions)}
        near = [key for key in spare if fold(missing[0]) in key]
        near = near or difflib.get_close_matches(fold(missing[0]), spare, n=1)
        hint = f"no column {missing[0]!r}"
        hint += f" (is it {quoted(spare[near[0]])}?); " if near else "; "
    found = ", ".join(map(quoted, cells[:12])) + ", ..." * (len(cells) > 12)
    return f"{place}: {hint}the file needs {_wanted(required, optional)}, and this row has {found}"
