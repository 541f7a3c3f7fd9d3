"""A file's cells as text, before anything is known of what they mean."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from servicegym.common.decoding import decode
from servicegym.common.errors import TooLargeError

MAX_BYTES = 50_000_000
MAX_ROWS = 2**20
"""As many as a spreadsheet holds."""
MAX_CELLS = 10_000_000
ADVICE = "keep only the rows and columns needed, or split the file"

_SEPARATORS = ",;\t|"
_CONTROLS = re.compile(r"\x1b\[[\d;]*m|\x00")

Line = tuple[int, list[str]]
"""A row's number, as its author's editor shows it, and its cells."""


class Stored(str):
    """A number that a workbook holds as one, so that its point is surely a decimal point."""


class Uncomputed(str):
    """A formula whose value the workbook does not hold."""


@dataclass(frozen=True)
class Grid:
    """One way to see a file as cells: a sheet of a workbook, or text split at one separator.

    Attributes:
        place: The file, and the sheet if any, for messages.
        lines: Gives the rows that are not empty, from the top.
        separator: None for a workbook.
    """

    place: str
    lines: Callable[[], Iterator[Line]]
    separator: str | None = None


def text_grids(path: str | Path, data: bytes) -> list[Grid]:
    """The text split at each separator in turn. Only the header can tell which one is meant."""
    text = _CONTROLS.sub("", decode(path, data, "CSV or .xlsx"))
    check_size(str(path), text.count("\n"), max(map(text.count, _SEPARATORS)))
    return [Grid(str(path), partial(_split, str(path), text, each), each) for each in _SEPARATORS]


def check_size(place: str, rows: int, cells: int) -> None:
    for count, limit, kind in ((rows, MAX_ROWS, "rows"), (cells, MAX_CELLS, "cells")):
        if count > limit:
            raise TooLargeError(f"{place}: more than the limit of {limit:,} {kind}; {ADVICE}")


def _split(place: str, text: str, separator: str) -> Iterator[Line]:
    ended = False

    def source() -> Iterator[str]:
        nonlocal ended
        yield from io.StringIO(text)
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
