"""A file's cells as text, before anything is known of what they mean."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from servicegym.common.decoding import decode
from servicegym.common.errors import TooLargeError

MAX_BYTES = 50_000_000
"""The most that a workbook may unpack to. Text is read far faster, and may be larger."""
MAX_ROWS = 2**21
"""Twice as many as a spreadsheet holds."""
MAX_CELLS = 40_000_000
ADVICE = "keep only the rows and columns needed, or split the file"

NOTHING = frozenset(
    {"-", "--", "\u2013", "\u2014", "na", "n/a", "nan", "nat", "null", "none", "\\n"}
    | {"#n/a", "#div/0!"}
)
"""What programs write, in lower case, where there is no value."""

_SEPARATORS = ",;\t|"
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_CONTROLS = re.compile(r"\x1b\[[\d;]*m|\x00")
_AS_TEXT = re.compile(
    r"""(?<![^,;\t|\n])(?:=("[^"\n]*")(?![^,;\t|\r\n])|'(?=\d[\d:./ -]*(?:[,;\t|\r\n]|$)))"""
)
"""An export writes ="0845" or '0845 to keep a spreadsheet from changing the cell."""

Line = tuple[int, list[str]]
"""A row's number, as its author's editor shows it, and its cells."""


class Stored(str):
    """A number that a workbook holds as one, so that its point is surely a decimal point."""


class Elapsed(str):
    """A workbook's 30:00:00, shown as 06:00:00: a total, or a time filled down past midnight."""


class Uncomputed(str):
    """A formula whose value the workbook does not hold."""


@dataclass(frozen=True)
class Grid:
    """One way to see a file as cells: a sheet of a workbook, or text split at one separator.

    Attributes:
        place: The file, and the sheet if any, for messages.
        lines: Gives the rows that are not empty, from the top.
        separator: None for a workbook.
        length: About how many rows there are, if that is known.
        title: The name of its sheet.
        layout: The vendor's layout that gave it a header, if any did.
        days_late: By how many days a workbook's date numbers start after the usual ones.
    """

    place: str
    lines: Callable[[], Iterator[Line]]
    separator: str | None = None
    length: int | None = None
    title: str = ""
    layout: str | None = None
    days_late: int = 0


def text_grids(path: str | Path, data: bytes) -> list[Grid]:
    """The text split at each separator in turn. Only the header can tell which one is meant."""
    place, text = str(path), decode(path, data, "CSV or .xlsx")
    if "\x1b" in text or "\x00" in text:
        text = _CONTROLS.sub("", text)
    if '="' in text or "'" in text:
        text = _AS_TEXT.sub(lambda found: found[1] or "", text)
    rows = text.count("\n")
    check_size(place, rows, max(map(text.count, _SEPARATORS)))
    return [Grid(place, partial(_split, place, text, each), each, rows) for each in _SEPARATORS]


def check_size(place: str, rows: int, cells: int) -> None:
    for count, limit, kind in ((rows, MAX_ROWS, "rows"), (cells, MAX_CELLS, "cells")):
        if count > limit:
            raise TooLargeError(f"{place}: more than the limit of {limit:,} {kind}; {ADVICE}")


def _split(place: str, text: str, separator: str) -> Iterator[Line]:
    ended = False

    def source() -> Iterator[str]:
        nonlocal ended
        yield from (line[0] for line in _LINE.finditer(text))
        ended = True

    reader = csv.reader(source(), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for raw in reader:
            # The reader looks past the last line only from inside quotes. Its strict mode would
            # say so too, but also refuses a harmless space after a closing quote.
            if ended or (reader.line_num > number and _swallows_a_row(raw, separator)):
                raise csv.Error
            cells = [cell.strip() for cell in raw]
            if any(cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f'{place}, row {number}: a quotation mark (") is never closed, or a cell is too long'
        ) from None


def _swallows_a_row(cells: list[str], separator: str) -> bool:
    """Whether two stray quotes, such as ditto marks, have made a later row part of one cell."""
    inner = [line for cell in cells for line in cell.split("\n")[1:]]
    return any(line[:1].isdigit() and line.count(separator) == len(cells) - 1 for line in inner)
