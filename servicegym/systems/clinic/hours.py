"""Servers' hours: clock times as minutes from opening, and how many are on duty when."""

import datetime
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from servicegym.common.sheets.durations import spelt_out
from servicegym.common.sheets.moments import MINUTES_A_DAY, spelling, with_colons

NIGHT = 720
"""A clock time before `opens_at` is the next morning's, if that is within this many minutes."""

Span = tuple[float, float]

_DASH = re.compile(r"\s*(?:[-–\u2014]|\bto\b)\s*")
_PAST_MIDNIGHT = re.compile(r"(2[4-9]|[3-9]\d|1\d\d):([0-5]\d)")


def clock_of(value: Any) -> float | None:
    """The minutes since midnight of a clock time such as "07:30" or "25:30", or else None."""
    text = value.isoformat() if isinstance(value, datetime.time) else value
    if not isinstance(text, str):
        return None
    text = text.strip()
    if late := _PAST_MIDNIGHT.fullmatch(text):
        return 60.0 * int(late[1]) + int(late[2])
    found = spelling(*with_colons([text]))
    return found.clock if found else None


def from_opening(value: Any, opening: float | None) -> Any:
    """`value` with its clock times as minutes from `opening`, and "12:00-12:30" as a pair."""
    if isinstance(value, list):
        return [from_opening(item, opening) for item in value]
    if isinstance(value, str) and len(ends := _DASH.split(value[:80].strip())) == 2 and all(ends):
        return from_opening(ends, opening)
    if not isinstance(value, str | datetime.time):
        return value
    clock = clock_of(value)
    if clock is None:
        if re.fullmatch(r"\s*\d+(\.\d*)?\s*", str(value)):
            return float(str(value))
        raise ValueError(f'{str(value)[:60]!r} is neither minutes nor a clock time such as "07:30"')
    if opening is None:
        raise ValueError(
            f'{str(value)!r} is a clock time, so the clinic needs opens_at, such as "07:00"'
        )
    minutes = clock - opening
    if minutes < 0 and minutes + MINUTES_A_DAY > NIGHT:
        raise ValueError(
            f"{str(value)!r} is before opens_at; use the 24-hour clock, and go on from 24:00 for "
            "a time after midnight"
        )
    return minutes + MINUTES_A_DAY * (minutes < 0)


def length_of(value: Any, *, short: bool = False) -> Any:
    """A length of time such as "4:00", "0:03:23" or "90s" as minutes, and anything else as it is.

    If the length may be `short`, "3:23" is refused, since it could well be minutes and seconds.
    """
    text = value.isoformat() if isinstance(value, datetime.time) else value
    found = spelt_out(text) if isinstance(text, str) else None
    if found and short and found[1] == "h:mm" and found[0] >= 60:
        raise ValueError('could be hours or minutes; write it like "0:03:23" or "3h 23min"')
    return found[0] if found else value


def duty_changes(
    opens: Sequence[float], closes: Sequence[float], breaks: Sequence[Sequence[Span]]
) -> list[tuple[float, int]]:
    """Each minute at which the number of servers on duty changes, with the change.

    The last server to go home is left on duty, so that every customer is served.
    """
    changes: Counter[float] = Counter()
    for k, begins in enumerate(opens):
        close = closes[k] if closes else math.inf
        for pause, resume in (*sorted(breaks[k] if breaks else ()), (close, close)):
            if begins < min(pause, close):
                changes[begins] += 1
                changes[min(pause, close)] -= 1
            begins = max(begins, resume)
    if changes:
        changes[max(changes)] += 1
    return sorted((at, change) for at, change in changes.items() if change and at < math.inf)
