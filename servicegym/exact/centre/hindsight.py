"""A floor for one episode, which knows when each customer arrives.

Given the arrivals, the mean numbers waiting and in service follow linear equations, and no pool's
mean passes its head count and overtime. This is the dual of that linear program. With a price p on
each pool's time, let s be a pair's rent to go in service, and u a class's cost to go in line. If

    −ds/dt = p − rate × s,
    −du/dt ≤ waiting cost + (abandonment cost − u) / patience, and
    u ≤ the start's cost + s,

no policy costs less than the sum of u at the arrivals, less the rent of all the servers. Time is
cut into equal cells. In each, p is constant and u is straight.
"""

import math
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats, Ints
from servicegym.common.jit import jit
from servicegym.exact.centre.overtime import overtime
from servicegym.systems.centre.events import count_arrivals
from servicegym.systems.centre.layout import NO_CAP, CentreLayout, new_state, urgencies

_CELLS_IN_SERVICE = 16
_WORK = 4e6  # cells × (classes + pairs) × rounds
_FEWEST_ROUNDS, _MOST_ROUNDS = 100, 300
_STEP = 0.2


class Cells(NamedTuple):
    """The grid. `rows` gives each cell's listed interval, and the later arrays are by that.

    Attributes:
        supply: By cell and pool, the most servers who are busy on average.
        stays: By pair, the chance that a service outlasts a cell.
        service_hours: The mean time for which it goes on in the cell.
        sags: The most by which s lies below its chord, as a share of its rise.
        waiting_costs: By class, those of a whole cell.
        hang_ups: The rate, with a cell as the unit of time.
    """

    hours: float
    rows: Ints
    supply: Floats
    stays: Floats
    service_hours: Floats
    sags: Floats
    waiting_costs: Floats
    hang_ups: Floats


class HindsightFloor:
    def __init__(self, layout: CentreLayout) -> None:
        day, rates = layout.day[0], layout.pairs["rate"]
        size = day["periods"] * (layout.classes.shape[1] + rates.shape[1])
        wanted = _CELLS_IN_SERVICE * day["interval"] * np.median(rates)
        parts = math.ceil(min(wanted, _WORK / _FEWEST_ROUNDS / size))
        hours, rows = day["interval"] / parts, np.arange(day["periods"]).repeat(parts) % len(rates)
        ends = -np.expm1(-rates * hours)
        self._cells = Cells(
            *(hours, rows, layout.pools["servers"][rows] + overtime(layout, parts)),
            *(1 - ends, ends / rates, np.minimum((rates * hours) ** 2 / 8 / ends, 1)),
            *(urgencies(layout) * hours, layout.classes["hang_up_rate"] * hours),
        )
        self._rounds = int(np.clip(_WORK / size / parts, 1, _MOST_ROUNDS))
        self._layout, self._state = layout, new_state(layout)
        self._step = _STEP * float(urgencies(layout).mean())

    def __call__(self, stream: Array) -> float:
        """For the episode that this stream begins."""
        arrivals = np.zeros((len(self._cells.rows) + 1, self._layout.classes.shape[1]))
        count_arrivals(self._layout, self._state, stream.copy(), arrivals)
        return _ascend(self._layout, self._cells, arrivals, self._rounds, self._step)


@jit(nogil=True)
def _ascend(
    layout: CentreLayout, cells: Cells, arrivals: Floats, rounds: int, step: float
) -> float:
    """The highest floor along an ascent over the prices, with momentum."""
    supply, best = cells.supply, 0.0
    prices, used, momentum = np.zeros(supply.shape), np.zeros(supply.shape), np.zeros(supply.shape)
    rents = np.zeros((len(arrivals), layout.pairs.shape[1]))
    choices = np.zeros(arrivals.shape, np.int64)
    for done in range(rounds):
        value = _backwards(layout, cells, prices, arrivals, rents, choices)
        _forwards(layout, cells, arrivals, choices, used)
        for t in range(len(prices)):
            for j in range(supply.shape[1]):
                value -= prices[t, j] * supply[t, j] * cells.hours
                excess = (used[t, j] / cells.hours - supply[t, j]) / (supply[t, j] + 1)
                momentum[t, j] += 0.3 * (excess - momentum[t, j])
                prices[t, j] = max(prices[t, j] + step * (1 - done / rounds) * momentum[t, j], 0.0)
                used[t, j] = 0.0
        best = max(best, value)
    return best


@jit
def _backwards(
    layout: CentreLayout, cells: Cells, prices: Floats, arrivals: Floats,
    rents: Floats, choices: Ints,
) -> float:  # fmt: skip
    """The sum of u at the arrivals. It fills in s, and the pair that each class starts, or -1."""
    last, pairs, classes = len(prices), layout.pairs[0], layout.classes[0]
    for t in range(last - 1, -1, -1):
        row = cells.rows[t]
        for p, pair in enumerate(pairs):
            rent = prices[t, pair.pool] * cells.service_hours[row, p]
            rents[t, p] = rent + cells.stays[row, p] * rents[t + 1, p]
    total, waiting, later_sags = 0.0, np.empty(len(classes)), np.zeros(len(pairs))
    for t in range(last, -1, -1):
        row, before = cells.rows[min(t, last - 1)], max(t - 1, 0)
        for k, own in enumerate(classes):
            cost, decay, later = cells.waiting_costs[row, k], cells.hang_ups[row, k], waiting[k]
            highest = min((later + cost) / (1 + decay), later + cost - decay * later)
            waiting[k], choices[t, k] = own.abandonment_cost if t == last else highest, -1
        for p, pair in enumerate(pairs):
            sag = cells.sags[cells.rows[before], p] * max(rents[t, p] - rents[before, p], 0.0)
            starting = pair.cost + rents[t, p] - max(sag, later_sags[p])
            later_sags[p] = sag
            choice = choices[t, pair.served]
            choices[t, pair.served] += (starting < waiting[pair.served]) * (p - choice)
            waiting[pair.served] = min(waiting[pair.served], starting)
        for k, own in enumerate(classes):
            refused = own.cap != NO_CAP and own.abandonment_cost < waiting[k]
            total += arrivals[t, k] * (own.abandonment_cost if refused else waiting[k])
    return total


@jit
def _forwards(
    layout: CentreLayout, cells: Cells, arrivals: Floats, choices: Ints, used: Floats
) -> None:
    """Add the hours of service in each cell and pool, under those choices."""
    serving, waiting = np.zeros(layout.pairs.shape[1]), np.zeros(arrivals.shape[1])
    for t, row in enumerate(cells.rows):
        for k in range(len(waiting)):
            waiting[k] += arrivals[t, k]
            starts = waiting[k] * (choices[t, k] >= 0)
            serving[max(choices[t, k], 0)] += starts
            waiting[k] = (waiting[k] - starts) / (1 + cells.hang_ups[row, k])
        for p, pair in enumerate(layout.pairs[0]):
            used[t, pair.pool] += serving[p] * cells.service_hours[row, p]
            serving[p] *= cells.stays[row, p]
