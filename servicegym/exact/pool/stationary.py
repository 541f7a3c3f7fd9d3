"""The overworked pool's stationary distribution: a level-dependent quasi-birth-and-death process.

The level is the load and the phase is overwork. Above the threshold k the phase only rises, and
below it the phase only falls, so the chain's matrices are triangular on each side (Delasay,
Ingolfsson and Kolfal, section 5). We therefore solve one phase at a time:

1. Find the phase in which an excursion above or below k comes back.
2. That gives a small chain at level k; solve it.
3. Sweep outwards from k.

From the level `top` upwards the rates are constant, and the rest of the queue is summed in closed
form with the upper-triangular matrix K = λ(R⁻¹ − I), where R is the rate matrix of eq 2. Apart from
the spare capacity sμ − λ nothing is ever subtracted, so small probabilities keep their digits.
For n levels and m phases the time is of order n·m² + m³ and the memory n·m + m².

Arrays are indexed [phase, level].
"""

import math

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.jit import jit

NO_RECOVERY = 1e-100
"""Recovery slower than this may not keep the time that an excursion takes within a float."""


@jit(nogil=True)
def stationary(
    arrival_rate: float,
    servers: int,
    threshold: int,
    phases: int,
    rates: Floats,
    first_load: int,
    recovery: Floats,
) -> tuple[Floats, Floats, Floats, float, float]:
    """Solve a stable pool with arrivals. `rates` and `recovery` are tables by load and overwork.

    Returns:
        The distribution up to the top level; the mass above it, by phase; K; the mean number
        waiting; and the mean number of busy servers.
    """
    top = max(servers, first_load + len(rates) - 2)
    down, rest = speeds(servers, threshold, phases, rates, first_load, recovery, top)
    returns = _returns_from_above(arrival_rate, down, threshold)
    at_top = returns if top == threshold else _returns_from_above(arrival_rate, down, top)
    decay = np.empty((phases, phases))
    moves = np.empty((phases, phases))
    for j in range(phases):
        for h in range(phases):
            decay[j, h] = -arrival_rate * at_top[j, h]
            moves[j, h] = arrival_rate * returns[j, h]
        decay[j, j] += down[j, top + 1]
    stays = add_returns_from_below(arrival_rate, down, rest, moves)
    border = balance(moves)

    distribution = np.zeros((phases, top + 1))
    left = sweep_down(arrival_rate, down, rest, stays, border, distribution)
    right = _sweep_up(arrival_rate, down, decay, threshold, border, distribution)
    largest = max(left, right)
    scale(distribution, 0, threshold, math.exp(left - largest))
    scale(distribution, threshold, top + 1, math.exp(right - largest))
    beyond = np.empty(phases)
    for j in range(phases):
        beyond[j] = distribution[j, top]
    _above(arrival_rate, decay, beyond)

    total = queue = busy = 0.0
    for j in range(phases):
        for i in range(top + 1):
            total += distribution[j, i]
            queue += distribution[j, i] * max(i - servers, 0)
            busy += distribution[j, i] * min(i, servers)
    # Summing the mass above each level in turn counts every job past the top once.
    further = beyond.copy()
    _above(arrival_rate, decay, further)
    for j in range(phases):
        total += beyond[j]
        queue += beyond[j] * (top - servers + 1) + further[j]
        busy += beyond[j] * servers
    scale(distribution, 0, top + 1, 1 / total)
    for j in range(phases):
        beyond[j] /= total
    return distribution, beyond, decay, queue / total, busy / total


@jit
def speeds(
    servers: int,
    threshold: int,
    phases: int,
    rates: Floats,
    first_load: int,
    recovery: Floats,
    top: int,
) -> tuple[Floats, Floats]:
    """The rates of departures, up to one level past `top`, and of recovery, below the threshold."""
    down = np.empty((phases, top + 2))
    rest = np.zeros((phases, threshold))
    for j in range(phases):
        for i in range(top + 2):
            row = min(max(i - first_load, 0), len(rates) - 1)
            down[j, i] = min(i, servers) * rates[row, min(j, rates.shape[1] - 1)]
        for i in range(threshold if j else 0):
            row = min(i, len(recovery) - 1)
            rest[j, i] = (servers - i) * recovery[row, min(j, recovery.shape[1] - 1)]
    return down, rest


