"""The pool over one interval of a day, by its forward equations, and the fate of its callers.

The distribution of (phase, load) is advanced by uniformisation, on as many loads as leave less
than about 1e-12 beyond them. A waiting caller has a chain of their own, (behind, phase, ahead),
whose backward equations give the chance of an answer in time. That chance is averaged over the
moment of arrival: exactly while the deadline falls in the same interval, and otherwise by
Gauss-Legendre quadrature. Arrays are indexed [phase, load].

New servers take waiting callers at once. Those who leave are chosen at random, and a busy one
takes the call in hand out of the chain.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from servicegym.common import deferred
from servicegym.common.arrays import Floats
from servicegym.common.errors import TooLargeError
from servicegym.common.jit import jit
from servicegym.exact.pool.steady import MAX_STATES, check_size
from servicegym.exact.pool.waiting import poisson
from servicegym.systems.pool_rates import PoolRates

MAX_WORK = 5_000_000_000
"""States times events, in one interval."""
MAX_REACH = 16
"""Intervals that a wait in time may span."""

NODES = 6
"""Of the quadrature, at least. There are more where more happens."""
CUT, UNUSED = 1e-13, 1e-16
"""The chances below which a load is dropped after an interval, and not entered during one."""
FLOOR = 1e-200
"""Added to every state at every tick, since subnormal numbers are many times slower."""


class Interval(NamedTuple):
    """What holds throughout one interval. The pool's rates are multiples of 1/`handle_time`."""

    arrival_rate: float
    handle_time: float
    servers: int


@dataclass(frozen=True, eq=False)
class Handover:
    """The distribution at the end of an interval, before its `servers` are changed."""

    mass: Floats
    servers: int

    def distance(self, other: "Handover") -> float:
        """In total variation, which bounds the difference in every later service level."""
        if self.servers != other.servers:
            return 1.0
        loads = max(self.mass.shape[1], other.mass.shape[1])
        return float(np.abs(_widened(self.mass, loads) - _widened(other.mass, loads)).sum()) / 2


@dataclass(frozen=True, eq=False)
class Passage:
    """The pool's course through an interval.

    Attributes:
        start: The distribution once the head count has changed.
        mean: Its mean over the interval, which is what arrivals find.
        arrivals: Moments of arrival, each with its weight times the distribution then.
    """

    interval: Interval
    start: Floats
    mean: Floats
    arrivals: list[tuple[float, Floats]]
    end: Handover

    @property
    def mean_busy(self) -> float:
        loads = np.arange(self.mean.shape[1])
        return float(self.mean.sum(axis=0) @ np.minimum(loads, self.interval.servers))

    @property
    def mean_queue(self) -> float:
        queued = self.mean[:, self.interval.servers :].sum(axis=0)
        return float(queued @ np.arange(len(queued)))


