"""The steady state of a pool with a fixed head count: its checks, and what it tells."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from servicegym.common import deferred
from servicegym.common.arrays import Floats
from servicegym.common.caching import cached_property
from servicegym.common.checks import whole_number
from servicegym.common.errors import TooLargeError
from servicegym.common.parameters import LARGEST, NonNegative, Parameters
from servicegym.exact import erlang
from servicegym.exact.pool.stationary import stationary
from servicegym.exact.pool.waiting import TrackedWait, flat_wait, quantile
from servicegym.systems.pool_rates import PoolRates, SteadyRates

MAX_SERVERS = 100_000
MAX_OVERWORK = 1_000
MAX_STATES = 10_000_000


class _Demand(Parameters):
    arrival_rate: NonNegative


def steady_state(arrival_rate: float, servers: int, **rates: Any) -> "SteadyState":
    """Solve the overworked pool exactly, with an unbounded queue.

    Args:
        arrival_rate: λ, in the same unit of time as the rates.
        servers: The head count s.
        **rates: `normal_rate`, `rushed_rate`, `overworked_rate`, `recovering_rate`,
            `recovery_rate`, `early_onset`, `max_overwork` and `rates`, as for OverworkPool.
            Here `recovery_rate` may be a table too.

    Returns:
        The waits, the overwork and the stationary distribution.

    Raises:
        ValueError: If the queue would grow without bound; it gives the least stable head count.

    Examples:
        >>> sg.steady_state(20, 30).service_level(1 / 3) > 0.9
        True
    """
    if type(arrival_rate) not in (int, float) or not 0 <= arrival_rate <= LARGEST:
        arrival_rate = _Demand(arrival_rate=arrival_rate).arrival_rate
    return SteadyState(SteadyRates(**rates), arrival_rate, whole_number("servers", servers, 0))


def sustained_rate(rates: PoolRates) -> float:
    """The rate of a server in a very long queue, which alone decides stability (Theorem 1)."""
    table = rates.table()
    return float(table[-1, min(rates.max_overwork, table.shape[1] - 1)])


def least_stable(arrival_rate: float, service_rate: float) -> int:
    """The fewest servers who, at `service_rate`, keep the queue from growing without bound."""
    needed = arrival_rate / service_rate / (1 - erlang.ROUNDING)
    if needed >= MAX_SERVERS:
        raise TooLargeError(
            f"these arrivals need more than the limit of {MAX_SERVERS:,} servers; check that "
            "they and the service rates have the same unit of time, or split the pool"
        )
    return math.floor(needed) + 1 if arrival_rate else 0


def check_size(servers: int, max_overwork: int, top: int = 0) -> None:
    """Refuse a pool that is too large to solve. Rates change with load up to `top`."""
    if servers > MAX_SERVERS:
        raise TooLargeError(f"servers={servers:,}: the limit is {MAX_SERVERS:,}; split the pool")
    if max_overwork > MAX_OVERWORK:
        raise TooLargeError(
            f"max_overwork={max_overwork:,}: the limit is {MAX_OVERWORK:,}; use fewer levels"
        )
    states = (max(servers, top) + 1) * (max_overwork + 1)
    if states > MAX_STATES:
        raise TooLargeError(
            f"{max(servers, top):,} loads by max_overwork={max_overwork:,} make {states:,} states, "
            f"and the limit is {MAX_STATES:,}; lower max_overwork"
        )


class PoolTables(NamedTuple):
    """A pool as the kernels take it. `rates` and `recovery` are tables by load and overwork."""

    servers: int
    threshold: int
    phases: int
    rates: Floats
    first_load: int
    recovery: Floats

    @classmethod
    def of(cls, rates: PoolRates, servers: int) -> "PoolTables":
        """Raises TooLargeError if the pool is past a limit."""
        table, first_load = rates.table(), int(rates.first_load(servers))
        check_size(servers, rates.max_overwork, first_load + len(table))
        threshold, recovery = int(rates.threshold(servers)), np.array(rates.recovery_rate, ndmin=2)
        return cls(servers, threshold, rates.max_overwork + 1, table, first_load, recovery)


class SteadyState:
    """The long-run behaviour of a pool. Times are in the unit of its rates.

    `steady_state` makes one.

    Attributes:
        arrival_rate: As given.
        servers: As given.
        delay_probability: The share of arrivals who have to wait.
        mean_queue: The mean number waiting.
        mean_wait: The mean time before service begins.
        mean_busy: The mean number of busy servers.
        mean_overwork: The mean level of overwork.
        observed_service_rate: One over the mean service time, as a manager would measure it.

    Examples:
        >>> pool = sg.steady_state(20, 30)
        >>> pool.wait_quantile(0.95) > pool.mean_wait
        True
    """

    _distribution: Floats
    _beyond: Floats
    _decay: Floats

    def __init__(self, rates: PoolRates, arrival_rate: float, servers: int) -> None:
        self._rates, self.arrival_rate, self.servers = rates, float(arrival_rate), servers
        pool = PoolTables.of(rates, servers)
        phases = pool.phases
        if not arrival_rate:
            self._distribution, self._beyond = np.eye(phases, 1), np.zeros(phases)
            self._decay = np.eye(phases)
            self.mean_queue = self.mean_wait = self.mean_busy = 0.0
            self.observed_service_rate = float(rates.service_rate(1, 0, servers))
            return
        least = least_stable(arrival_rate, float(pool.rates[-1, :phases][-1]))
        if servers < least:
            raise ValueError(
                f"servers={servers:,} is unstable: the queue grows without bound; "
                f"these arrivals need at least {least:,} servers"
            )
        work = (max(servers, pool.first_load + len(pool.rates)) + phases) * phases * (3 + phases)
        solved = deferred.run(stationary, work, self.arrival_rate, *pool)
        self._distribution, self._beyond, self._decay, queue, busy = solved
        self.mean_queue, self.mean_busy = float(queue), float(busy)
        if not (math.isfinite(self.mean_queue) and self.mean_busy > 0):
            raise ValueError(
                f"arrival_rate={arrival_rate:g} and the service rates are too far apart in size"
            )
        self.mean_wait = self.mean_queue / arrival_rate
        self.observed_service_rate = arrival_rate / self.mean_busy

    @cached_property
    def delay_probability(self) -> float:
        if not self.arrival_rate:
            return 0.0
        return min(float(self._distribution[:, self.servers :].sum() + self._beyond.sum()), 1.0)

    @property
    def mean_overwork(self) -> float:
        return float((self._distribution.sum(axis=1) + self._beyond) @ np.arange(len(self._beyond)))

    def probabilities(self, max_load: int) -> Floats:
        """The stationary distribution π[load, overwork], for loads from 0 to `max_load`."""
        phases, known = self._distribution.shape
        distribution = np.zeros(
            (whole_number("max_load", max_load, 0, MAX_STATES // phases) + 1, phases)
        )
        distribution[:known] = self._distribution.T[: len(distribution)]
        identity = np.eye(phases)
        rate_matrix = linalg.solve_triangular(
            self._decay + self.arrival_rate * identity, self.arrival_rate * identity
        )
        for load in range(known, len(distribution)):
            distribution[load] = distribution[load - 1] @ rate_matrix
        return distribution

    def rate_shares(self) -> tuple[Floats, Floats]:
        """Each value that the service rate μ takes, and the share of time for which it holds."""
        shares = np.column_stack([self._distribution, self._beyond])
        values, which = np.unique(self._speeds().ravel(), return_inverse=True)
        return values, np.asarray(np.bincount(which, shares.ravel()), dtype=float)

    def service_level(self, within: float) -> float:
        """The share of arrivals who wait no longer than `within`."""
        if not within >= 0:
            raise ValueError(f"within={within!r}: must be a time of at least 0")
        return 1.0 if within == math.inf else 1 - self._late(float(within))

    def wait_quantile(self, share: float) -> float:
        """The shortest time within which this share of arrivals begin service."""
        if not 0 <= share < 1:
            raise ValueError(f"share={share!r}: must be at least 0 and below 1")
        if self._late(0.0) <= 1 - share:
            return 0.0
        return quantile(self._late, share, self.mean_wait / self.delay_probability)

    @cached_property
    def _late(self) -> Callable[[float], float]:
        """P(wait > t), as a function of t."""
        found = self._distribution[:, self.servers :]
        if not self.arrival_rate:
            return lambda time: 0.0
        if found.shape[1] == 1:
            return flat_wait(found[:, 0] + self._beyond, self._decay)
        down, decay = self.servers * self._speeds()[:, self.servers + 1 :], self._decay
        if (down == down[0]).all():  # overwork has no say in the wait
            found, down, decay = found.sum(axis=0, keepdims=True), down[:1], decay[-1:, -1:]
        return TrackedWait(self.arrival_rate, found, down, decay)

    def _speeds(self) -> Floats:
        """μ[overwork, load], up to the first load beyond `_distribution`."""
        phases, loads = self._distribution.shape
        overwork = np.arange(phases)[:, None]
        return self._rates.service_rate(np.arange(loads + 1), overwork, self.servers)

    def __repr__(self) -> str:
        names = "delay_probability", "mean_wait", "mean_overwork", "observed_service_rate"
        return f"SteadyState({', '.join(f'{name}={getattr(self, name):.6g}' for name in names)})"
