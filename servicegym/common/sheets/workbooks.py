"""The sheets of an .xlsx workbook as grids, with dates and times spelt in the ISO way."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import openpyxl

from servicegym.common.errors import TooLargeError
from servicegym.common.sheets.grids import (
    ADVICE,
    MAX_BYTES,
    Grid,
    Line,
    Stored,
    Uncomputed,
    check_size,
)


def workbook_grids(path: str | Path, data: bytes) -> list[Grid]:
    """One grid for each sheet that is not hidden."""
    with _reading(path):
        book = _Workbook(path, data)
        return [
            Grid(f"{path}, sheet {sheet.title!r}", partial(book.lines, sheet.title))
            for sheet in book.formulas.worksheets
            if sheet.sheet_state == "visible"
        ]


class _Workbook:
    """openpyxl shows either a cell's formula or its last value, so this opens the file twice."""

    def __init__(self, path: str | Path, data: bytes) -> None:
        self.path, self.data = path, data
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never unpacks more of a member than the size declared here.
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise TooLargeError(
                    f"{path}: unpacks to more than the limit of {MAX_BYTES // 10**6} MB; "
                    f"save the one sheet as CSV, or {ADVICE}"
                )
            settings = archive.read("xl/workbook.xml")
        # Programs that write formulas without computing them store a 0, and set this flag.
        self.has_placeholders = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
        self.formulas = self._open(data_only=False)

    @cached_property
    def values(self) -> Any:
        return self._open(data_only=True)

    def lines(self, title: str) -> Iterator[Line]:
        values = enumerate(self._rows(title, computed=True), 1)
        rows = self._rows(title, computed=False)
        number = cell_count = 0
        while True:
            with _reading(self.path):
                for row in rows:
                    number, cell_count = number + 1, cell_count + len(row)
                    check_size(str(self.path), number, cell_count)
                    if any(cell.value is not None for cell in row):
                        break
                else:
                    return
                cells = [self._text(cell.value) for cell in row]
                if formulas := [at for at, cell in enumerate(row) if cell.data_type == "f"]:
                    computed = next(each for at, each in values if at == number)
                    for at in formulas:
                        cells[at] = self._result(computed[at], cells[at])
            if any(cells):
                yield number, cells

    def _rows(self, title: str, *, computed: bool) -> Iterator[Any]:
        sheet = (self.values if computed else self.formulas)[title]
        sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut rows off.
        yield from sheet.iter_rows()

    def _open(self, *, data_only: bool) -> Any:
        return openpyxl.load_workbook(
            io.BytesIO(self.data), read_only=True, data_only=data_only, keep_links=False
        )

    def _result(self, cell: Any, formula: str) -> str:
        missing = cell.value is None and cell.data_type != "str"
        placeholder = self.has_placeholders and cell.value in (0, datetime.time(0))
        return Uncomputed(formula) if missing or placeholder else self._text(cell.value)

    def _text(self, value: object) -> str:
        if value is None:
            return ""
        if isinstance(value, int | float) and not isinstance(value, bool):
            return Stored(repr(value).removesuffix(".0"))
        if isinstance(value, datetime.timedelta):
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        if isinstance(value, datetime.datetime):
            # Clock times that were filled down past midnight land in the calendar's first days.
            if value - self.formulas.epoch < datetime.timedelta(days=60):
                return str(value.time())
            return str(value).removesuffix(" 00:00:00")
        return str(value).strip()


@contextmanager
def _reading(path: str | Path) -> Iterator[None]:
    """Silence openpyxl on styles that it lacks, and name the file when it fails."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except TooLargeError:
        raise
    except Exception as error:  # A damaged workbook can raise nearly anything in there.
        raise ValueError(
            f"{path}: not an .xlsx workbook, or a damaged one; save it again as .xlsx or CSV"
        ) from error