class TransientPool:
    """A pool whose demand and head count change every `length`. Times share one unit.

    Attributes:
        reach: How many later intervals' servers may answer an interval's callers in time.
        leaving: The rate at which a waiting caller hangs up.
        empty: The pool before it opens.
        passage: The course of an interval from a `Handover`. The latest are remembered.
    """

    def __init__(
        self, rates: PoolRates, length: float, within: float, patience: float | None = None
    ) -> None:
        self.rates, self.length, self.within = rates, length, within
        self.reach = math.ceil(within / length - 1e-9)
        if self.reach > MAX_REACH:
            raise TooLargeError(
                f"the time to answer spans {self.reach:,} intervals, and with carry-over the "
                f"limit is {MAX_REACH}; use longer intervals"
            )
        check_size(0, rates.max_overwork)
        self.leaving = 1 / patience if patience else 0.0
        self._phases = np.arange(rates.max_overwork + 1)
        self._speeds = self._by_phase(rates.table())
        self._recovery = self._by_phase(np.array(rates.recovery_rate, ndmin=2))
        self.empty = Handover(np.eye(len(self._phases), 1), 0)
        self.passage = functools.lru_cache(4 * self.reach + 8)(self._passage)

    def service_level(self, passage: Passage, later: Sequence[Interval]) -> float:
        """The share of an interval's arrivals who are answered in time. `reach` are `later`."""
        intervals, servers = [passage.interval, *later], passage.interval.servers
        if not passage.interval.arrival_rate:
            return 1.0
        level, places = passage.mean[:, :servers].sum(), _loads_in_use(passage.mean) - servers
        if places > 0:
            moments = np.array([time for time, _ in passage.arrivals])[:, None]
            edges = np.arange(len(intervals) + 1) * self.length
            spans = np.diff(np.clip(edges, moments, moments + self.within))
            queues = [found[:, servers : servers + places] for _, found in passage.arrivals]
            plain = not self.leaving and np.ptp(self._speeds) == 0
            level += (self._by_counting if plain else self._by_following)(intervals, spans, queues)
        return min(float(level), 1.0)

    def _by_counting(self, intervals: list[Interval], spans: Floats, queues: list[Floats]) -> float:
        """The share answered after a wait, where a queue moves at a speed that nothing changes.

        Each moment of arrival has the `queues` that it finds, and the `spans` of the intervals
        that lie before its deadline.
        """
        _, handle_times, servers = np.array(intervals).T
        answers = spans @ (servers / handle_times) * self._speeds[0, 0]
        joining = (spans[:, 1:] > 0) @ np.maximum(np.diff(servers), 0)
        found = np.sum(queues, axis=1)
        ended = np.arange(min(found.shape[1], _most(answers.max())))
        logs = special.xlogy(ended, answers[:, None]) - special.gammaln(ended + 1)
        still_waiting = np.exp(logs - answers[:, None]).cumsum(axis=1)
        answered = 0.0
        for queue, waiting, taken in zip(found, still_waiting, joining.astype(int), strict=True):
            near = queue[taken : taken + len(ended)]
            answered += queue[:taken].sum() + near @ np.maximum(1 - waiting[: len(near)], 0)
        return float(answered)

    def _by_following(
        self, intervals: list[Interval], spans: Floats, queues: list[Floats]
    ) -> float:
        """As `_by_counting`, for any pool."""
        places = queues[0].shape[1]
        if not self.leaving:
            answers = max(each.servers / each.handle_time for each in intervals) * self.within
            joining = sum(each.servers for each in intervals[1:])
            places = min(places, joining + _most(answers * self._speeds.max()))
        behind = _most(max(each.arrival_rate for each in intervals) * self.within)
        at_deadline = self.caller_values(intervals, behind, places)
        at_deadline[..., 0] = 1.0
        chains = [CallerChain(self, each, at_deadline.shape) for each in intervals]
        answered = 0.0
        for own, queue in zip(spans, queues, strict=True):
            chances = at_deadline
            for n in np.flatnonzero(own)[::-1]:
                chances = chains[n].before(chances, own[n], intervals[max(n - 1, 0)].servers)
            answered += float(np.vdot(queue[:, :places], chances[0, :, 1:]))
        return answered

    def caller_values(self, intervals: Sequence[Interval], behind: int, places: int) -> Floats:
        """Zeros for each state of a waiting caller, as `CallerChain` takes them.

        Those `behind` are counted only if the length of the queue changes the speed.
        """
        last_row = self._speeds.shape[1] - 1
        flat = all(self.rates.first_load(x.servers) + last_row <= x.servers + 1 for x in intervals)
        shape = 1 if flat else behind + 1, len(self._phases), places + 1
        _check_work(math.prod(shape), 1)
        return np.zeros(shape)

    def departures(self, interval: Interval, first: int, count: int) -> Floats:
        """The rate at which calls end, at `count` loads from the `first`."""
        loads = np.arange(first, first + count)
        rows = loads - self.rates.first_load(interval.servers)
        busy = np.minimum(loads, interval.servers) / interval.handle_time
        return np.asarray(self._speeds.take(rows, axis=1, mode="clip") * busy)

    def _by_phase(self, table: Floats) -> Floats:
        return np.ascontiguousarray(table.take(self._phases, axis=1, mode="clip").T)

    def _passage(self, before: Handover, interval: Interval) -> Passage:
        start = _with_servers(before, interval.servers)
        mass = _widened(start, self._most_loads(start.shape[1], interval))
        moves, clock = self._moves(interval, mass.shape[1])
        mean, arrivals, now = np.zeros_like(mass), [], 0.0

        def advance(until: float) -> None:
            nonlocal mass, mean, now
            first, chances = _ticks(clock * (until - now))
            work = 2 * mass.size * (first + len(chances))
            mass, stays = deferred.run(_forward, work, mass, moves, first, chances)
            mean, now = mean + stays / (clock * self.length), until

        # Deadlines fall in one interval until this moment of arrival, and then in the next.
        split = max(self.reach * self.length - self.within, 0.0)
        for low, high in (0.0, split), (split, self.length):
            if high - low < 1e-9 * self.length or not interval.arrival_rate:
                continue
            if high + self.within < self.length * (1 + 1e-9) or not self.within:
                advance(high)
                arrivals.append((0.0, mean))
                continue
            nodes, weights = _quadrature(NODES + int(0.8 * math.sqrt(clock * (high - low))))
            for node, weight in zip(low + (high - low) * nodes, weights, strict=True):
                advance(node)
                arrivals.append((node, mass * (weight * (high - low) / self.length)))
        advance(self.length)
        end = mass[:, : _loads_in_use(mass)]
        return Passage(interval, start, mean, arrivals, Handover(end / end.sum(), interval.servers))

    def _most_loads(self, loads: int, interval: Interval) -> int:
        """How many loads the pool next to never passes, from a start below `loads`."""
        arrival_rate, handle_time, servers = interval
        slowest, calls = servers * self._speeds.min() / handle_time, arrival_rate * self.length
        excess = max(arrival_rate - slowest, 0.0)
        most = min(
            loads + _most(calls), max(loads, servers) + _most(excess * self.length, 2 * calls)
        )
        if self.leaving:
            peak = max(loads, servers + excess / self.leaving)
            most = min(most, _most(peak, arrival_rate / self.leaving))
        _check_work(most * len(self._phases), calls)
        return most

    def _moves(self, interval: Interval, count: int) -> tuple[Floats, float]:
        """The chances that a tick stays, adds a call, ends one, tires or rests; and its rate.

        Each is given at the load to which it leads.
        """
        loads, servers = np.arange(count), interval.servers
        threshold = self.rates.threshold(servers)
        moves = np.zeros((5, len(self._phases), count))
        stays, arrives, falls, tires, rests = moves
        arrives[:, :-1] = interval.arrival_rate
        ends = self.departures(interval, 0, count)
        tires[:-1] = ends[:-1] * (loads > threshold)
        falls[:] = ends - tires + self.leaving * np.maximum(loads - servers, 0)
        idle = (servers - loads) * (loads < threshold) / interval.handle_time
        rests[1:] = self._recovery[1:].take(loads, axis=1, mode="clip") * idle
        total = moves.sum(axis=0)
        clock = _rounded_up(max(total.max(), 1 / self.length))
        _check_work(total.size, clock * self.length)
        stays[:] = clock - total
        arrives[:], moves[2:4] = np.roll(arrives, 1, axis=1), np.roll(moves[2:4], -1, axis=2)
        return moves / clock, clock


