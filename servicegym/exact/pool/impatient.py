"""The overworked pool whose callers hang up. With constant speed it is Erlang A.

Each waiting caller leaves at the rate θ = 1/patience, which changes no overwork. The queue then
has a tail lighter than any geometric one, so the chain is cut where less than 1e-18 lies beyond.
It is solved one phase at a time, as in `stationary`, and the wait by uniformising the chain of
one caller. Arrays are indexed [phase, level].
"""

import math

import numpy as np
from scipy import special

from servicegym.common import deferred
from servicegym.common.arrays import Floats
from servicegym.common.caching import cached_property
from servicegym.common.errors import TooLargeError
from servicegym.common.jit import jit
from servicegym.common.progress import working
from servicegym.exact.pool.stationary import (
    add_returns_from_below,
    balance,
    recur,
    scale,
    speeds,
    sweep_down,
)
from servicegym.exact.pool.steady import MAX_STATES, PoolTables
from servicegym.exact.pool.waiting import (
    MAX_TRACKED_STATES,
    MAX_TRACKING_WORK,
    NEGLIGIBLE,
    poisson,
    quantile,
)
from servicegym.systems.pool_rates import PoolRates

_TOO_PATIENT = "check the unit of the patience, or leave it out if next to nobody hangs up"


class LongQueueError(TooLargeError):
    """Callers are so patient, and the servers so few, that the queue is too long to solve."""


class ImpatientPool:
    """The long-run behaviour of a pool with arrivals. Times are in the unit of its rates.

    Attributes:
        delay_probability: The share of arrivals who find every server busy.
        abandonment: The share of arrivals who hang up.
        mean_wait: The mean time in the queue, of those who hang up too.
        mean_busy: The mean number of busy servers.
        mean_overwork: The mean level of overwork.
        observed_service_rate: One over the mean service time.
    """

    def __init__(
        self, rates: PoolRates, arrival_rate: float, servers: int, patience: float
    ) -> None:
        self.arrival_rate, self.servers, self._leaving = arrival_rate, servers, 1 / patience
        pool = PoolTables.of(rates, servers)
        table, first_load, phases = pool.rates, pool.first_load, pool.phases
        if not servers:
            self.delay_probability = self.abandonment = 1.0
            self.mean_wait, self.mean_busy, self.mean_overwork = patience, 0.0, 0.0
            self.observed_service_rate = float(table[0, 0])
            return
        # The speeds while someone waits, [phase, number waiting - 1]; the last column repeats.
        queued = table[min(max(servers + 1 - first_load, 0), len(table) - 1) :]
        self._down = servers * queued[:, np.minimum(np.arange(phases), table.shape[1] - 1)].T
        top = servers + _longest_queue(arrival_rate, self._down.min(), self._leaving, phases)
        work = top * phases * (6 + phases)
        distribution = deferred.run(_stationary, work, arrival_rate, *pool, self._leaving, top)
        by_load, self._found = distribution.sum(axis=0), distribution[:, servers:]
        self.mean_busy = float(by_load @ np.minimum(np.arange(top + 1), servers))
        if not self.mean_busy > 0:
            raise ValueError(
                f"arrival_rate={arrival_rate:g}, the patience and the service rates are too far "
                "apart in size"
            )
        self.delay_probability = min(float(by_load[servers:].sum()), 1.0)
        self.mean_wait = float(by_load[servers:] @ np.arange(top + 1 - servers)) / arrival_rate
        self.abandonment = self.mean_wait * self._leaving
        self.mean_overwork = float(distribution.sum(axis=1) @ np.arange(phases))
        self.observed_service_rate = arrival_rate * (1 - self.abandonment) / self.mean_busy

    def service_level(self, within: float) -> float:
        """The share of all arrivals who are answered within this time."""
        if not self.servers:
            return 0.0
        places = np.arange(1.0, self._found.shape[1] + 1)
        # At a constant speed the wait from each place is a sum of exponentials with rates in steps
        # of θ, which is the logarithm of a beta variable. At the top speed this is a bound.
        fastest = self._down.max() / self._leaving
        gone = -math.expm1(-self._leaving * within)
        chances = fastest / (fastest + places) * special.betainc(places, fastest + 1, gone)
        answered = self._found.sum(axis=0) * chances
        if self._varies and (reach := np.flatnonzero(answered > NEGLIGIBLE)).size:
            answered = np.array(self._follow(int(reach[-1]) + 1).at(within)[0])
        return min(1 - self.delay_probability + float(answered.sum()), 1.0)

    def wait_quantile(self, share: float) -> float:
        """The shortest time by which this share of arrivals have been answered or have hung up."""
        if not self.servers:
            return -math.log1p(-share) / self._leaving
        if self.delay_probability <= 1 - share:
            return 0.0
        return quantile(self._waiting, share, self.mean_wait / self.delay_probability)

    @cached_property
    def _varies(self) -> bool:
        return bool(self._down.min() < self._down.max())

    @cached_property
    def _everyone(self) -> "_Caller":
        return self._follow(int(np.flatnonzero(self._found.sum(axis=0) > NEGLIGIBLE)[-1]) + 1)

    def _waiting(self, time: float) -> float:
        if self._varies:
            return self._everyone.at(time)[1]
        places = np.arange(1.0, self._found.shape[1] + 1)
        gone = -math.expm1(-self._leaving * time)
        later = 1 - special.betainc(places, self._down[0, 0] / self._leaving, gone)
        return (1 - gone) * float(self._found.sum(axis=0) @ later)

    def _follow(self, places: int) -> "_Caller":
        # Those who come later matter only if the length of the queue changes the speed.
        flat = (self._down == self._down[:, :1]).all()
        behind = 1 if flat else self._found.shape[1]
        arrival_rate = 0.0 if flat else self.arrival_rate
        return _Caller(self._found[:, :places], behind, arrival_rate, self._down, self._leaving)


