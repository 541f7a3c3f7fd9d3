"""Calls by weekday and time of day, at a level that follows the latest days.

The calls of a day are level × weekday's volume × weekday's shape. Days and intervals that lie far
from a fit by medians are left out, and the rest are averaged. Arrays are indexed [day, interval],
and a day's weekday is its index modulo 7.
"""

from dataclasses import dataclass

import numpy as np

from servicegym.common.arrays import Bools, Floats, Ints

WEEKS = 8
"""The latest, from which the profile is taken."""
HALF_LIVES = 28.0, 14.0, 7.0, 3.5, 2.0
"""In days, of a day's weight in the level. The one that has foretold the history best is taken."""
UNUSUAL_SPREADS = 4.0
UNUSUAL_CHANGE = 0.25
"""What is unusual lies so many standard deviations, and this share, from the usual."""
ALIKE = 1.5
"""Weekdays share a shape if theirs differ by no more than this, in chi-square per interval."""


@dataclass(frozen=True)
class Profile:
    """What a history says of the days that follow it.

    Attributes:
        week: The calls to expect, [day modulo 7, interval].
        usual: Which of the latest intervals were used. Its last row is the history's last day.
    """

    week: Floats
    usual: Bools

    def calls(self, first: int, count: int) -> Floats:
        """Those of so many days, numbered as in the history."""
        return self.week[np.arange(first, first + count) % 7]


def fit_profile(history: Floats) -> Profile:
    """The profile of a history of at least seven days."""
    skipped = max(len(history) - 7 * WEEKS, 0)
    calls, weekdays = history[skipped:], np.arange(skipped, len(history)) % 7
    usual = _usual(calls, weekdays)
    levels: Floats = np.ones(len(calls))
    for _ in range(3):  # Each estimate allows for the other where intervals are left out.
        week = _week(calls, weekdays, usual, levels)
        found, expected = (calls * usual).sum(axis=1), (week[weekdays] * usual).sum(axis=1)
        levels = _smoothed(found, expected, np.abs(_ages(len(calls))), HALF_LIVES[2])
    half_life = _best_half_life(found, expected)
    level = _smoothed(found, expected, _ages(len(calls))[-1:], half_life)[0]
    return Profile(level * _shared_shapes(week, np.bincount(weekdays, found).astype(float)), usual)


def _usual(calls: Floats, weekdays: Ints) -> Bools:
    """False on a holiday, in an outage, or in a surge."""
    totals = calls.sum(axis=1)
    middle = np.median(totals[totals > 0])
    volumes = np.array([_median(totals[weekdays == n], middle) for n in range(7)])[weekdays]
    days = np.flatnonzero(volumes)
    ratios = totals[days] / volumes[days]
    # A day is usual if it is like the week before it or the week after, so a lasting change is.
    unusual = np.ones(len(calls), bool)
    for low, high in (-7, 0), (0, 7), (-7, 7):
        near = [ratios[(day + low <= days) & (days <= day + high)] for day in days]
        levels = np.array([np.median(x) if len(x) > 3 else np.median(ratios) for x in near])
        # A level that has fallen by half is a holiday of several days, or a long outage.
        levels[levels < 0.5] = 1.0
        unusual[days] &= _is_far(totals[days], levels * volumes[days])
    unusual[volumes == 0] = totals[volumes == 0] > 0
    unusual &= np.bincount(weekdays, ~unusual)[weekdays] > 0
    if not totals[~unusual].any():
        return np.ones(calls.shape, bool)
    usual = np.repeat(~unusual[:, None], calls.shape[1], axis=1)
    typical = np.median(calls[~unusual & (totals > 0)], axis=0)
    for weekday in range(7):
        own = np.flatnonzero((weekdays == weekday) & ~unusual & (totals > 0))
        if len(own) > 1:
            usual[own] = ~_odd_intervals(calls[own], typical)
    return usual


