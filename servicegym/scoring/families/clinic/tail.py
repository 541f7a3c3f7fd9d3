"""A high quantile of the waits over many days, with its interval, in bounded memory."""

import math

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.systems.clinic.events import TOLERANCE

SHARE = 0.99

_MARGIN = 8
"""How many standard deviations of its rank the quantile may yet move, at the worst."""

_MOST_KEPT = 40_000  # distinct waits
_FINEST_STEP = 2.0**-16  # minutes


class Tail:
    """The waits whose ranks are near the 99th percentile, and counts of the others.

    A wait that is the rth longest of a day with v visits has the weights 1, 2r - 1 and v. Added
    up over the waits above any level, those give the sums over days of a, a² and a v, where a is
    the day's count above that level. So no day need be kept.

    The days must be alike, or else come in one batch. Once thousands of them have come in several,
    the waits kept are rounded, by about a thousandth of a minute, to bound their number.
    """

    def __init__(self, days: int) -> None:
        self._days, self._ranks = days, 0
        self._low, self._high = -math.inf, math.inf
        self._waits: Floats = np.empty(0)
        self._weights: Floats = np.empty((3, 0))
        self._above = np.zeros(3)
        self._count, self._squares = 0, 0.0
        self._step = 0.0  # to which waits are rounded

    def add(self, waits: Floats, visits: Floats) -> None:
        """Take in some days' waits, and how many of them each day has."""
        if not self._count:
            # A day's count above the quantile varies most if all its waits are on one side.
            variance = SHARE * (1 - SHARE) * visits.max() * visits.mean() * self._days
            self._ranks = math.ceil(_MARGIN * math.sqrt(variance))
            if (rank := int(SHARE * len(waits)) - self._ranks) > 0:
                self._low = float(np.partition(waits, rank)[rank])
        while len(self._waits) > _MOST_KEPT:
            self._step = 2 * self._step or _FINEST_STEP
            self._merge(np.empty(0), np.empty((3, 0)))
        self._count += len(waits)
        self._squares += float(visits @ visits)

        kept = np.flatnonzero(waits >= self._low)
        days = np.searchsorted(visits.cumsum(), kept, side="right")
        waits = waits[kept[np.lexsort((-waits[kept], days))]]
        longer = np.arange(len(days)) - np.searchsorted(days, days)
        weights = np.array([np.ones(len(days)), 2 * longer + 1, visits[days]])
        near = waits <= self._high
        self._above += weights[:, ~near].sum(axis=1)
        self._merge(waits[near], weights[:, near])

    def quantile(self, share: float = SHARE) -> float:
        """As `np.quantile` gives it."""
        rank = share * (self._count - 1)
        around = self._places(np.array([math.floor(rank), math.ceil(rank)]))
        low, high = self._waits[around]
        return float(low + (high - low) * (rank - math.floor(rank)))

    def scatter(self, level: float) -> float:
        """The norm, over days, of the count above `level` less its expected share of the visits."""
        counts, squares, products = self._above + self._weights @ (self._waits > level + TOLERANCE)
        share = counts / self._count
        return math.sqrt(max(squares - 2 * share * products + share**2 * self._squares, 0))

    def _merge(self, waits: Floats, weights: Floats) -> None:
        waits = np.concatenate([self._waits, waits])
        if self._step:
            waits = np.round(waits / self._step) * self._step
        order = np.argsort(waits, kind="stable")
        firsts = np.flatnonzero(np.diff(waits[order], prepend=-np.inf))
        self._waits = waits[order[firsts]]
        self._weights = np.add.reduceat(np.hstack([self._weights, weights])[:, order], firsts, 1)
        first, last = self._places(SHARE * self._count + np.array([-self._ranks, self._ranks]))
        if first > 0:
            self._low = self._waits[first]
        if last < len(self._waits) - 1:
            self._high = self._waits[last]
        self._above += self._weights[:, last + 1 :].sum(axis=1)
        self._waits = self._waits[first : last + 1]
        self._weights = self._weights[:, first : last + 1]

    def _places(self, ranks: Floats) -> Ints:
        """Where the waits of those ranks, from 0, are among the ones kept."""
        counts = self._weights[0].cumsum()
        below = self._count - self._above[0] - counts[-1]
        return np.searchsorted(below + counts, ranks, side="right").clip(0, len(counts) - 1)
