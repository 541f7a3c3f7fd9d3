"""A table's file, with the part of it that the user wants read."""

import datetime
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from servicegym.common.arrays import Bools
from servicegym.common.sheets.moments import MINUTES_A_DAY, Calendar
from servicegym.common.sheets.timeline import Times
from servicegym.common.text import quoted

When = str | datetime.date | None


@dataclass(frozen=True)
class Source:
    """Stands wherever the path of a table does, so that a reader need only pass it on.

    Attributes:
        path: A CSV or .xlsx file.
        sheet: The name of a workbook's sheet, or its number from 1.
        since: The first date, or date and time, to read.
        until: The last date to read, or the date and time before which to stop.
        strict: Whether to refuse a bad row in a log, rather than leave it out.
    """

    path: str | Path
    sheet: str | int | None = None
    since: When = None
    until: When = None
    strict: bool = False

    def __post_init__(self) -> None:
        first, last = self._span()
        if first >= last:
            raise ValueError(f"--from {self.since} must come before --to {self.until}")

    def __str__(self) -> str:
        return str(self.path)

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def covers(self, times: Times) -> Bools:
        """Which of the times lie from `since` to `until`, by the clock on the wall. Blanks do."""
        if self.since is None and self.until is None:
            return np.ones(len(times.minutes), bool)
        if times.kind != "date":
            raise ValueError(f"{self}: --from and --to choose dates, and its times have none")
        first, last = self._span()
        inside: Bools = ~((times.wall < first) | (times.wall >= last))
        if np.isnan(times.wall[inside]).all():
            ends = (times.label(int(pick(times.minutes))) for pick in (np.nanargmin, np.nanargmax))
            raise ValueError(
                f"{self}: no row lies between --from and --to; they run from {' to '.join(ends)}"
            )
        return inside

    def _span(self) -> tuple[float, float]:
        whole_day = MINUTES_A_DAY * (":" not in str(self.until))
        return (
            -np.inf if self.since is None else _minutes("--from", str(self.since)),
            np.inf if self.until is None else _minutes("--to", str(self.until)) + whole_day,
        )


TablePath = str | Path | Source


def source_of(path: TablePath) -> Source:
    return path if isinstance(path, Source) else Source(path)


def _minutes(flag: str, text: str) -> float:
    calendar = Calendar([text])
    try:
        minutes = calendar.minutes(text)
        if calendar.kind == "a date" and not calendar.assumed:
            return minutes
    except ValueError:
        pass
    raise ValueError(f"{flag} {quoted(text)}: must be a date, like 2024-01-31 or 2024-01-31 07:30")