def _odd_intervals(calls: Floats, typical: Floats) -> Bools:
    """Among days of one weekday. Between two that differ threefold, a `typical` day decides."""
    if len(calls) == 2:
        distances = np.abs(np.log1p(calls) - np.log1p(np.where(typical, typical, calls.max())))
        apart = _is_far(*calls) & (calls.max(axis=0) > 3 * calls.min(axis=0))
        return np.asarray(apart & (distances > distances[::-1]))
    shape = np.median(calls / calls.sum(axis=1, keepdims=True), axis=0)
    busy = shape >= shape.max() / 4
    scales = np.median(calls[:, busy] / np.maximum(shape[busy], 1e-9), axis=1)
    return _is_far(calls, scales[:, None] * shape)


def _median(totals: Floats, typical: float) -> float:
    """Of two in the middle that lie far apart, it is the one nearer the `typical`."""
    low, high = np.sort(totals)[[(len(totals) - 1) // 2, len(totals) // 2]]
    if high <= (1 + 2 * UNUSUAL_CHANGE) * low:
        return float(low + high) / 2
    return float(low if low * high > typical**2 else high)


def _is_far(found: Floats, expected: Floats) -> Bools:
    """By the spread that chance gives, and by the one that these counts have shown."""
    misses = 2 * (np.sqrt(found + 3 / 8) - np.sqrt(expected + 3 / 8))
    shown = 1.4826 * np.median(np.abs(misses[expected > 0])) if expected.any() else 0.0
    far = np.abs(misses) > UNUSUAL_SPREADS * max(shown, 1.0)
    return far & (np.abs(found - expected) > UNUSUAL_CHANGE * expected)


def _week(calls: Floats, weekdays: Ints, usual: Bools, levels: Floats) -> Floats:
    """The mean calls at a level of 1."""
    found, weights = np.zeros((2, 7, calls.shape[1]))
    np.add.at(found, weekdays, calls * usual)
    np.add.at(weights, weekdays, levels[:, None] * usual)
    return np.asarray(found / np.where(weights, weights, 1))


def _ages(count: int) -> Floats:
    """How many days each day lies before each, [as seen from, day]."""
    return np.subtract.outer(np.arange(count), np.arange(count)).astype(float)


def _smoothed(found: Floats, expected: Floats, ages: Floats, half_life: float) -> Floats:
    """The level as seen from each row of `ages`. Days of a negative age are not seen."""
    weights = np.where(ages >= 0, 0.5 ** (np.abs(ages) / half_life), 0.0)
    seen = weights @ expected
    return np.where(seen > 0, weights @ found / np.where(seen > 0, seen, 1), 1.0)


def _best_half_life(found: Floats, expected: Floats) -> float:
    """The one whose level, on each day, came nearest to the seven days that followed."""
    if len(found) < 21:
        return HALF_LIVES[2]
    ages = _ages(len(found))[6:]
    ahead = (ages < 0) & (ages >= -7)

    def error(half_life: float) -> float:
        levels = _smoothed(found, expected, ages, half_life)
        return float((ahead * np.abs(found - levels[:, None] * expected)).sum())

    return min(HALF_LIVES, key=error)


def _shared_shapes(week: Floats, counts: Floats) -> Floats:
    """Each weekday with the mean shape of those like it, in the hours in which it has had calls.

    `counts` are the calls from which each weekday's shape was taken.
    """
    volumes = week.sum(axis=1)
    days = np.flatnonzero(volumes * counts).tolist()
    shapes, shared = week / np.where(volumes, volumes, 1)[:, None], week.copy()

    def distance(a: int, b: int) -> float:
        both = np.average(shapes[[a, b]], axis=0, weights=counts[[a, b]])
        squares = (shapes[a] - shapes[b])[both > 0] ** 2 / both[both > 0]
        return float(squares.mean() / (1 / counts[a] + 1 / counts[b]))

    for day in days:
        alike = [other for other in days if distance(day, other) <= ALIKE]
        first, last = np.flatnonzero(week[day])[[0, -1]]
        shape = np.average(shapes[alike], axis=0, weights=counts[alike])[first : last + 1]
        shared[day, first : last + 1] = volumes[day] * shape / shape.sum()
    return shared