def _longest_queue(arrival_rate: float, slowest: float, leaving: float, phases: int) -> int:
    """A length that the queue next to never reaches, even if served at its `slowest` throughout."""
    peak = max(arrival_rate - slowest, 0.0) / leaving
    # The log of the weights falls by at least `slope` a step, and also bends down.
    spread = arrival_rate / leaving
    length = peak + 10 * math.sqrt(spread) + 40
    if slowest > arrival_rate:
        slope = math.log(slowest / arrival_rate)
        length = min(length, 2 + (math.log(NEGLIGIBLE) + math.log(-math.expm1(-slope))) / -slope)
    if length * phases > MAX_STATES:
        raise LongQueueError(
            f"the queue could grow to {length:,.0f} callers, and the limit is "
            f"{MAX_STATES // phases:,}; {_TOO_PATIENT}"
        )
    return math.ceil(length)


class _Caller:
    """The fate of an arrival who has to wait. Its state is (behind, phase, ahead).

    Args:
        found: The chance of meeting each phase and number ahead.
        behind: How many numbers of callers behind to tell apart.
        down: The rate of departures by phase and number waiting, from 1.
    """

    def __init__(
        self, found: Floats, behind: int, arrival_rate: float, down: Floats, leaving: float
    ) -> None:
        if behind * found.size > MAX_TRACKED_STATES:
            raise TooLargeError(
                f"rates that change with the queue give the wait {behind * found.size:,} states, "
                f"and the limit is {MAX_TRACKED_STATES:,}; {_TOO_PATIENT}"
            )
        self._mass = np.zeros((behind, *found.shape))
        self._mass[0] = found
        self._clock = arrival_rate + down.max() + leaving * (behind + found.shape[1])
        down = np.ascontiguousarray(down)
        self._rates = arrival_rate / self._clock, down / self._clock, leaving / self._clock
        self._fates = np.array([[0.0, found.sum()]])  # answered and waiting, after each tick

    def at(self, time: float) -> tuple[float, float]:
        """The shares of all arrivals who by `time` are answered after a wait, and still wait."""
        mean = self._clock * time
        wanted = mean + 10 * math.sqrt(mean) + 30
        with working("following the queue", total=wanted) as task:
            while len(self._fates) < wanted and self._fates[-1, 1] > NEGLIGIBLE:
                known, size = len(self._fates), self._mass.size
                count = int(min(wanted - known + 1, 100_000_000 // size, known + 1000))
                if (known + count) * size > MAX_TRACKING_WORK:
                    raise TooLargeError(f"the waits are too long to follow; {_TOO_PATIENT}")
                fates = np.tile(self._fates[-1], (count, 1))
                deferred.run(_tick, 2 * count * size, self._mass, *self._rates, fates)
                self._fates, task.done = np.concatenate([self._fates, fates]), known + count
        if 2 * mean - wanted >= len(self._fates):
            return float(self._fates[-1, 0]), 0.0
        ticks, chances = poisson(mean)
        answered, waiting = chances @ self._fates[np.minimum(ticks, len(self._fates) - 1)]
        return float(answered), float(waiting)


@jit
def _tick(mass: Floats, arrival: float, down: Floats, leaving: float, fates: Floats) -> None:
    """Advance `mass` once for each row of `fates`, whose first entry comes with those answered."""
    behinds, phases, places = mass.shape
    new = np.zeros((behinds, phases, places))
    answered = fates[0, 0]
    for tick in range(len(fates)):
        for b in range(behinds):
            joins = arrival if b < behinds - 1 else 0.0
            for j in range(phases):
                tired = min(j + 1, phases - 1)
                for n in range(places):
                    here = mass[b, j, n]
                    if here < 1e-40:
                        continue
                    served = down[j, min(n + b, down.shape[1] - 1)]
                    new[b, j, n] += here * (1 - joins - served - leaving * (n + b + 1))
                    if n:
                        new[b, tired, n - 1] += here * served
                        new[b, j, n - 1] += here * leaving * n
                    else:
                        answered += here * served
                    if b:
                        new[b - 1, j, n] += here * leaving * b
                    if joins:
                        new[b + 1, j, n] += here * joins
        waiting = 0.0
        for b in range(behinds):
            for j in range(phases):
                for n in range(places):
                    waiting += new[b, j, n]
                    mass[b, j, n], new[b, j, n] = new[b, j, n], 0.0
        fates[tick, 0], fates[tick, 1] = answered, waiting


@jit(nogil=True)
def _stationary(
    arrival_rate: float,
    servers: int,
    threshold: int,
    phases: int,
    rates: Floats,
    first_load: int,
    recovery: Floats,
    leaving: float,
    top: int,
) -> Floats:
    """The distribution of the chain that turns arrivals away at the load `top`."""
    down, rest = speeds(servers, threshold, phases, rates, first_load, recovery, top)
    # Above the threshold, `level` is the rate of falling by one in the same phase.
    level = np.zeros((phases, top + 2))
    for j in range(phases):
        for i in range(threshold + 1, top + 1):
            level[j, i] = leaving * max(i - servers, 0) + (down[j, i] if j == phases - 1 else 0.0)
    moves = np.zeros((phases, phases))
    above = _add_returns_from_above(arrival_rate, down, level, threshold, moves)
    below = add_returns_from_below(arrival_rate, down, rest, moves)
    border = balance(moves)

    distribution = np.zeros((phases, top + 1))
    left = sweep_down(arrival_rate, down, rest, below, border, distribution)
    right = 0.0
    ratios, sources = np.empty(top - threshold), np.empty(top - threshold)
    for j in range(phases):
        inflow = 0.0
        for i in range(top, threshold, -1):
            if j and i < top:
                inflow += down[j - 1, i + 1] * distribution[j - 1, i + 1]
            ratios[i - threshold - 1] = arrival_rate * above[j, i]
            sources[i - threshold - 1] = inflow * above[j, i]
            inflow *= level[j, i] * above[j, i]
        distribution[j, threshold] = border[j] * math.exp(-right)
        extra = recur(distribution[j, threshold], ratios, sources, False)
        if extra:
            scale(distribution, threshold, top + 1, math.exp(-extra))
            right += extra
        for i in range(threshold + 1, top + 1):
            distribution[j, i] = sources[i - threshold - 1]
    largest = max(left, right)
    scale(distribution, 0, threshold, math.exp(left - largest))
    scale(distribution, threshold, top + 1, math.exp(right - largest))
    total = 0.0
    for j in range(phases):
        for i in range(top + 1):
            total += distribution[j, i]
    scale(distribution, 0, top + 1, 1 / total)
    return distribution


@jit
def _add_returns_from_above(
    arrival_rate: float, down: Floats, level: Floats, threshold: int, moves: Floats
) -> Floats:
    """Add to `moves` the rates at which excursions above the threshold change the phase.

    Returns the mean time spent in each state above it, before the load first falls below that
    state's or the phase rises.
    """
    phases, top = len(down), down.shape[1] - 2
    stays = np.zeros((phases, top + 1))
    # By level, the phase in which the threshold is reached: from the phase in hand, and the next.
    ends, tired = np.zeros((top + 2, phases)), np.zeros((top + 2, phases))
    for j in range(phases - 1, -1, -1):
        ends, tired = tired, ends
        ends[threshold, j] = 1.0
        for h in range(j + 1, phases):
            ends[threshold, h] = 0.0
        leaves = 0.0  # the probability that the phase rises before the load falls
        for i in range(top, threshold, -1):
            tires = down[j, i] if j < phases - 1 else 0.0
            stay = stays[j, i] = 1 / (level[j, i] + tires + arrival_rate * leaves)
            leaves = (tires + arrival_rate * leaves) * stay
            for h in range(j, phases):
                ends[i, h] = (tires * tired[i - 1, h] + arrival_rate * ends[i + 1, h]) * stay
        for i in range(threshold + 1, top + 1):
            for h in range(j, phases):
                ends[i, h] += level[j, i] * stays[j, i] * ends[i - 1, h]
        for h in range(j + 1, phases):
            moves[j, h] += arrival_rate * ends[threshold + 1, h]
    return stays
