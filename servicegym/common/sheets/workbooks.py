"""The sheets of an .xlsx workbook as grids, with dates and times spelt in the ISO way."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import openpyxl
from openpyxl.utils.datetime import from_excel, to_excel
from openpyxl.utils.escape import unescape

from servicegym.common.caching import cached_property
from servicegym.common.errors import TooLargeError
from servicegym.common.sheets.grids import (
    ADVICE,
    MAX_BYTES,
    Elapsed,
    Grid,
    Line,
    Stored,
    Uncomputed,
    check_size,
)
from servicegym.common.sheets.moments import WEEKDAYS

_EAST_ASIAN_FORMATS = {*range(27, 37), *range(50, 59)}
"""The built-in formats for dates and times that openpyxl takes for plain numbers."""
_STRICT = b"http://purl.oclc.org/ooxml/"
_TRANSITIONAL = b"http://schemas.openxmlformats.org/"
_LITERALS = re.compile(r'"[^"]*"|\[[^\]]*\]|\\.|;.*')
_WEEKDAY_CODE = re.compile(r"d{3,}|a{3,}|nn+")
_FIRST_DAYS = 60
"""A date with a number below this is a count of days, or a time that has run past midnight."""
_LONGEST_TOTAL = 10_000
"""And so is one below this, if it is shown as a time alone."""


def workbook_grids(path: str | Path, data: bytes, *, hidden: bool = False) -> list[Grid]:
    """One grid for each sheet that is not hidden, or for the `hidden` ones too."""
    with _reading(path):
        book = _Workbook(path, data)
        return [
            Grid(
                f"{path}, sheet {sheet.title!r}",
                partial(book.lines, sheet.title),
                title=sheet.title,
                days_late=1462 * (book.formulas.epoch.year == 1904),
            )
            for sheet in book.formulas.worksheets
            if hidden or sheet.sheet_state == "visible"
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
            settings = archive.read(_main_part(archive))
            if _STRICT in settings:
                self.data = _transitional(archive)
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
                cells = [self._text(cell) for cell in row]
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
        return Uncomputed(formula) if missing or placeholder else self._text(cell)

    def _text(self, cell: Any) -> str:
        value, epoch = cell.value, self.formulas.epoch
        if value is None:
            return ""
        if isinstance(value, str | bool):
            return unescape(str(value)).strip()
        code = cell.number_format if cell.has_style else ""
        if _WEEKDAY_CODE.search(shown := _LITERALS.sub("", code).lower()):
            serial = value if isinstance(value, int | float) else to_excel(value, epoch)
            if 0 <= serial < _FIRST_DAYS and (serial < 8 or "h" in shown):
                return _weekday(serial + (epoch.year == 1904) * 6, with_time="h" in shown)
        if isinstance(value, int | float):
            if not (cell.has_style and cell.style_array.numFmtId in _EAST_ASIAN_FORMATS):
                return _number(value, code)
            value = from_excel(value, epoch)
        if isinstance(value, datetime.timedelta):
            return _hours(value.total_seconds())
        if isinstance(value, datetime.datetime):
            serial = to_excel(value, epoch)
            if serial < _FIRST_DAYS and "d" in shown and "h" not in shown:
                return _number(serial, "")
            if serial < (_FIRST_DAYS if "d" in shown or "y" in shown else _LONGEST_TOTAL):
                return Elapsed(_hours(86_400 * serial))
            return str(value).removesuffix(" 00:00:00")
        return str(value).strip()


def _number(value: float, code: str) -> str:
    """A number, or the clock time that a format such as 0000 or 00":"00 makes of 845."""
    digits = re.sub(r'["\\]', "", code)
    if digits in ("0000", "00:00", "0:00", "#0:00") and 0 <= value < 10_000 and value % 1 == 0:
        text = f"{int(value):04}"
        return f"{text[:2]}:{text[2:]}" if ":" in digits else Stored(text)
    return Stored(repr(value).removesuffix(".0"))


def _hours(seconds: float) -> str:
    minutes, milliseconds = divmod(round(1000 * abs(seconds)), 60_000)
    text = f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"
    return ("-" if seconds < 0 else "") + text.removesuffix(".000")


def _weekday(serial: float, *, with_time: bool) -> str:
    """The name that a spreadsheet shows for day 1, 2, 3: Sunday, Monday, Tuesday."""
    day, seconds = divmod(round(serial * 86_400), 86_400)
    name = WEEKDAYS[(day - 2) % 7].title()
    return f"{name} {_hours(seconds)}" if with_time else name


def _main_part(archive: zipfile.ZipFile) -> str:
    """The member that lists the sheets, which is usually xl/workbook.xml."""
    links = ElementTree.fromstring(archive.read("_rels/.rels"))
    main = next(link for link in links if link.attrib["Type"].endswith("/officeDocument"))
    return main.attrib["Target"].lstrip("/")


def _transitional(archive: zipfile.ZipFile) -> bytes:
    """A Strict OOXML workbook with the usual namespaces, which are all that openpyxl knows."""
    result = io.BytesIO()
    with zipfile.ZipFile(result, "w") as copy:
        for name in archive.namelist():
            renamed = re.sub(_STRICT + rb"(\w+)/", _TRANSITIONAL + rb"\1/2006/", archive.read(name))
            copy.writestr(name, renamed)
    return result.getvalue()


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