class CallerChain:
    """A waiting caller's chain during one interval.

    It acts on values [behind, phase, 1 + ahead]. Those at 0 on the last axis are of an answer,
    and a hang-up is worth nothing.
    """

    def __init__(self, pool: TransientPool, interval: Interval, shape: tuple[int, ...]) -> None:
        behind, _, places = shape
        self._servers = interval.servers
        ends = pool.departures(interval, interval.servers, behind + places)
        joins = interval.arrival_rate if behind > 1 else 0.0
        total = joins + ends.max() + pool.leaving * (behind + places)
        self._clock = _rounded_up(max(total, 1 / pool.length))
        self._chances = ends / self._clock, joins / self._clock, pool.leaving / self._clock

    def before(self, values: Floats, time: float, servers: int, cost: float = 0.0) -> Floats:
        """The values `time` earlier, plus a `cost` for each unit of time spent waiting.

        The time begins with a change from `servers` to this interval's head count.
        """
        _check_work(values.size, self._clock * time)
        first, chances = _ticks(self._clock * time)
        work, step = 2 * values.size * (first + len(chances)), cost / self._clock
        values = deferred.run(_backward, work, values, *self._chances, step, first, chances)
        joining = self._servers - servers
        if joining <= 0:
            return values
        return values.take(np.arange(values.shape[2]) - joining, axis=2, mode="clip")


def _with_servers(before: Handover, servers: int) -> Floats:
    """The distribution after a change of head count. Servers leave one at a time."""
    mass, loads = before.mass.copy(), np.arange(before.mass.shape[1])
    for count in range(before.servers, servers, -1):
        taken = mass * np.minimum(loads / count, 1.0)
        mass -= taken
        mass[:, :-1] += taken[:, 1:]
    return mass


def _most(mean: float, variance: float | None = None) -> int:
    """A number that a count, by default a Poisson one, passes with a chance below 1e-12."""
    return math.ceil(mean + 7.2 * math.sqrt(mean if variance is None else variance) + 20)


