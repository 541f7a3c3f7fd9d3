"""A factory's periods as clock times and lengths of time, in both directions."""

import datetime
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from servicegym.common.sheets.durations import spelt_out
from servicegym.common.sheets.moments import MINUTES_A_DAY, clock_label, spelling, with_colons
from servicegym.common.text import quoted

SLACK = 0.5
"""Minutes by which a time may miss the edge of a period, as with period_hours = 0.3333."""

MAX_SPANS = 4

_NUMBERED_DAY = re.compile(r"day ?(\d{1,5}),? +(.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Clock:
    """A cycle of `periods`, each `minutes` long. It begins at midnight, on a Monday or "day 1"."""

    periods: int
    minutes: float

    @property
    def cycle(self) -> float:
        """Its length in minutes."""
        return self.periods * self.minutes

    @property
    def days(self) -> int:
        """How many days it touches."""
        return max(1, math.ceil(round(self.cycle) / MINUTES_A_DAY))

    def label(self, period: int) -> str:
        """When a period (from 0) starts, with the day where the cycle is longer than one."""
        return self._label(period % self.periods)

    def spans(self, periods: Sequence[int]) -> str:
        """Some periods (from 0, in order) as times, such as "00:00-08:00, 16:00-24:00"."""
        runs = runs_of(periods)
        spans = [self._span(run[0], run[-1] + 1) for run in runs[:MAX_SPANS]]
        rest = len(runs) - MAX_SPANS
        return ", ".join(spans) + (f" and {rest:,} more" if rest > 0 else "")

    def starting(self, times: Sequence[Any]) -> list[Any]:
        """The periods (from 1) that start at these times. What is no time is passed on.

        In a cycle of several days, a time without a day stands for that time on each of them.
        """
        periods = []
        for each in with_colons(times):
            periods += (
                [edge % self.periods + 1 for edge in self._edges(each)] if is_time(each) else [each]
            )
        return periods

    def ending(self, time: Any) -> Any:
        """The period (from 1) that ends at this time. What is no time is passed on."""
        if not is_time(time):
            return time
        edge, *later = self._edges(time)
        if later:
            raise ValueError(f'{_shown(time)} needs its day, as in "day 2 17:00" or "Tue 17:00"')
        return edge or self.periods

    def lasting(self, length: Any) -> Any:
        """How many periods a length of time takes. What is no time is passed on."""
        return _periods_in(length, self.minutes)

    def by_period(self, table: Mapping[Any, Any]) -> dict[int, Any]:
        """The values of a table whose keys are times, by period (from 0)."""
        found: dict[int, Any] = {}
        for time, value in table.items():
            if not is_time(time):
                raise ValueError(f'{_shown(time)} is no clock time, such as "08:00"')
            for period in self.starting([time]):
                if period - 1 in found:
                    raise ValueError(f"names {self.label(period - 1)} twice")
                found[period - 1] = value
        return found

    def _edges(self, time: Any) -> list[int]:
        """The edges of periods, from 0 to `periods`, that a time names."""
        day, minutes = _day_and_minutes(time)
        if day is not None and self.days == 1:
            raise ValueError(f"{_shown(time)} names a day, but every day is the same here")
        edges = []
        for each in range(self.days) if day is None else [day]:
            at = each * MINUTES_A_DAY + minutes
            if at > self.cycle + SLACK or each >= self.days:
                break
            edge = round(at / self.minutes)
            if abs(at - edge * self.minutes) > SLACK:
                before = int(at // self.minutes)
                raise ValueError(
                    f"{_shown(time)} falls inside a period, as those last {self.minutes:g} minutes "
                    f"from midnight; use {self._label(before)} or {self._label(before + 1)}, or "
                    "shorter periods"
                )
            edges.append(edge)
        if not edges:
            raise ValueError(
                f"{_shown(time)} is after the last period: the {self.periods} periods run from "
                f"midnight for {self.cycle / 60:g} hours"
            )
        return edges

    def _label(self, edge: int, *, closing: bool = False) -> str:
        day, minute = divmod(round(edge * self.minutes), MINUTES_A_DAY)
        if closing and not minute:
            day, minute = day - 1, MINUTES_A_DAY
        time = clock_label(minute)
        return f"day {day + 1} {time}" if self.days > 1 else time

    def _span(self, first: int, end: int) -> str:
        dash = " to " if self.days > 1 else "-"
        return self._label(first) + dash + self._label(end, closing=True)


def runs_of(periods: Sequence[int]) -> list[list[int]]:
    """Ordered periods, split wherever one is skipped."""
    groups = itertools.groupby(enumerate(periods), lambda pair: pair[1] - pair[0])
    return [[period for _, period in group] for _, group in groups]


def is_time(value: Any) -> bool:
    """Whether a value is meant as a time, and not as a number of periods."""
    if not isinstance(value, str):
        return isinstance(value, datetime.time)
    try:
        float(value)
    except ValueError:
        return True
    return False


def in_periods(description: Mapping[str, Any], most_periods: int) -> dict[str, Any]:
    """A factory's description, with periods in place of every clock time and length of time.

    Whatever else is wrong with it is left for validation to report.
    """
    values = dict(description)
    values = _edited(values, ["period_hours"], lambda t: _minutes_in(t) / 60 if is_time(t) else t)
    minutes = 60 * _number(values.get("period_hours"))
    if not 0 < minutes < math.inf:
        return values
    values = _edited(values, ["periods"], lambda length: _periods_in(length, minutes))
    periods = _number(values.get("periods"))
    if not 1 <= periods <= most_periods:
        return values
    clock = Clock(int(periods), minutes)

    def starts(times: Any) -> Any:
        times = [times] if is_time(times) else times
        return clock.starting(times) if isinstance(times, list) else times

    def arrivals(table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        units = clock.by_period(table)
        return [units.get(period, 0) for period in range(clock.periods)]

    def steps(table: Any) -> Any:
        if not isinstance(table, Mapping) or not table:
            return table
        changes = clock.by_period(table)
        held = changes[max(changes)]
        return [held := changes.get(period, held) for period in range(clock.periods)]

    def wage(table: Any) -> Any:
        shifts = values.get("shifts")
        if isinstance(table, Mapping) and isinstance(shifts, Mapping) and {*table} & {*shifts}:
            raise ValueError("takes start times; a table by shift goes under shift_wages")
        return steps(table)

    readers: dict[str, Callable[[Any], Any]] = {
        "starts.*": starts,
        "shifts.*.halves.*": clock.lasting,
        "shifts.*.break": clock.lasting,
        "shifts.*.pause": clock.lasting,
        "rules.switch_break": clock.lasting,
        "limits.deadlines.*.period": clock.ending,
        "profiles.*.*": arrivals,
        "workers.*.wage": wage,
        "workers.*.shift_wages.*": steps,
    }
    for place in ("limits", "stations.*"):
        readers |= {f"{place}.buffer": steps, f"{place}.seats": steps}
    for path, read in readers.items():
        values = _edited(values, path.split("."), read)
    return values


def _edited(value: Any, path: list[str], read: Callable[[Any], Any], place: str = "") -> Any:
    """A copy with `read` applied at the end of `path`, in which * stands for any key or index."""
    if not path:
        try:
            return read(value)
        except ValueError as error:
            raise ValueError(f"{place[1:]}: {error}") from None
    step, *rest = path
    if isinstance(value, Mapping):
        return {
            key: _edited(item, rest, read, f"{place}.{key}") if step in ("*", key) else item
            for key, item in value.items()
        }
    if isinstance(value, list) and step == "*":
        return [_edited(item, rest, read, f"{place}[{i}]") for i, item in enumerate(value)]
    return value


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _day_and_minutes(time: Any) -> tuple[int | None, float]:
    """The day (from 0) that a time names, if any, and its minutes since midnight."""
    numbered = _NUMBERED_DAY.fullmatch(str(time).strip())
    found = spelling(numbered[2] if numbered else str(time))
    if found is None or found.dates or (numbered and not int(numbered[1])):
        raise ValueError(
            f'{_shown(time)} is neither a period nor a time such as "08:00", "2:30 PM", '
            '"Tue 08:00" or "day 2 08:00"'
        )
    return int(numbered[1]) - 1 if numbered else found.weekday, found.clock


def _minutes_in(length: Any) -> float:
    found = spelt_out(str(length))
    if found is None:
        raise ValueError(
            f'{_shown(length)} is neither a number nor a length of time such as "0:30" or "4h"'
        )
    return found[0]


def _periods_in(length: Any, period_minutes: float) -> Any:
    if not is_time(length):
        return length
    minutes = _minutes_in(length)
    count = minutes / period_minutes
    if not math.isfinite(count) or abs(minutes - round(count) * period_minutes) > SLACK:
        raise ValueError(
            f"{_shown(length)} is no whole number of periods, as those last "
            f"{period_minutes:g} minutes; round it, or use shorter periods"
        )
    return round(count)


def _shown(time: Any) -> str:
    return quoted(str(time))
