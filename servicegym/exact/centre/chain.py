"""A centre with finite queues as a Markov chain, over the numbers waiting and in service.

W is the cost to go after choosing to wait, and V the least of W and of a start's cost plus V after
it. Between decisions, −dW/dt = cost rate + Σ rate × (V after the event − W). At the end of an
interval, W is the next interval's V.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats, Ints
from servicegym.common.jit import jit
from servicegym.common.progress import counted
from servicegym.exact.centre.ticks import tick_chances
from servicegym.systems.centre.layout import CentreLayout
from servicegym.systems.centre.rules import TIMETABLE, RoutingRule

_MINIMISE = np.zeros(0, np.uint8)
"""In place of a policy's action in each state."""


class Tick(NamedTuple):
    """One tick of an interval's clock.

    Attributes:
        targets: (states, events), the state after each arrival, hang-up and completion.
        chances: The same shape.
        stays: The chance of no event.
        costs: The mean of the tick.
        starts: (states, pairs), the state after a start, or the same state if that is forbidden.
        start_costs: By pair.
    """

    targets: Array
    chances: Floats
    stays: Floats
    costs: Floats
    starts: Array
    start_costs: Floats


def count_states(layout: CentreLayout, caps: Ints) -> int:
    ways = (math.comb(most + skills, skills) for most, skills in _pool_sizes(layout))
    return math.prod(cap + 1 for cap in caps.tolist()) * math.prod(ways)


def tick_rates(layout: CentreLayout, caps: Ints) -> Floats:
    """For each listed interval, the highest rate of events in any state."""
    classes, pools = layout.classes, layout.pools
    fastest = np.maximum.reduceat(layout.pairs["rate"], pools["begin"][0].astype(int), axis=1)
    rates = classes["arrival_rate"] + caps * classes["hang_up_rate"]
    return np.maximum(rates.sum(axis=1) + fastest @ pools["servers"].max(axis=0), 1e-9)


def count_work(layout: CentreLayout, caps: Ints, ticks_in_slice: float, tail: float) -> float:
    """About how many transitions one pass through the episode reads."""
    day, states = layout.day[0], min(count_states(layout, caps), 10**30)
    ticks = max(tick_rates(layout, caps).max() * day["interval"], 1)
    slices = math.ceil(ticks / ticks_in_slice)
    sweeps = day["periods"] * (20 + slices * float(len(tick_chances(ticks / slices, tail))))
    return float(sweeps * (states + 1_000) * 2 * (len(caps) + layout.pairs.shape[1]))


class CentreChain:
    """The chain in which so many may wait. Below a class's own cap, turning away is free.

    States are in lexicographic order, so the first is the empty centre, and a start leads to an
    earlier one.
    """

    def __init__(self, layout: CentreLayout, caps: Ints) -> None:
        self._layout, self._caps, classes = layout, caps, len(caps)
        blocks = [np.arange(cap + 1)[:, None] for cap in caps.tolist()]
        blocks += [_ways_to_serve(*sizes) for sizes in _pool_sizes(layout)]
        places = np.indices([len(block) for block in blocks]).reshape(len(blocks), -1)
        self.counts = np.hstack([block[at] for block, at in zip(blocks, places, strict=True)])
        self._waiting, self._serving = np.hsplit(self.counts, [classes])
        self._busy = np.add.reduceat(self._serving, layout.pools["begin"][0].astype(int), axis=1)
        self._strides = np.cumprod([1, *(self.counts.max(axis=0)[:0:-1] + 1)])[::-1]
        self._codes = self.counts @ self._strides
        arrivals = (self._waiting < caps) * self._strides[:classes]
        self._targets = self._moved(np.hstack([arrivals, (self.counts > 0) * -self._strides]))

    def least_cost(self, ticks_in_slice: float, tail: float) -> tuple[float, Array]:
        """A floor on the optimum, and the best actions in the middle of each slice and state."""
        slices = self._slices(ticks_in_slice)
        actions = np.empty((self._periods * slices, len(self._codes)), np.uint8)
        waiting, values = self._closing_costs(), np.empty(len(self._codes))
        for period, tick, chances in self._backwards(slices, tail):
            for piece in reversed(range(period * slices, (period + 1) * slices)):
                later, waiting = waiting, _slice(tick, chances, waiting, _MINIMISE, False)
                _best_actions(tick, (waiting + later) / 2, actions[piece])
            _decide(tick, waiting, _MINIMISE, values)
            waiting = values.copy()
        return float(waiting[0]), actions

    def cost_of(self, actions: Array, tail: float) -> tuple[float, float]:
        """The cost of such a table of actions, and the most by which `tail` understates it."""
        slices, error = len(actions) // self._periods, 0.0
        waiting, values = self._closing_costs(), np.empty(len(self._codes))
        for period, tick, chances in self._backwards(slices, tail):
            most_in_slice = 2 * len(chances) * (tick.costs.max() + tick.start_costs.max())
            most_in_slice += self._caps.sum() * tick.start_costs.max()
            for piece in reversed(range(period * slices, (period + 1) * slices)):
                error += tail * (waiting.max() + most_in_slice)
                waiting = _slice(tick, chances, waiting, actions[piece], False)
            _decide(tick, waiting, actions[period * slices], values)
            waiting = values.copy()
        return float(waiting[0]), float(error)

    def least_cost_acting_at_any_time(self, ticks_in_slice: float, tail: float) -> float:
        """A floor for a controller who may also act between events."""
        slices, values = self._slices(ticks_in_slice), self._closing_costs()
        for _, tick, chances in self._backwards(slices, tail):
            for _ in range(slices):
                values = _slice(tick, chances, values, _MINIMISE, True)
        return float(values[0])

    def rule(self, actions: Array) -> RoutingRule:
        """The policy that follows a table of actions."""
        waiting, serving = np.split(self._strides, [len(self._caps)])
        free = np.zeros(self._layout.pools.shape[1], np.int64)
        strides = np.concatenate([[0], waiting, 0 * waiting, serving, free])
        return RoutingRule(TIMETABLE, strides=strides, codes=self._codes, actions=actions)

    @property
    def _periods(self) -> int:
        return int(self._layout.day["periods"][0])

    def _slices(self, ticks_in_slice: float) -> int:
        ticks = tick_rates(self._layout, self._caps).max() * self._layout.day["interval"][0]
        return math.ceil(ticks / ticks_in_slice)

    def _closing_costs(self) -> Floats:
        return np.asarray(self._waiting @ self._layout.classes["abandonment_cost"][0])

    def _backwards(self, slices: int, tail: float) -> Iterator[tuple[int, Tick, Floats]]:
        """Each interval, last first, with its tick and the chances of so many in a slice."""
        rates, hours = tick_rates(self._layout, self._caps), self._layout.day["interval"][0]
        for period in counted("solving", range(self._periods)[::-1], "intervals"):
            row = period % len(rates)
            chances = tick_chances(rates[row] * hours / slices, tail)
            yield period, self._tick(row, rates[row]), chances

    def _tick(self, row: int, rate: float) -> Tick:
        classes, pairs = self._layout.classes[row], self._layout.pairs[row]
        arrivals = np.broadcast_to(classes["arrival_rate"], self._waiting.shape)
        hang_ups = self._waiting * classes["hang_up_rate"]
        chances = np.hstack([arrivals, hang_ups, self._serving * pairs["rate"]]) / rate
        lost = hang_ups + arrivals * (self._waiting == classes["cap"])
        costs = self._waiting @ classes["waiting_cost"] + lost @ classes["abandonment_cost"]
        free = self._busy < self._layout.pools["servers"][row]
        allowed = free[:, pairs["pool"]] & (self._waiting[:, pairs["served"]] > 0)
        moves = self._strides[len(classes) :] - self._strides[pairs["served"]]
        return Tick(
            self._targets,
            np.ascontiguousarray(chances),
            np.maximum(1 - chances.sum(axis=1), 0),
            costs / rate,
            self._moved(allowed * moves),
            pairs["cost"].copy(),
        )

    def _moved(self, moves: Ints) -> Array:
        """The states whose codes differ by so much from each state's."""
        found = np.searchsorted(self._codes, self._codes + moves.T)
        return np.ascontiguousarray(found.T, dtype=np.uint32)