def _check_work(states: int, ticks: float) -> None:
    if states > MAX_STATES or states * ticks > MAX_WORK:
        raise TooLargeError(
            f"an interval has {states:,} states and {ticks:,.0f} events, and with carry-over the "
            f"limits are {MAX_STATES:,} states and {MAX_WORK:,} for their product; check the "
            "units, or use shorter intervals or a smaller pool"
        )


def _loads_in_use(mass: Floats) -> int:
    return int(np.flatnonzero(mass.sum(axis=0) > CUT)[-1]) + 1


def _widened(mass: Floats, loads: int) -> Floats:
    wider = np.zeros((len(mass), loads))
    wider[:, : mass.shape[1]] = mass
    return wider


def _rounded_up(rate: float) -> float:
    """To one of eight steps in each doubling, so that intervals share their `_ticks`."""
    return float(2 ** (math.ceil(8 * math.log2(rate)) / 8))


@functools.lru_cache(maxsize=2048)
def _ticks(mean: float) -> tuple[int, Floats]:
    """The least likely number of ticks that matters, and the chances of each from there."""
    counts, chances = poisson(mean)
    likely = chances > CUT
    return int(counts[likely][0]), chances[likely] / chances[likely].sum()


@functools.cache
def _quadrature(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@jit(nogil=True, fastmath=True)
def _forward(start: Floats, moves: Floats, first: int, chances: Floats) -> tuple[Floats, Floats]:
    """The distribution after a Poisson number of ticks, and the mean ticks spent in each state."""
    phases, loads = start.shape
    # Load i is at i + 1, so that every load has two neighbours.
    mass, new = np.zeros((phases, loads + 2)), np.zeros((phases, loads + 2))
    end, visits = np.zeros_like(start), np.zeros_like(start)
    used = 1
    for j in range(phases):
        for i in range(loads):
            mass[j, i + 1] = start[j, i]
            used = max(used, i + 1) if start[j, i] > UNUSED else used
    later = 1.0
    for tick in range(first + len(chances)):
        chance = chances[tick - first] if tick >= first else 0.0
        later -= chance
        for j in range(phases):
            used = min(used + (mass[j, used] > UNUSED), loads)
        for j in range(phases):
            here, out, seen = mass[j], new[j], visits[j]
            stays, rises, falls = moves[0, j], moves[1, j], moves[2, j]
            for i in range(used):
                seen[i] += later * here[i + 1]
                out[i + 1] = (
                    stays[i] * here[i + 1] + rises[i] * here[i] + falls[i] * here[i + 2] + FLOOR
                )
            for i in range(used if chance else 0):
                end[j, i] += chance * here[i + 1]
        for j in range(phases - 1):
            for i in range(used):
                new[j + 1, i + 1] += moves[3, j, i] * mass[j, i + 2]
            for i in range(used):
                new[j, i + 1] += moves[4, j + 1, i] * mass[j + 1, i + 1]
        mass, new = new, mass
    return end, visits


@jit(nogil=True, fastmath=True)
def _backward(
    final: Floats,
    ends: Floats,
    joins: float,
    leaves: float,
    cost: float,
    first: int,
    chances: Floats,
) -> Floats:
    """A caller's mean value after a Poisson number of ticks, with a `cost` for each one waited.

    `ends` is the chance that a tick ends a call, by phase and number waiting.
    """
    behinds, phases, places = final.shape
    values, new, mean = final.copy(), final.copy(), np.zeros_like(final)
    for tick in range(first + len(chances)):
        chance = chances[tick - first] if tick >= first else 0.0
        for b in range(behinds):
            for j in range(phases):
                tired = min(j + 1, phases - 1)
                for n in range(places):
                    mean[b, j, n] += chance * values[b, j, n]
                for n in range(places - 1):
                    here = values[b, j, n + 1]
                    new[b, j, n + 1] = (
                        (1 - leaves) * here
                        + ends[j, b + n + 1] * (values[b, tired, n] - here)
                        + leaves * n * (values[b, j, n] - here)
                        + (cost + FLOOR)
                    )
                more, fewer = min(b + 1, behinds - 1), max(b - 1, 0)
                for n in range(places if behinds > 1 else 0):
                    here = values[b, j, n]
                    new[b, j, n] += joins * (values[more, j, n] - here)
                    new[b, j, n] += leaves * b * (values[fewer, j, n] - here)
        values, new = new, values
    return mean
