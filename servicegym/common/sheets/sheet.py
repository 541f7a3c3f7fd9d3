"""A table that has been found in a file, and its cells read as text, numbers, times or names."""

import unicodedata
from collections.abc import Iterable
from functools import cached_property

from servicegym.common.decoding import UNREADABLE, UNREADABLE_ADVICE
from servicegym.common.errors import unknown
from servicegym.common.sheets import numerals
from servicegym.common.sheets.grids import Grid, Line, Uncomputed
from servicegym.common.sheets.moments import Calendar, Moment
from servicegym.common.text import fold, quoted


class Sheet:
    """The rows under a header.

    Attributes:
        place: The file, and the sheet of a workbook, for messages.
        header: Every cell of the header, as written.
        columns: The names asked for that are present, as the caller spelt them.
        rows: The rows that hold something, in the file's order. There may be none.
    """

    def __init__(
        self, grid: Grid, header: list[str], positions: dict[str, int], lines: Iterable[Line]
    ) -> None:
        self.place = grid.place
        self.header = tuple(header)
        self.columns = tuple(positions)
        self.rows = [Row(self, number, cells) for number, cells in lines]
        self._positions = positions
        # A file of one column has no separator, and is taken as plain CSV.
        self._separator = "," if grid.separator and len(header) == 1 else grid.separator
        self._marks: dict[str, set[str]] = {}
        self._calendars: dict[str, Calendar] = {}

    def _cells(self, position: int) -> list[str]:
        return [row._cells[position] for row in self.rows if position < len(row._cells)]

    def _calendar(self, column: str) -> Calendar:
        if column not in self._calendars:
            self._calendars[column] = Calendar(self._cells(self._positions[column]))
        return self._calendars[column]

    def _decimal_marks(self, column: str) -> set[str]:
        """The decimal mark by the column's own cells, else by the other columns'."""
        if column not in self._marks:
            cells = self._cells(self._positions[column])
            self._marks[column] = (
                numerals.decimal_marks(cells)
                or self._marks_of_file
                or numerals.mark_beside_hundreds(cells, self._separator)
            )
        return self._marks[column]

    @cached_property
    def _marks_of_file(self) -> set[str]:
        # A column that was not asked for may hold anything: 7.30 as a time, 1.2 as a version.
        return numerals.decimal_marks(
            cell for position in self._positions.values() for cell in self._cells(position)
        )


class Row:
    """One row. Its methods take a column's name, and raise ValueErrors that name file and row.

    Attributes:
        line: The row's number in the file, counting from 1 and including the header.
    """

    __slots__ = ("_cells", "_sheet", "line")

    def __init__(self, sheet: Sheet, line: int, cells: list[str]) -> None:
        self._sheet, self.line, self._cells = sheet, line, cells

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self._sheet.place}, row {self.line}: {message}")

    def blank(self, column: str) -> bool:
        """Whether the cell is empty, or the column is an optional one that the file lacks."""
        return not self._cell(column)

    def text(self, column: str) -> str:
        """The cell, which may not be empty, with single spaces between its words."""
        return " ".join(unicodedata.normalize("NFC", self._filled(column)).split())

    def name(self, column: str, known: Iterable[str]) -> str:
        """The one of `known` that the cell names, whatever its letter case and spaces."""
        text, names = self.text(column), list(known)
        if text in names:
            return text
        matches = [name for name in names if fold(name) == fold(text)]
        if not matches:
            raise self.error(unknown(column, text[:100], names))
        if len(matches) > 1:
            raise self._refusal(column, f"could be {' or '.join(map(quoted, matches))}")
        return matches[0]

    def number(self, column: str, least: float | None = None) -> float:
        """The cell as a finite number."""
        number = self._number(column)
        if number is None:
            raise self._refusal(column, "is not a number")
        if least is not None and number < least:
            raise self._refusal(column, f"must be at least {least:g}")
        return number

    def minutes(self, column: str) -> tuple[float, bool]:
        """A number of minutes and False, or a clock time as minutes since midnight and True."""
        number = self._number(column)
        if number is not None:
            return number, False
        calendar = self._sheet._calendar(column)
        clock = calendar.clock(self._cell(column))
        if clock is None:
            raise self._refusal(column, "is neither minutes nor a clock time such as 07:30")
        if calendar.day_count > 1:
            raise self._refusal(
                column,
                "is in a column that spans several days; keep only the clock time in it, "
                "and the day in a column of its own",
            )
        return clock, True

    def moment(self, column: str) -> Moment:
        """A clock time, a weekday and a time, or a date and a time."""
        cell = self._filled(column)
        try:
            return self._sheet._calendar(column).moment(cell)
        except ValueError as error:
            raise self._refusal(column, str(error)) from None

    def _cell(self, column: str) -> str:
        position = self._sheet._positions.get(column, len(self._cells))
        return self._cells[position] if position < len(self._cells) else ""

    def _filled(self, column: str) -> str:
        cell = self._cell(column)
        if not cell:
            raise self.error(f"{column} is empty")
        if isinstance(cell, Uncomputed):
            raise self._refusal(
                column, "is a formula with no stored value; recalculate the workbook and save it"
            )
        if UNREADABLE in cell:
            raise self.error(f"{column} {UNREADABLE_ADVICE}")
        return cell

    def _number(self, column: str) -> float | None:
        cell = self._filled(column)
        readings = numerals.readings(cell)
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), None)
        marks = self._sheet._decimal_marks(column)
        if len(marks) == 1:
            return readings[next(iter(marks))]
        if not marks and "." in cell and self._sheet._separator == ",":
            return readings["."]
        small, large = sorted(readings.values())
        raise self._refusal(
            column,
            f"could be {small:g} or {large:g}, and the other rows do not settle it; "
            f"write {small:.4f} or {large:g}",
        )

    def _refusal(self, column: str, reason: str) -> ValueError:
        return self.error(f"{column} {quoted(self._cell(column))} {reason}")
