"""The steady-state rewards of the staffing loop."""

from typing import Any

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.jit import jit
from servicegym.exact import erlang
from servicegym.exact.pool.stationary import stationary
from servicegym.exact.pool.waiting import late_share
from servicegym.systems.staffing import Scenarios, StaffingLoop


def steady_reports(
    system: StaffingLoop, servers: Any, scenarios: Scenarios
) -> tuple[Floats, Floats]:
    """The true service level and observed service rate in each scenario of the staffing loop.

    `servers` is one head count, or one for each scenario. An unstable pool has a service level of
    0, and works at the sustained rate.
    """
    arrival_rates, tables = scenarios
    levels, speeds = np.zeros((2, len(tables)))
    _fill_reports(
        arrival_rates,
        np.full(len(tables), servers, dtype=np.int64),
        system.max_overwork + 1,
        tables,
        np.array([[system.recovery_rate]]),
        system.within,
        levels,
        speeds,
    )
    if not np.isfinite(levels + speeds).all():
        raise ValueError(
            f"arrival_rate={system.arrival_rate} and the service rates are too far apart in size"
        )
    return levels, speeds


@jit
def _fill_reports(
    arrival_rates: Floats,
    servers: Ints,
    phases: int,
    tables: Floats,
    recovery: Floats,
    within: float,
    levels: Floats,
    speeds: Floats,
) -> None:
    for n, count in enumerate(servers):
        arrival_rate, sustained = arrival_rates[n], tables[n, 1, min(phases - 1, 1)]
        if not arrival_rate:
            levels[n], speeds[n] = 1, tables[n, 0, 0]
        elif count <= arrival_rate / sustained / (1 - erlang.ROUNDING):
            speeds[n] = sustained
        else:
            distribution, delayed, decay, _, busy = stationary(
                arrival_rate, count, count, phases, tables[n], count - 1, recovery
            )
            for j in range(phases):
                delayed[j] += distribution[j, count]
            levels[n] = 1 - late_share(delayed, decay, within)
            speeds[n] = arrival_rate / busy


def period_rewards(system: StaffingLoop, scenarios: Scenarios) -> Floats:
    """A period's reward, [scenario, action], up to the last action that can be best in any."""
    columns = []
    best = np.full(len(scenarios.tables), -np.inf)
    for servers in range(system.min_servers, system.max_servers + 1):
        if (best >= -servers).all():  # from here on, wages alone cost more
            break
        columns.append(system.reward(servers, steady_reports(system, servers, scenarios)[0]))
        best = np.maximum(best, columns[-1])
    return np.column_stack(columns)


def sufficient_miss_costs(system: StaffingLoop, scenarios: Scenarios) -> Floats:
    """For each scenario, the `miss_cost` above which the best head count meets the target.

    It is NaN where no head count in the env's range meets it.
    """
    costs = np.full(len(scenarios.tables), np.nan)
    misses: list[Floats] = []
    for servers in range(system.min_servers, system.max_servers + 1):
        miss = system.miss(steady_reports(system, servers, scenarios)[0])
        first = np.isnan(costs) & (miss == 0)
        if first.any():
            saved = np.arange(len(misses), 0, -1)[:, None]
            earlier = np.reshape(misses, (-1, len(miss)))[:, first]
            costs[first] = (saved / earlier).max(axis=0, initial=0)
        if not np.isnan(costs).any():
            break
        misses.append(miss)
    return costs
