"""A forecast's time as a row of equal slots, and which of them the centre is open in."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from servicegym.common.arrays import Bools, Ints
from servicegym.common.errors import TooLargeError
from servicegym.common.sheets import timeline
from servicegym.planning.staffing.forecast import Forecast
from servicegym.planning.staffing.starts import DAY, SHORTEST_CLOSURE, WEEK

MAX_SLOTS = 2_000_000

CYCLES = {"clock": DAY, "weekday": WEEK}
"""The minutes after which starts of each kind come round again."""


class Slots:
    """Time from the forecast's first start, in slots that divide its intervals and any `lengths`.

    Attributes:
        step: The minutes in a slot.
        size: How many there are.
        cyclic: Whether the first follows the last, as in a day or a week without dates.
        slots: Those of each interval, [interval, slot within it].
    """

    def __init__(self, forecast: Forecast, lengths: Sequence[int] = ()) -> None:
        exact = np.append(60 * np.array([*forecast.starts, forecast.hours]), forecast.origin)
        if np.abs(exact - exact.round()).max() > 1e-3:
            raise ValueError(
                "a roster, and carry-over, need intervals that start and end on whole minutes"
            )
        *starts, length, self._origin = exact.round().astype(int).tolist()
        self._forecast = forecast
        self._changes = np.array(forecast.clock_changes or [0] * len(starts), int)
        span, cycle = starts[-1] + length, CYCLES.get(forecast.kind, 0)
        self.cyclic = span <= cycle
        self.step = math.gcd(length, *starts, *lengths, *self._changes, cycle * self.cyclic)
        self.size = (cycle if self.cyclic else span) // self.step
        if self.size > MAX_SLOTS:
            raise TooLargeError(
                f"the plan has {self.size:,} slots of {self.step} minutes, and the limit is "
                f"{MAX_SLOTS:,}; plan a shorter time, or use rounder lengths"
            )
        self.slots = np.array(starts)[:, None] // self.step + np.arange(length // self.step)

    def clock(self, slot: Any) -> Any:
        """When slots start, in minutes by the clock on the wall."""
        interval = np.searchsorted(self.slots[:, 0], slot, "right") - 1
        return self._origin + slot * self.step + self._changes[interval]

    def label(self, slot: int) -> str:
        minutes, kind = int(self.clock(slot)), self._forecast.kind
        return timeline.label(minutes % DAY if kind == "clock" else minutes, kind)

    def opening(self, busy: Bools) -> Bools:
        """The centre is closed where the file says so, and in long or outermost quiet spells."""
        listed = np.zeros(self.size, bool)
        listed[self.slots] = True
        if self._forecast.hours_given:
            return listed
        is_open = np.ones(self.size, bool)
        for quiet in self.spells(~busy):
            outermost = quiet.min() == 0 or quiet.max() >= self.slots[-1, -1]
            if len(quiet) * self.step >= SHORTEST_CLOSURE or (
                outermost and not (self.cyclic and listed.all())
            ):
                is_open[quiet] = False
        for start in self._forecast.closed:
            slots = round(60 * start / self.step) + np.arange(self.slots.shape[1])
            is_open[slots[(slots >= 0) & (slots < self.size)]] = False
        return is_open | busy

    def spells(self, marked: Bools) -> list[Ints]:
        """The slots of each unbroken run of marked ones, which may pass the end of a cycle."""
        slots = np.flatnonzero(marked)
        gaps = np.flatnonzero(np.diff(slots) > 1) + 1
        runs: list[Ints] = [run for run in np.split(slots, gaps) if len(run)]
        if self.cyclic and len(runs) > 1 and marked[0] and marked[-1]:
            return [*runs[1:-1], np.concatenate([runs[-1], runs[0]])]
        return runs


def openings(forecast: Forecast, busy: Sequence[Any]) -> tuple[list[list[int]], bool]:
    """The open intervals of each run with no row left out, and whether it is one endless cycle.

    `busy` is true of each interval that has calls or servers.
    """
    grid = Slots(forecast)
    interval = np.full(grid.size, -1)
    interval[grid.slots] = np.arange(len(busy))[:, None]
    is_open = grid.opening(np.append(np.array(busy, bool), False)[interval]) & (interval >= 0)
    runs = [list(dict.fromkeys(interval[spell].tolist())) for spell in grid.spells(is_open)]
    return runs, grid.cyclic and bool(is_open.all())
