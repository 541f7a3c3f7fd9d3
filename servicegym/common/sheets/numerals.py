"""Numbers as they are written around the world: 1234.5, 1,234.5, 1.234,5 and 1 234,5."""

import math
import re
import unicodedata
from collections.abc import Iterable

from servicegym.common.sheets.grids import Stored

_OTHER_MARK = {".": ",", ",": "."}


def _numeral(mark: str) -> re.Pattern[str]:
    between = f"[{_OTHER_MARK[mark]} '\u2019]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{between}\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_NUMERALS = {mark: _numeral(mark) for mark in _OTHER_MARK}
_GROUPING = {mark: str.maketrans(mark, ".", f"{_OTHER_MARK[mark]} '\u2019") for mark in _OTHER_MARK}


def readings(cell: str) -> dict[str, float]:
    """The finite number that `cell` spells, under each decimal mark with which it spells one."""
    if isinstance(cell, Stored):
        found = dict.fromkeys(_NUMERALS, float(cell))
    else:
        if not cell.isascii():
            cell = "".join(map(_plain_character, cell))
        found = {
            mark: float(cell.translate(_GROUPING[mark]))
            for mark, numeral in _NUMERALS.items()
            if numeral.fullmatch(cell)
        }
    return {mark: number + 0.0 for mark, number in found.items() if math.isfinite(number)}


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that `cells` show beyond doubt, as 2,5 and 1.234,5 show the comma."""
    return {mark for cell in set(cells) if len(found := readings(cell)) == 1 for mark in found}


def mark_beside_hundreds(cells: list[str], separator: str | None) -> set[str]:
    """The decimal mark implied by whole numbers such as 950 beside 1.200.

    A program that kept the last zero of 1.200 as a decimal would have written 950.000. And a
    file with commas between its cells comes from where commas part thousands.
    """
    if not any(re.fullmatch(r"[1-9]\d\d", cell) for cell in cells):
        return set()
    grouped = r"\d+(,)\d{3}" if separator == "," else r"\d+([.,])\d\d0"
    return {_OTHER_MARK[found[1]] for cell in cells if (found := re.fullmatch(grouped, cell))}


def _plain_character(char: str) -> str:
    """Full-width forms, unusual spaces and the minus sign in ASCII. ² and ½ stay as they are."""
    if unicodedata.category(char) == "Cf":
        return ""
    if char.isspace() or "\uff01" <= char <= "\uff5e":
        return unicodedata.normalize("NFKC", char)
    return "-" if char == "\u2212" else char