@jit
def _returns_from_above(arrival_rate: float, down: Floats, level: int) -> Floats:
    """G[j, h]: the probability of first reaching `level` in phase h, from one above in phase j.

    Each departure raises the phase, so from m − j or more levels above, h is surely the last.
    """
    phases, levels = down.shape
    last = phases - 1
    returns = np.empty((phases, phases))
    ends = np.zeros((phases + 1, phases))  # by height above `level`, for the phase in hand
    for height in range(phases + 1):
        ends[height, last] = 1.0
    for j in range(last, -1, -1):
        for height in range(last - j - 1, 0, -1):
            rate = down[j, min(level + height, levels - 1)]
            rises, falls = arrival_rate / (arrival_rate + rate), rate / (arrival_rate + rate)
            for h in range(j + height, phases):
                ends[height, h] = rises * ends[height + 1, h] + falls * ends[height - 1, h]
        for h in range(phases):
            ends[0, h] = h == j
            returns[j, h] = ends[1, h]
    return returns


@jit
def add_returns_from_below(
    arrival_rate: float, down: Floats, rest: Floats, moves: Floats
) -> Floats:
    """Add to `moves` the rates at which excursions below the threshold change the phase.

    Returns the mean time spent in each state below it, before the load first exceeds that
    state's or the phase falls.
    """
    phases, threshold = rest.shape
    stays = np.empty((phases, threshold))
    ends = np.zeros((threshold + 1, phases))  # by level, for the phase in hand
    carried = np.empty(phases)
    for j in range(phases if threshold else 0):
        leaves = 0.0  # the probability that the phase falls before the load rises
        for h in range(j + 1):
            carried[h] = 0.0
            ends[threshold, h] = h == j
        for i in range(threshold):
            rate, recovers = down[j, i], rest[j, i]
            falls = recovers + rate * leaves
            stay = stays[j, i] = 1 / (arrival_rate + falls)
            leaves = falls * stay
            for h in range(j):
                carried[h] = ends[i, h] = (recovers * ends[i, h] + rate * carried[h]) * stay
        for i in range(threshold - 1, -1, -1):
            rises = arrival_rate * stays[j, i]
            for h in range(j + 1):
                ends[i, h] += rises * ends[i + 1, h]
        for h in range(j):
            moves[j, h] += down[j, threshold] * ends[threshold - 1, h]
    return stays


@jit
def balance(moves: Floats) -> Floats:
    """A multiple of the stationary distribution of a chain whose last state can always be reached.

    This is the elimination of Grassmann, Taksar and Heyman. It overwrites the rates `moves`.
    """
    phases = len(moves)
    for j in range(phases - 1):
        out = 0.0
        for h in range(j + 1, phases):
            out += moves[j, h]
        moves[j, j] = out
        for other in range(j + 1, phases):
            share = moves[other, j] / out
            for h in range(j + 1, phases):
                moves[other, h] += share * moves[j, h]
    distribution = np.ones(phases)
    for j in range(phases - 2, -1, -1):
        inflow = 0.0
        for other in range(j + 1, phases):
            inflow += distribution[other] * moves[other, j]
        distribution[j] = inflow / moves[j, j]
        if distribution[j] > 1:
            for other in range(phases - 1, j - 1, -1):
                distribution[other] /= distribution[j]
    return distribution


