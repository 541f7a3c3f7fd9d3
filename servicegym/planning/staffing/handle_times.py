"""The mean handle time of each row of a forecast, from whichever columns give it."""

import warnings
from collections.abc import Mapping

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.sheets import Sheet
from servicegym.common.sheets.durations import MINUTES_IN
from servicegym.common.text import quoted
from servicegym.planning.staffing import names

COLUMNS = (
    *(names.AHT, names.TOTAL_HANDLE, names.MEAN_LENGTH),
    *(names.MEAN_TALK, names.MEAN_HOLD, names.MEAN_WRAP),
)
USUAL_MINUTES = 4
"""A call's length, by which the unit of an unlikely one is guessed."""
POSSIBLE_HOURS = 10 / 3600, 2.5
"""Of a mean handle time. With a unit in its header it may be from a second to a day."""


def read_handle_times(
    sheet: Sheet,
    calls: Floats,
    given: tuple[str, float] | None,
    columns: Mapping[str, str],
    notes: list[str],
) -> Floats | None:
    """Each row's handle time in hours, unless one is `given` or the file has none."""
    used = _sources(sheet)
    sheet.forget(*(each.name for each in COLUMNS[1:] if each.name not in used))
    if not used:
        alike = [x for x in sheet.header if x and names.AHT.is_resembled_by(x)]
        if (alike := [x for x in alike if x not in sheet.sources.values()]) and not given:
            notes.append(
                f"Not used: {', '.join(map(quoted, alike[:6]))}. If one is the whole handle time, "
                "with hold and after-call work, pass --column aht=NAME for a mean, or "
                "--column total_handle=NAME for the total of an interval's calls."
            )
        sheet.forget("aht")
        return None
    busy = sheet.keep(np.flatnonzero(calls))
    if given:
        if not _all_equal(busy, used[0], given[1]):
            notes.append(f"{given[0]} wins over the column {quoted(sheet.sources[used[0]])}.")
        sheet.forget(*used, "aht")
        return None
    hours = np.zeros(len(sheet))
    hours[calls > 0] = sum(np.nan_to_num(busy.durations(name, "s")) for name in used) / 60
    if used != ["aht"]:
        sheet.forget("aht")
    if used == ["total_handle"]:
        over = "answered" if "answered" in sheet.columns else None
        handled = np.zeros(len(sheet))
        handled[calls > 0] = np.nan_to_num(busy.numbers(over, 0)) if over else calls[calls > 0]
        hours = np.divide(hours, handled, out=np.zeros(len(sheet)), where=handled > 0)
        notes.append(f"The handle time is the total over the calls {over or 'offered'}.")
    elif len(used) > 1:
        notes.append(f"The handle time is the sum of {', '.join(used)}.")
    known = hours > 0
    if not known.any():
        if calls.any():
            raise sheet.error(
                int(calls.argmax()), f"{used[0]} is empty or 0 in every row; pass --aht"
            )
        return np.ones(len(sheet))
    mean = float(calls @ hours / calls[known].sum())
    sheet.warn(
        np.flatnonzero((calls > 0) & ~known),
        "an interval has calls but no handle time",
        f"it gets the mean of the rest, {3600 * mean:.0f} s",
    )
    possible = _is_possible(mean, sheet.units.get(used[0], ""))
    # A spreadsheet takes a typed 3:20 for hours and minutes, so that no cell has any seconds.
    typed = sheet.units.get(used[0]) == "h:mm:ss" and not ((3600 * hours).round() % 60).any()
    totals = used == ["aht"] and (
        _are_totals(hours[known], calls[known])
        or names.TOTAL_HANDLE.rank(sheet.sources["aht"]) is not None
        or (not (possible or typed) and 1 / 120 < hours.sum() / calls[known].sum() < 1 / 4)
    )
    has_unit = any("[" in columns.get(name, "") for name in used)
    check_handle_time(sheet, used[0], mean, totals, has_unit=has_unit)
    sheet.warn(
        np.flatnonzero(hours > 20 * np.median(hours[known])),
        "a handle time is over 20 times the usual one",
        "it is taken as it is",
    )
    return np.where(known, hours, mean)


def check_handle_time(
    sheet: Sheet, column: str, hours: float, totals: bool = False, *, has_unit: bool
) -> None:
    """Warn of a mean handle time that suggests another unit, or a column of `totals`.

    One that cannot be true is refused, unless it `has_unit` from the user.
    """
    if not has_unit and (totals or not _is_possible(hours, sheet.units.get(column, ""))):
        raise ValueError(
            f"{_doubt(sheet, column, hours, totals)}. A handle time that is right as read needs "
            "its unit stated with --column"
        )
    guessed = "assumed" in sheet.units.get(column, "")
    if totals or hours > 1.5 or (hours < 20 / 3600 and guessed):
        warnings.warn(_doubt(sheet, column, hours, totals), stacklevel=3)


def _is_possible(hours: float, unit: str) -> bool:
    least, most = (1 / 3600, 24) if unit in MINUTES_IN else POSSIBLE_HOURS
    return least <= hours <= most or unit in ("hours", "days", "its own units")


def _doubt(sheet: Sheet, column: str, hours: float, totals: bool) -> str:
    header = sheet.sources[column]
    advice = sheet.advice_on_unit(column, 60 * hours / USUAL_MINUTES)
    total = f'if it is the total of all the calls, pass --column "total_handle={header}"'
    if column == "end":
        advice = 'if the times are not seconds, give each a unit, as in --column "end=NAME [min]"'
    elif totals:
        advice = f"{total}, or {advice}" if advice and "assumed" in sheet.units[column] else total
    seconds = np.format_float_positional(3600 * hours, 4, fractional=False, trim="-")
    advice = advice or f'if the unit is wrong, give it with --column "{column}={header} [UNIT]"'
    return f"{sheet.place}: the handle time is read as {seconds} seconds on average; {advice}"


def _sources(sheet: Sheet) -> list[str]:
    """The columns to add up. Talk time alone would understaff."""
    has = set(sheet.columns)
    if "total_handle" in has and (
        "aht" not in has or (sheet.is_chosen("total_handle") and not sheet.is_chosen("aht"))
    ):
        return ["total_handle"]
    if "aht" in has:
        return ["aht"]
    if {"talk", "wrap"} <= has:
        return [name for name in ("talk", "hold", "wrap") if name in has]
    if "avg_duration" in has:
        return [name for name in ("avg_duration", "wrap") if name in has]
    return []


def _are_totals(hours: Floats, calls: Floats) -> bool:
    """Whether they vary far less once they are divided by the calls."""
    return len(calls) >= 4 and bool(np.log(hours / calls).std() < np.log(hours).std() / 2 - 1e-9)


def _all_equal(sheet: Sheet, column: str, hours: float) -> bool:
    try:
        return bool(np.allclose(sheet.durations(column, "s") / 60, hours))
    except ValueError:
        return False
