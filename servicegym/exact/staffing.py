"""How many servers a pool needs: by the overwork model, and by Erlang C."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.errors import TooLargeError
from servicegym.common.jit import jit
from servicegym.common.parameters import Count, NonNegative, Parameters, Positive
from servicegym.exact import erlang
from servicegym.exact.qbd.stationary import stationary
from servicegym.exact.qbd.steady import MAX_SERVERS, SteadyState, least_stable, sustained_rate
from servicegym.exact.qbd.waiting import late_share
from servicegym.systems.pool_rates import SteadyRates
from servicegym.systems.staffing import StaffingLoop, Target, meets

SCANNED_STATES = 1_000_000
MOST_SCANNED = 200


@dataclass(frozen=True)
class Staffing:
    """A head count and its steady state, beside Erlang C's. Rates are per hour, times in hours.

    Attributes:
        stable: If not, the queue grows without bound: the service level is 0, waits are infinite.
        service_level: The share of arrivals who wait no longer than `within`.
        wait_95: The time within which 95% of arrivals begin service.
        utilisation: The share of the servers' time that is spent serving.
        observed_service_rate: One over the mean service time.
        erlang_c_servers: What Erlang C asks for, at `erlang_c_service_rate`: the rate of a rested
            server under low load.
        erlang_c_promise: The service level that Erlang C expects of that number.
        erlang_c_service_level: The one that it would really give; 0 if it is unstable.
    """

    arrival_rate: float
    servers: int
    stable: bool
    meets_target: bool
    service_level: float
    delay_probability: float
    mean_wait: float
    wait_95: float
    utilisation: float
    mean_overwork: float
    observed_service_rate: float
    least_stable_servers: int
    erlang_c_servers: int
    erlang_c_service_rate: float
    erlang_c_promise: float
    erlang_c_service_level: float


class _Request(Parameters):
    arrival_rate: NonNegative
    target: Target
    within: NonNegative
    handle_time: Positive
    servers: Count | None


def staff(
    arrival_rate: float,
    target: float = 0.9,
    within: float = 1 / 3,
    *,
    handle_time: float = 1.0,
    servers: int | None = None,
    **rates: Any,
) -> Staffing:
    """The fewest servers with whom a share `target` of arrivals wait at most `within` hours.

    Args:
        arrival_rate: Arrivals an hour.
        handle_time: The hours that a job takes at a rate of 1. Service and recovery rates are
            divided by it.
        servers: Assess this head count instead.
        rates: As for `steady_state`.
    """
    ask = _Request(
        arrival_rate=arrival_rate,
        target=target,
        within=within,
        handle_time=handle_time,
        servers=servers,
    )
    model = SteadyRates(**rates)
    # The model's unit of time is one handle time.
    unit = ask.handle_time
    demand, patience = ask.arrival_rate * unit, ask.within / unit
    sustained = sustained_rate(model)
    least = least_stable(demand, sustained)

    def level(count: int) -> float:
        return SteadyState(model, demand, count).service_level(patience) if count >= least else 0.0

    # Where overwork speeds servers up, one more can lower the service level, so the first head
    # counts are tried in turn. Eq 12 needs no such care.
    affordable = SCANNED_STATES // ((least + 1) * (model.max_overwork + 1))
    scanned = 0 if model.rates == "load" else min(affordable, MOST_SCANNED)
    servers = ask.servers
    if servers is None:
        servers = _fewest(lambda count: meets(level(count), ask.target), least, scanned)
    rested = float(model.service_rate(1, 0, model.early_onset + 2))
    usual = erlang_c_servers(demand, rested, ask.target, patience)
    promise = erlang.service_level(usual, demand / rested, patience * rested) if demand else 1.0
    pool = SteadyState(model, demand, servers) if servers >= least else None
    service_level = pool.service_level(patience) if pool else 0.0
    return Staffing(
        arrival_rate=ask.arrival_rate,
        servers=servers,
        stable=pool is not None,
        meets_target=pool is not None and bool(meets(service_level, ask.target)),
        service_level=service_level,
        delay_probability=pool.delay_probability if pool else 1.0,
        mean_wait=pool.mean_wait * unit if pool else math.inf,
        wait_95=pool.wait_quantile(0.95) * unit if pool else math.inf,
        utilisation=pool.mean_busy / max(servers, 1) if pool else 1.0,
        mean_overwork=pool.mean_overwork if pool else float(model.max_overwork),
        observed_service_rate=(pool.observed_service_rate if pool else sustained) / unit,
        least_stable_servers=least,
        erlang_c_servers=usual,
        erlang_c_service_rate=rested / unit,
        erlang_c_promise=float(promise),
        erlang_c_service_level=level(usual),
    )


def erlang_c_servers(arrival_rate: float, service_rate: float, target: float, within: float) -> int:
    """The fewest servers who meet the target if all work at `service_rate`."""
    load, services = arrival_rate / service_rate, within * service_rate

    def enough(count: int) -> bool:
        return not load or meets(erlang.service_level(count, load, services), target)

    return _fewest(enough, least_stable(arrival_rate, service_rate))


def _fewest(enough: Callable[[int], bool], least: int, scanned: int = 0) -> int:
    """The first count from `least` that is enough: one by one for `scanned`, then by bisection."""
    low = high = least
    while not enough(high):
        if high >= MAX_SERVERS:
            raise TooLargeError(
                f"the target needs more than the limit of {MAX_SERVERS:,} servers; split the pool"
            )
        low, high = high + 1, min(high + max(1, high - least - scanned), MAX_SERVERS)
    return low + bisect.bisect_left(range(low, high), True, key=enough)


def steady_reports(system: StaffingLoop, servers: Any, tables: Floats) -> tuple[Floats, Floats]:
    """The true service level and observed service rate in each scenario of the staffing loop.

    `servers` is one head count, or one for each table. An unstable pool has a service level of 0,
    and works at the sustained rate.
    """
    if not system.arrival_rate:
        return np.ones(len(tables)), tables[:, 0, 0].copy()
    levels, speeds = np.zeros(len(tables)), np.full(len(tables), system.sustained_rate)
    _fill_reports(
        system.arrival_rate,
        np.full(len(tables), servers, dtype=np.int64),
        least_stable(system.arrival_rate, system.sustained_rate),
        system.max_overwork + 1,
        tables,
        np.array([[system.recovery_rate]]),
        system.within,
        levels,
        speeds,
    )
    if not np.isfinite(levels + speeds).all():
        raise ValueError(
            f"arrival_rate={system.arrival_rate:g} and the service rates are too far apart in size"
        )
    return levels, speeds


@jit
def _fill_reports(
    arrival_rate: float,
    servers: Ints,
    least: int,
    phases: int,
    tables: Floats,
    recovery: Floats,
    within: float,
    levels: Floats,
    speeds: Floats,
) -> None:
    for n, count in enumerate(servers):
        if count >= least:
            law, delayed, decay, _, busy = stationary(
                arrival_rate, count, count, phases, tables[n], count - 1, recovery
            )
            for j in range(phases):
                delayed[j] += law[j, count]
            levels[n] = 1 - late_share(delayed, decay, within)
            speeds[n] = arrival_rate / busy


def period_rewards(system: StaffingLoop, tables: Floats) -> Floats:
    """A period's reward, [scenario, action], up to the last action that can be best in any."""
    columns = []
    best = np.full(len(tables), -np.inf)
    for servers in range(system.min_servers, system.max_servers + 1):
        if (best >= -servers).all():  # from here on, wages alone cost more
            break
        columns.append(system.reward(servers, steady_reports(system, servers, tables)[0]))
        best = np.maximum(best, columns[-1])
    return np.column_stack(columns)
