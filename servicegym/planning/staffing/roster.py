"""The cheapest roster of whole people that covers the need in every interval of a forecast.

This is set covering (Dantzig, "A Comment on Edie's 'Traffic Delays at Toll Booths'"), on a grid
of time slots fine enough for every interval, shift and break. Each spell of opening is solved by
itself.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from servicegym.common.arrays import Bools, Floats, Ints
from servicegym.common.errors import NotConvergedError, TooLargeError
from servicegym.common.progress import counted, working
from servicegym.common.sheets.moments import clock_label
from servicegym.exact.lp import LinearProgram, solve_lp
from servicegym.planning.staffing.forecast import Forecast
from servicegym.planning.staffing.shifts import Pattern, Shifts
from servicegym.planning.staffing.slots import Slots
from servicegym.planning.staffing.starts import DAY

MAX_CHOICES = 500_000
"""Of shift, breaks and start, in one spell of opening."""
SECONDS_A_SEARCH = 60.0
"""Shared by the spells whose linear programs do not come out in whole people."""


@dataclass(frozen=True)
class Roster:
    """Who works when.

    Attributes:
        rows: One for each shift, start and placing of breaks that has any people.
        starts: When each row starts, as `Forecast.wall` counts.
        cover: The fewest people at work during each interval of the forecast.
        paid_hours: Of all the people.
        cost: Their wages, or their paid hours where no wages were given.
        bound: No roster costs less. It equals `cost` unless the search ran out of time.
        repeats: Whether shifts run through the end of the day or week into its beginning.
    """

    rows: list[dict[str, Any]]
    starts: list[int]
    cover: list[int]
    paid_hours: float
    cost: float
    bound: float
    repeats: bool


def cheapest_roster(forecast: Forecast, needs: Sequence[int], shifts: Shifts) -> Roster:
    """Cover `needs`, the people for each interval, with shifts that lie within opening hours.

    In opening hours that the user gave, someone is always at work.
    """
    patterns = shifts.patterns()
    grid = _grid(forecast, patterns)
    need, cover = np.zeros(grid.size, int), np.zeros(grid.size, int)
    need[grid.slots] = np.maximum(needs, forecast.hours_given)[:, None]
    is_open = grid.opening(need > 0)
    begins = np.zeros(grid.size, bool)
    begins[grid.slots[:, 0]] = True
    spells = grid.spells(is_open)
    repeats = grid.cyclic and bool(is_open.all())
    rows, starts, bound = [], [], 0.0
    for spell in counted("rostering", spells, "spells of opening"):
        which, first, changes = _choices(grid, spell, begins[spell], patterns, repeats)
        _check_coverable(grid, spell, need[spell], changes, repeats)
        costs = np.array([each.cost for each in patterns])[which]
        seconds = max(SECONDS_A_SEARCH / len(spells), 2.0)
        people, least = _solve(changes, costs, need[spell], seconds)
        cover[spell], bound = np.cumsum(changes @ people).round(), bound + least
        used = sorted(np.flatnonzero(people), key=first.__getitem__)
        rows += [_row(grid, patterns[which[n]], spell[first[n]], people[n]) for n in used]
        starts += grid.clock(spell[first[used]]).tolist()
    hours, cost = (math.fsum(row[key] for row in rows) for key in ("paid_hours", "cost"))
    bound = cost if math.isclose(bound, cost, rel_tol=1e-7) else bound
    fewest = cover[grid.slots].min(axis=1).tolist()
    return Roster(rows, starts, fewest, hours, cost, bound, repeats)


def _grid(forecast: Forecast, patterns: list[Pattern]) -> Slots:
    times = []
    for each in patterns:
        times += [each.shift.length, *(time for pause in each.breaks for time in pause)]
        times += [(start - round(forecast.origin)) % DAY for start in each.shift.starts or ()]
    return Slots(forecast, times)


def _choices(
    grid: Slots, spell: Ints, begins: Bools, patterns: list[Pattern], repeats: bool
) -> tuple[Ints, Ints, Any]:
    """The pattern and first slot of each shift that fits, and a matrix [slot, shift].

    The matrix has the change in cover from the slot before, so it has few entries.
    """
    size, clock = len(spell), grid.clock(spell)
    which, first, entries, count = [], [], [], 0
    for index, pattern in enumerate(patterns):
        shift, length = pattern.shift, pattern.shift.length // grid.step
        at = np.arange(size if repeats else max(size - length + 1, 0))
        # Unless its starts are listed, a shift starts or ends with an interval.
        fits = begins[at] | np.append(begins, True)[(at + length - 1) % size + 1]
        at = at[shift.may_start(clock[at]) & (fits | (shift.starts is not None))]
        if (count := count + len(at)) > MAX_CHOICES:
            raise TooLargeError(
                f"from {grid.label(spell[0])} there are more than {MAX_CHOICES:,} choices of "
                "shift, breaks and start; roster a shorter time, or allow fewer"
            )
        columns = count - len(at) + np.arange(len(at))
        edges = [0, *(time // grid.step for pause in pattern.breaks for time in pause), length]
        for n, edge in enumerate(edges):
            late, sign = at + edge >= size, (-1.0) ** n
            entries.append((sign, at[~late] + edge, columns[~late]))
            if repeats:  # What is under way at the end of the cycle carries into its beginning.
                entries.append((sign, at[late] + edge - size, columns[late]))
                entries.append((-sign, 0 * at[late], columns[late]))
        which.append(np.full(len(at), index))
        first.append(at)
    values = np.concatenate([np.full(len(rows), sign) for sign, rows, _ in entries])
    places = tuple(np.concatenate([entry[n] for entry in entries]) for n in (1, 2))
    matrix = sparse.csc_array((values, places), shape=(size, count))
    return np.concatenate(which), np.concatenate(first), matrix


def _check_coverable(grid: Slots, spell: Ints, need: Ints, changes: Any, repeats: bool) -> None:
    bare = (np.cumsum(changes.sum(axis=1)) < 0.5) & (need > 0)
    if bare.any():
        hours = f"opening hours, {grid.label(spell[0])} to {grid.label(spell[-1] + 1)}"
        raise ValueError(
            f"no shift can be at work at {grid.label(spell[bare.argmax()])}"
            f"{'' if repeats else f' and lie within {hours}'}; "
            "allow a shorter shift or other times for starts or breaks, or if the centre is open "
            "for longer, give its hours with --open"
        )


def _solve(changes: Any, costs: Floats, need: Ints, seconds: float) -> tuple[Ints, float]:
    """The people on each shift, and a bound on the cost. Ties go to fewer people."""
    size, count = changes.shape
    if not need.any():
        return np.zeros(count, int), 0.0
    # With a surplus in each slot this is a flow problem, whole by itself unless there are breaks.
    surplus = sparse.eye_array(size, k=-1) - sparse.eye_array(size)
    steps = np.diff(need, prepend=0)
    prices = np.append(costs, np.zeros(size))
    program = LinearProgram(prices, sparse.hstack([changes, surplus]), steps, steps)
    nudge = np.append(np.full(count, 1e-3 * costs.min()), np.zeros(size))
    relaxed = solve_lp(program)
    if relaxed.status != "optimal":
        raise NotConvergedError(f"the roster's linear program is {relaxed.status}")
    best, bound = relaxed.x, relaxed.value
    whole = np.arange(count + size) < count
    if not _is_whole(best):
        people = np.ceil(best[:count] - 1e-6)
        start = np.append(people, np.cumsum(changes @ people) - need)
        with working("searching for whole people"):
            found = solve_lp(
                replace(program, integer=whole), start=start, time_limit=seconds, mip_rel_gap=0.0
            )
        best, bound = found.x if len(found.x) else start, max(bound, found.bound)
    fewer = solve_lp(replace(program, cost=prices + nudge)).x
    if len(fewer) and _is_whole(fewer) and prices @ fewer.round() <= prices @ best.round() + 1e-9:
        best = fewer
    return best[:count].round().astype(int), bound


def _is_whole(values: Floats) -> bool:
    return bool(np.abs(values - values.round()).max() < 1e-6)


def _row(grid: Slots, pattern: Pattern, slot: int, people: int) -> dict[str, Any]:
    def after(minutes: int) -> str:
        return clock_label((int(grid.clock(slot + minutes // grid.step)) - 1) % DAY + 1)

    return {
        "shift": pattern.name,
        "start": grid.label(slot),
        "end": after(pattern.shift.length),
        "hours": pattern.shift.length / 60,
        "breaks": ", ".join(f"{after(start)}-{after(end)}" for start, end in pattern.breaks),
        "people": int(people),
        "paid_hours": float(people * pattern.paid_hours),
        "cost": float(people * pattern.cost),
    }