@jit
def sweep_down(
    arrival_rate: float,
    down: Floats,
    rest: Floats,
    stays: Floats,
    border: Floats,
    distribution: Floats,
) -> float:
    """Fill `distribution` below the threshold, divided by a factor whose logarithm is returned."""
    phases, threshold = rest.shape
    ratios, sources = np.empty(threshold), np.empty(threshold)
    shift = 0.0
    for j in range(phases - 1, -1, -1):
        inflow = 0.0
        bounded = True
        for i in range(threshold):
            if j < phases - 1:
                inflow += rest[j + 1, i] * distribution[j + 1, i]
            ratios[threshold - 1 - i] = down[j, i + 1] * stays[j, i]
            sources[threshold - 1 - i] = inflow * stays[j, i]
            inflow *= arrival_rate * stays[j, i]
            bounded &= rest[j, i] > NO_RECOVERY
        extra = recur(border[j] * math.exp(-shift), ratios, sources, bounded)
        if extra:
            scale(distribution, 0, threshold, math.exp(-extra))
            shift += extra
        for i in range(threshold):
            distribution[j, i] = sources[threshold - 1 - i]
    return shift


@jit
def _sweep_up(
    arrival_rate: float,
    down: Floats,
    decay: Floats,
    threshold: int,
    border: Floats,
    distribution: Floats,
) -> float:
    """Fill `distribution` from the threshold up, over a factor whose logarithm is returned."""
    last, top = len(distribution) - 1, distribution.shape[1] - 1
    for j in range(last + 1):
        distribution[j, threshold] = border[j]
    if top == threshold:
        return 0.0
    departures = np.zeros(top + last + 2)  # by level, out of the phase before
    beyond = np.zeros(last + 1)
    for j in range(last):
        mass = border[j]
        for i in range(threshold + 1, top + last - j + 1):
            rate = down[j, min(i, top + 1)]
            mass = (arrival_rate * mass + departures[i + 1]) / (arrival_rate + rate)
            departures[i] = rate * mass
            if i <= top:
                beyond[j] = distribution[j, i] = mass
    # All that enters the last phase above a level must come down through that level.
    _above(arrival_rate, decay, beyond)
    inflow = beyond[last - 1] * down[last - 1, top + 1] if last else 0.0
    ratios, sources = np.empty(top - threshold), np.empty(top - threshold)
    for i in range(top, threshold, -1):
        ratios[i - threshold - 1] = arrival_rate / down[last, i]
        sources[i - threshold - 1] = inflow / down[last, i]
        inflow += departures[i]
    shift = recur(border[last], ratios, sources, bounded=False)
    scale(distribution, threshold, top + 1, math.exp(-shift))
    for i in range(threshold + 1, top + 1):
        distribution[last, i] = sources[i - threshold - 1]
    return shift


@jit
def recur(value: float, ratios: Floats, sources: Floats, bounded: bool) -> float:
    """Run value = ratio·value + source, leaving the values in `sources`.

    Unless they are known to be `bounded`, work in logarithms, and divide the values by a factor
    whose logarithm is returned.
    """
    if bounded:
        for n in range(len(ratios)):
            value = sources[n] = ratios[n] * value + sources[n]
        return 0.0
    shift, logarithm = 0.0, _log(value)
    for n in range(len(ratios)):
        logarithm = sources[n] = np.logaddexp(logarithm + _log(ratios[n]), _log(sources[n]))
        shift = max(shift, logarithm)
    for n in range(len(ratios)):
        sources[n] = math.exp(sources[n] - shift)
    return shift


@jit
def _log(value: float) -> float:
    """NumPy's own may differ in the last bit, so that the result would depend on compiling."""
    return math.log(value) if value > 0 else -math.inf if value == 0 else math.nan


@jit
def _above(arrival_rate: float, decay: Floats, mass: Floats) -> None:
    """Replace a level's `mass` with that of all the levels above it: λ·mass·K⁻¹."""
    for h in range(len(mass)):
        inflow = arrival_rate * mass[h]
        for j in range(h):
            inflow -= mass[j] * decay[j, h]
        mass[h] = inflow / decay[h, h]


@jit
def scale(distribution: Floats, start: int, stop: int, factor: float) -> None:
    for j in range(len(distribution)):
        for i in range(start, stop):
            distribution[j, i] *= factor
