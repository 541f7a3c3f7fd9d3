"""Opening hours as the user gives them, such as "Mon-Fri 08:00-20:00"."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from servicegym.common.sheets import timeline
from servicegym.common.sheets.moments import WEEKDAYS
from servicegym.common.text import quoted
from servicegym.planning.staffing.forecast import Forecast
from servicegym.planning.staffing.slots import CYCLES
from servicegym.planning.staffing.starts import DAY

_DAY = "|".join(f"{name[:3]}[a-z]*" for name in WEEKDAYS)
_CLOCK = r"([01]?\d|2[0-4])(?::([0-5]\d))?"
_HOURS = re.compile(rf"(?:({_DAY})(?:-({_DAY}))? ?)?{_CLOCK}-{_CLOCK}")


@dataclass(frozen=True)
class Hours:
    """From `opens` to `closes`, in minutes after the midnight of any of the `weekdays`."""

    text: str
    opens: int
    closes: int
    weekdays: tuple[int, ...] | None


def read_hours(texts: Sequence[str]) -> list[Hours]:
    """The hours in each text. Commas part several in one."""
    return [_hours(part.strip()) for text in texts for part in text.split(",")]


def _hours(text: str) -> Hours:
    found = _HOURS.fullmatch(re.sub(r" ?[-\u2013] ?", "-", " ".join(text.lower().split())))
    if not found:
        raise ValueError(
            f'--open {quoted(text)}: must be hours like 08:00-20:00 or "Mon-Fri 08:00-20:00"'
        )
    opens, closes = (60 * int(found[n]) + int(found[n + 1] or 0) for n in (3, 5))
    weekdays = None
    if found[1]:
        short = [name[:3] for name in WEEKDAYS]
        first, last = (short.index(name[:3]) for name in (found[1], found[2] or found[1]))
        weekdays = tuple((first + n) % 7 for n in range((last - first) % 7 + 1))
    return Hours(text, opens, opens + ((closes - opens) % DAY or DAY), weekdays)


def during(forecast: Forecast, hours: Sequence[Hours]) -> Forecast:
    """The forecast with a row for each interval of the opening hours, and for no other.

    A day that has no row at all stays closed, as does an interval that the file calls closed.
    """
    wall, cycle = forecast.wall, CYCLES.get(forecast.kind)
    open_starts = _open_starts(forecast, hours)

    def keys(minutes: Any) -> Any:
        return np.round(minutes % cycle if cycle else minutes, 4)

    inside = np.isin(keys(wall), keys(open_starts))
    if not inside.any():
        raise ValueError("--open: no interval of the forecast lies within these hours")
    lost = np.where(inside, 0, forecast.required or forecast.calls)
    if lost.any():
        what = "head counts" if forecast.required else f"{lost.sum():,g} calls"
        warnings.warn(
            f"the {what} outside the opening hours are left out, the first at "
            f"{forecast.labels[np.flatnonzero(lost)[0]]}",
            stacklevel=2,
        )
    distinct, firsts = np.unique(keys(open_starts), return_index=True)
    added = open_starts[firsts[~np.isin(distinct, keys(wall))]]
    if cycle and np.ptp(np.append(wall[inside], added)) >= cycle:
        added = wall[0] + (added - wall[0]) % cycle
    # An added interval goes by the clock of the nearest row. One that the clocks skip is no more.
    changes = np.array(forecast.clock_changes or np.zeros(len(wall)))
    nearest = np.interp(added, np.sort(wall), np.argsort(wall)).round().astype(int)
    starts = ((added - changes[nearest] - forecast.origin) / 60).round(8)
    new = ~np.isin(starts, np.round([*forecast.starts, *forecast.closed], 8))
    starts = np.append(np.array(forecast.starts)[inside], starts[new])
    order = np.argsort(starts, kind="stable")

    def column(values: Any, fill: Any) -> Any:
        rows = np.append(np.array(values)[inside], np.broadcast_to(fill, new.shape)[new])
        return rows[order].tolist()

    kind, first = forecast.kind, float(starts.min())
    labels = [timeline.label(each % DAY if kind == "clock" else each, kind) for each in added]
    handle_times = forecast.handle_times
    return replace(
        forecast,
        labels=column(forecast.labels, np.array(labels, str)),
        starts=(starts[order] - first).tolist(),
        calls=column(forecast.calls, 0.0),
        handle_times=handle_times and column(handle_times, np.take(handle_times, nearest)),
        origin=forecast.origin + 60 * first,
        closed=[],
        clock_changes=forecast.clock_changes and column(changes, changes[nearest]),
        required=forecast.required and column(forecast.required, 0),
        hours_given=True,
    )


def _open_starts(forecast: Forecast, hours: Sequence[Hours]) -> Any:
    """When each open interval starts, by the wall, in the openings whose day has a row."""
    wall, length = forecast.wall, 60 * forecast.hours
    listed = np.unique(wall // DAY)
    starts = []
    for each in hours:
        if each.weekdays and forecast.kind not in ("date", "weekday"):
            raise ValueError(f"--open {quoted(each.text)}: the forecast has no dates or weekdays")
        steps = (np.array([each.opens, each.closes]) - wall[0] % DAY) / length
        if np.abs(steps - steps.round()).max() > 1e-6 or DAY % round(length, 4):
            raise ValueError(
                f"--open {quoted(each.text)}: must begin and end with an interval, and these last "
                f"{length:g} minutes from {forecast.labels[0]}"
            )
        # A night belongs to the day on which it begins.
        days = listed
        if each.closes > DAY:
            nights, clocks = np.divmod(wall - each.opens, DAY)
            days = np.unique(nights[clocks < each.closes - each.opens])
        days = days[np.isin(days % 7, each.weekdays or range(7))]
        starts.append((DAY * days[:, None] + np.arange(each.opens, each.closes, length)).ravel())
    return np.concatenate(starts)
