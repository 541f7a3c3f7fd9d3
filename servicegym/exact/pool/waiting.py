"""The distribution of the wait W of an arrival at the overworked pool, first come, first served.

Let y be the stationary mass, by phase, of the levels from some i >= top upwards, and K the matrix
of `stationary`. Of the arrivals who meet those levels, y·exp(−Kt) have at least i − s others ahead
of them in the queue after a time t. So where rates do not change with load above s,

    P(W > t) = y·exp(−Kt)·1,  with i = s.

Elsewhere later arrivals change the servers' speed, so `TrackedWait` counts them.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, special

from servicegym.common import deferred
from servicegym.common.arrays import Floats, Ints
from servicegym.common.errors import TooLargeError
from servicegym.common.jit import jit
from servicegym.common.progress import Activity, working

MAX_TRACKED_STATES = 10_000_000
MAX_TRACKING_WORK = 20_000_000_000
MAX_TICKS = 50_000_000

TAYLOR_TERMS = 18
NEGLIGIBLE = 1e-18
FEW_PHASES = 60


def flat_wait(delayed: Floats, decay: Floats) -> Callable[[float], float]:
    """P(W > t) as a function of t, where rates do not change with load above s."""
    if len(delayed) > FEW_PHASES:
        return _ManyPhases(delayed, decay)
    passes = 12 * len(delayed) ** 2 * (len(delayed) + 2)
    return lambda time: float(deferred.run(late_share, passes, delayed, decay, time))


def quantile(late: Callable[[float], float], share: float, guess: float) -> float:
    """The time at which P(W > t), given by `late`, has fallen to 1 − `share`."""
    low, high = 0.0, guess
    while late(high) > 1 - share:
        low, high = high, 2 * high
    return float(optimize.brentq(lambda t: late(t) - (1 - share), low, high, xtol=high * 1e-13))


def poisson(mean: float) -> tuple[Ints, Floats]:
    """The values of a Poisson count whose chances are not negligible, and those chances."""
    spread = 10 * math.sqrt(mean) + 30
    counts = np.arange(max(0, int(mean - spread)), int(mean + spread))
    chances = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
    return counts, chances / chances.sum()


class _ManyPhases:
    """`late_share` for a large K. Short times need only vectors, and long ones share squarings."""

    def __init__(self, delayed: Floats, decay: Floats) -> None:
        self._delayed, self._diagonal = delayed, decay.diagonal()
        self._shift = self._diagonal.max()
        self._rises = _flushed(self._shift * np.eye(len(decay)) - decay)
        self._step = 1 / (self._shift + self._rises.sum(axis=1).max())
        self._powers: list[Floats] = []  # exp(−K·step·2ⁿ)

    def __call__(self, time: float) -> float:
        steps, rest = divmod(min(time / self._step, 2.0**80), 1)
        late, whole = self._advance(self._delayed, rest * self._step), int(steps)
        if not self._powers and whole <= len(late) // 10:
            for _ in range(whole):
                late = self._advance(late, self._step)
            return min(float(late.sum()), 1.0)
        with working("finding the waits", total=whole.bit_length()) as task:
            for n in range(whole.bit_length()):
                late, task.done = late @ self._power(n) if whole >> n & 1 else late, n
        return min(float(late.sum()), 1.0)

    def _advance(self, mass: Floats, time: float) -> Floats:
        """mass·exp(−K·time), for a time of at most one step."""
        total = mass
        for term in range(TAYLOR_TERMS, 0, -1):
            total = _flushed(mass + total @ self._rises * (time / term))
        return total * math.exp(-self._shift * time)

    def _power(self, n: int) -> Floats:
        if not self._powers:
            self._powers.append(self._advance(np.eye(len(self._delayed)), self._step))
        while len(self._powers) <= n:
            last = self._powers[-1]
            power = _flushed(last @ last) if last.any() else last
            # The diagonal is known exactly, which keeps rounding errors from doubling.
            np.fill_diagonal(power, np.exp(-self._diagonal * self._step * 2 ** len(self._powers)))
            self._powers.append(power)
        return self._powers[n]


def _flushed(values: Floats) -> Floats:
    """Without entries whose products would be subnormal, and many times slower."""
    return np.where(values < 1e-150, 0.0, values)


@jit
def late_share(delayed: Floats, decay: Floats, time: float) -> float:
    """delayed·exp(−K·time)·1, by scaling and squaring. All terms are positive."""
    phases = len(delayed)
    shift = norm = 0.0
    for j in range(phases):
        shift = max(shift, decay[j, j])
        for h in range(j + 1, phases):
            norm = max(norm, -decay[j, h] * (phases - j - 1))
    squarings = 0
    while (shift + norm) * time > 1:
        time /= 2
        squarings += 1
    step, power = np.zeros((phases, phases)), np.zeros((phases, phases))
    product = np.zeros((phases, phases))
    for j in range(phases):
        power[j, j] = 1.0
        for h in range(j, phases):
            step[j, h] = (shift * (h == j) - decay[j, h]) * time
    for term in range(TAYLOR_TERMS, 0, -1):
        _multiply(step, power, product)
        factor = math.exp(-shift * time) if term == 1 else 1.0
        for j in range(phases):
            for h in range(j, phases):
                power[j, h] = ((h == j) + product[j, h] / term) * factor
    for _ in range(squarings):
        _multiply(power, power, product)
        power, product = product, power
        time *= 2
        for j in range(phases):  # known exactly, which keeps rounding errors from doubling
            power[j, j] = math.exp(-decay[j, j] * time)
    late = 0.0
    for j in range(phases):
        for h in range(j, phases):
            late += delayed[j] * power[j, h]
    return min(late, 1.0)


@jit
def _multiply(left: Floats, right: Floats, product: Floats) -> None:
    """The product of two upper-triangular matrices."""
    size = len(left)
    for j in range(size):
        for h in range(j, size):
            product[j, h] = 0.0
        for middle in range(j, size):
            factor, row, out = left[j, middle], right[middle, middle:], product[j, middle:]
            for h in range(len(row)):
                out[h] += factor * row[h]


class TrackedWait:
    """P(W > t) where rates change with load above s, by uniformising the chain of one arrival.

    Its state is (arrivals behind, phase, others ahead). Once top − s have come behind, the speed
    no longer depends on their number. The last place in the queue stands for itself and all the
    places further back, by the identity above. So nothing is truncated.

    Args:
        found: The stationary distribution at levels s to top, [phase, level].
        down: The departure rates at levels s + 1 to top + 1, [phase, level].
    """

    def __init__(self, arrival_rate: float, found: Floats, down: Floats, decay: Floats) -> None:
        phases, places = found.shape
        if phases * places**2 > MAX_TRACKED_STATES:
            raise TooLargeError(
                f"rates that change over {places:,} loads above the head count give the wait "
                f"{phases * places**2:,} states, and the limit is {MAX_TRACKED_STATES:,}; "
                "use a table with fewer rows, or a lower max_overwork"
            )
        self._clock = arrival_rate + down.max()
        self._arrival = arrival_rate / self._clock
        self._down = np.pad(down / self._clock, ((0, 0), (0, places)), mode="edge")
        self._decay = decay / self._clock
        self._weights = 1 + linalg.solve_triangular(decay, np.full(phases, arrival_rate))
        self._mass = np.zeros((places, phases, places))
        self._mass[0] = found
        self._fewest_behind = 0
        self._work = 0
        self._waiting = np.array([found[:, :-1].sum() + found[:, -1] @ self._weights])

    def __call__(self, time: float) -> float:
        mean = self._clock * time
        spread = 10 * math.sqrt(mean) + 30
        with working("following the queue", total=mean + spread) as task:
            self._extend(mean + spread, task)
        if mean - spread >= len(self._waiting):
            return 0.0
        ticks, chances = poisson(mean)
        waiting = self._waiting[ticks[0] : ticks[-1] + 1]
        return min(float(chances[: len(waiting)] @ waiting), 1.0)

    def _extend(self, ticks: float, task: Activity) -> None:
        """Find the mass still waiting after each of so many ticks, or until none is left."""
        parts = [self._waiting]
        known = len(self._waiting)
        while known < ticks and parts[-1][-1] > NEGLIGIBLE * self._waiting[0]:
            per_tick = self._mass[self._fewest_behind :].size
            count = int(min(ticks - known + 1, max(1, 10_000_000 // per_tick)))
            self._work += count * per_tick
            task.done = known = known + count
            if self._work > MAX_TRACKING_WORK or known > MAX_TICKS:
                raise TooLargeError(
                    "the waits are too long to follow under rates that change with the queue; "
                    "add a server, or use a table with fewer rows"
                )
            parts.append(np.empty(count))
            self._fewest_behind = deferred.run(
                _tick,
                2 * count * per_tick,
                self._mass,
                self._fewest_behind,
                self._arrival,
                self._down,
                self._decay,
                self._weights,
                parts[-1],
            )
        if len(parts) > 1:
            self._waiting = np.concatenate(parts)


@jit
def _tick(
    mass: Floats,
    fewest: int,
    arrival: float,
    down: Floats,
    decay: Floats,
    weights: Floats,
    waiting: Floats,
) -> int:
    """Advance `mass` once for each entry of `waiting`, which gets the mass that is left.

    Returns the fewest arrivals behind that still have any mass to speak of.
    """
    places, phases, _ = mass.shape
    back, last = places - 1, phases - 1
    for tick in range(len(waiting)):
        total = subtotal = 0.0
        # The order of each loop leaves what it reads as it was before this tick.
        for behind in range(back, fewest - 1, -1):
            stays = 1.0 if behind == back else 1.0 - arrival
            joins = arrival if behind > fewest else 0.0
            subtotal = 0.0
            for j in range(last, -1, -1):
                here, rates = mass[behind, j], down[j, behind:]
                earlier = mass[max(behind - 1, 0), j]
                rested, rested_rates = mass[behind, max(j - 1, 0)], down[max(j - 1, 0), behind:]
                from_rested, from_here = 1.0 * (j > 0), 1.0 * (j == last)
                for n in range(back):
                    here[n] = (
                        (stays - rates[n]) * here[n]
                        + joins * earlier[n]
                        + from_rested * rested_rates[n + 1] * rested[n + 1]
                        + from_here * rates[n + 1] * here[n + 1]
                    )
                    subtotal += here[n]
                far = stays * here[back] + joins * earlier[back]
                for other in range(j + 1):
                    far -= mass[behind, other, back] * decay[other, j]
                here[back] = far
                subtotal += far * weights[j]
            total += subtotal
        waiting[tick] = total
        if fewest < back and subtotal <= NEGLIGIBLE * total:
            fewest += 1
    return fewest