def _pool_sizes(layout: CentreLayout) -> list[tuple[int, int]]:
    """Each pool's most servers, and its number of classes."""
    most, skills = layout.pools["servers"].max(axis=0), layout.skills.sum(axis=1)
    return list(zip(most.tolist(), skills.tolist(), strict=True))


def _ways_to_serve(servers: int, skills: int) -> Ints:
    """Each row of so many counts whose sum is at most `servers`, in lexicographic order."""
    ways = np.zeros((1, 0), np.int64)
    for _ in range(skills):
        choices = servers + 1 - ways.sum(axis=1)
        last = np.arange(choices.sum()) - np.repeat(choices.cumsum() - choices, choices)
        ways = np.column_stack([np.repeat(ways, choices, axis=0), last])
    return ways


@jit(refcount=False)
def _decide(tick: Tick, waiting: Floats, actions: Array, values: Floats) -> None:
    """V from W."""
    pairs = len(tick.start_costs)
    for s in range(len(waiting)):
        best = values[s] = waiting[s]
        if not len(actions):
            for p in range(pairs):  # a forbidden start leads here, and so gains nothing
                best = min(best, tick.start_costs[p] + values[tick.starts[s, p]])
        elif actions[s] < pairs:
            best = tick.start_costs[actions[s]] + values[tick.starts[s, actions[s]]]
        values[s] = best


@jit(nogil=True)
def _best_actions(tick: Tick, waiting: Floats, actions: Array) -> None:
    """Where a start is as good as waiting, it is taken."""
    values = waiting.copy()
    for s in range(len(waiting)):
        actions[s] = len(tick.start_costs)
        for p in range(len(tick.start_costs) - 1, -1, -1):
            value = tick.start_costs[p] + values[tick.starts[s, p]]
            if tick.starts[s, p] != s and value <= values[s]:
                values[s], actions[s] = value, p


@jit(nogil=True, fastmath=True)
def _slice(tick: Tick, chances: Floats, later: Floats, actions: Array, at_any_time: bool) -> Floats:
    """W a slice earlier; or V, for a controller who may act at any time."""
    waiting, values, total = later.copy(), np.empty(len(later)), np.zeros(len(later))
    for chance in chances:
        _decide(tick, waiting, actions, values)
        for s in range(len(later)):
            own = values[s] if at_any_time else waiting[s]
            total[s] += chance * own
            value = tick.costs[s] + tick.stays[s] * own
            for event in range(tick.targets.shape[1]):
                value += tick.chances[s, event] * values[tick.targets[s, event]]
            waiting[s] = value
    return total
