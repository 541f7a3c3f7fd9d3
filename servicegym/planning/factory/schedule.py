"""The cheapest roster for a day that repeats."""

import contextlib
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any, Literal

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.errors import NotConvergedError
from servicegym.common.sheets.source import Source, When
from servicegym.exact.factory.diagnosis import Price, conflict, highest_level, prices
from servicegym.exact.factory.model import Plan, RosterModel, cyclic_model, solve
from servicegym.exact.lp import LpResult, solve_lp
from servicegym.planning.factory.gaps import describe_gaps, unserved
from servicegym.systems.factory.description import Factory, load_factory
from servicegym.systems.factory.feasibility import (
    DECIMALS,
    Reach,
    check_level,
    feasibility_test,
    out_of_reach,
)
from servicegym.systems.factory.limits import Limit
from servicegym.systems.factory.plant import Plant, Starts, make_plant

TIME_LIMIT = 30.0
NOBODY = 1e-7
"""Fewer workers than this on a tour are the solver's rounding error."""

ABOUT_THE_LEVEL = (
    "The service level here is about work left overnight, not about how long anyone waits. "
    "To roster for a target on waiting times, use `servicegym staff --shifts`."
)


@dataclass(frozen=True, eq=False)
class Schedule:
    """A roster and the flow of work under it.

    Attributes:
        plant: The factory, with its tours, start times and demand.
        level: The service level that it reaches.
        cost: The wages of a day.
        bound: No roster costs less, or none of whole workers where those were asked for.
        lp_cost: The least cost with fractions of workers.
        min_inventory: The least work that can be left overnight, within the shifts and limits.
        max_level: The service level that this gives.
        plan: Of all flows that the roster allows, the one in which work waits least.
        staff: (periods, stations) The workers at each station.
        prices: The limits that bind in the LP.

    Examples:
        >>> day = sg.schedule(policy="r0b")
        >>> round(sum(row["cost"] for row in day.roster()) - day.cost)
        0
    """

    plant: Plant
    level: float
    cost: float
    bound: float
    lp_cost: float
    min_inventory: float
    max_level: float
    plan: Plan
    staff: Floats
    prices: list[Price]

    @property
    def gap(self) -> float:
        """The share of the cost that a better roster might still save."""
        return max(0.0, 1 - self.bound / self.cost) if self.cost else 0.0

    @property
    def work(self) -> Floats:
        """(periods, stations) The work at each station at the start of each period (Y)."""
        return self.plan.output + self.plan.waiting

    @property
    def overnight(self) -> float:
        """The work in the factory at the end of the day."""
        return float(self.work[-1].sum() - self.plan.output[-1] @ self.plant.exits)

    @property
    def notes(self) -> list[str]:
        """How the demand was read, and what the service level means."""
        return [*self.plant.notes, ABOUT_THE_LEVEL]

    def unserved(self) -> list[dict[str, Any]]:
        """A row for each period and station at which work arrives while no shift can be there."""
        return unserved(self.plant)

    def roster(self) -> list[dict[str, Any]]:
        """A row for each tour that has workers, in order of start."""
        plant, tours, rows = self.plant, self.plant.tours, []
        for i, tour in np.argwhere(self.plan.workers > 0):
            start, workers = int(plant.starts[i]), float(self.plan.workers[i, tour])
            rows.append(
                {
                    "period": start + 1,
                    "start": plant.clock(start),
                    "end": plant.clock(start + int(tours.length[tour])),
                    **tours.names[tour]._asdict(),
                    "workers": int(workers) if workers.is_integer() else workers,
                    "cost": workers * float(tours.cost[i, tour]),
                }
            )
        return rows

    def periods(self) -> list[dict[str, Any]]:
        """A row for each period at each station."""
        plant = self.plant
        columns = {
            "arrivals": plant.demand,
            "work": self.work,
            "output": self.plan.output,
            "staff": self.staff,
        }
        return [
            {
                "period": period + 1,
                "time": plant.clock(period),
                "station": name,
                **{column: float(values[period, j]) for column, values in columns.items()},
            }
            for period in range(plant.periods)
            for j, name in enumerate(plant.stations)
        ]


def schedule(
    factory: Factory | Mapping[str, Any] | str | PurePath | None = None,
    *,
    profile: str | None = None,
    demand: str | PurePath | None = None,
    columns: Mapping[str, str] | None = None,
    starts: Starts = None,
    policy: Literal["r0", "r0b", "r1", "r1b", "r2", "r2b", "r3", "r3b"] = "r3b",
    level: float | Literal["max"] = 0.99,
    integer: bool = False,
    time_limit: float = TIME_LIMIT,
    sheet: str | int | None = None,
    since: When = None,
    until: When = None,
) -> Schedule:
    """The cheapest roster that reaches a service level, or a ValueError that says why none does.

    Args:
        factory: A TOML file's path, or a dict of its shape. None is the paper's example.
        profile: The name of its demand profile; by default the first.
        demand: A CSV or .xlsx file of demand, in place of a profile. If it gives times, it may
            leave out those without demand.
        columns: That file's own header for a station, or for "time", "period" or "day".
        starts: The name of its set of start times (by default the first), or a list of clock
            times or of periods from 1.
        policy: r0, r1 (switching), r2 (part time) or r3 (both), with b for backlogging.
        level: The share of work to be finished by the end of the day (lambda), or "max".
        integer: Whether workers are whole.
        time_limit: With `integer`, the best roster found in this many seconds is taken.
        sheet: The sheet of `demand`, if it is a workbook.
        since: The first date of `demand` to read.
        until: The last.

    Returns:
        The roster, its cost, the flow of work and the price of each binding limit.

    Examples:
        >>> day = sg.schedule(policy="r0b")
        >>> day.cost >= day.bound > 0
        True
    """
    asked = check_level(level)
    if not 0 < time_limit < math.inf:
        raise ValueError(f"time_limit={time_limit!r}: must be a positive number of seconds")
    if demand is None and (sheet, since, until) != (None, None, None):
        raise ValueError("--sheet, --from and --to go with a table of demand; give --demand")
    described = load_factory(factory)
    table = None if demand is None else Source(Path(demand), sheet, since, until)
    plant = make_plant(
        described, profile=profile, demand=table, columns=columns, starts=starts, policy=policy
    )
    if gaps := describe_gaps(plant):
        warnings.warn(gaps, stacklevel=2)
    reach = _reach(plant, asked)
    level = reach.max_level if asked is None else asked
    model = cyclic_model(plant, level)
    relaxed = best = solve(model.program())
    if relaxed.status != "optimal":
        raise ValueError(conflict(model, level))
    workers = np.where(relaxed.x > NOBODY, relaxed.x, 0.0)[: model.hires]
    if integer:
        best = _whole_workers(model, relaxed, time_limit)
        workers = np.round(best.x[: model.hires])
    cost = float(workers @ model.wages[: model.hires])
    return Schedule(
        plant,
        level,
        cost,
        min(cost, max(relaxed.bound, best.bound)),
        relaxed.value,
        reach.min_inventory,
        reach.max_level,
        _promptest(model, workers, best.x),
        (model.staffing @ workers).reshape(plant.demand.shape),
        prices(model, level, relaxed),
    )


def _reach(plant: Plant, level: float | None) -> Reach:
    """The highest service level, or a ValueError if that is below `level` or there is none."""
    by_shifts = feasibility_test(plant, shifts=True)
    model = cyclic_model(plant, 0.0)
    reach = highest_level(model)
    if level is not None and level > by_shifts.max_level:
        reason = out_of_reach(plant, level, by_shifts)
        if reach is None or reach.max_level >= by_shifts.max_level:
            raise ValueError(reason)
    elif reach is None:
        raise ValueError(conflict(model, 0.0))
    elif level is None or level <= reach.max_level:
        return reach
    else:
        # Just past the rounded level the model is feasible, so blame a level that surely is not.
        surely = min(1.0, max(level, reach.max_level + 1.5 * 10**-DECIMALS))
        reason = conflict(cyclic_model(plant, surely), level)
    raise ValueError(
        f"{reason}. Within the other limits the highest level is {reach.max_level:.{DECIMALS}f}"
    )


def _whole_workers(model: RosterModel, relaxed: LpResult, time_limit: float) -> LpResult:
    program = replace(model.program(), integer=np.arange(len(model.wages)) < model.hires)
    # The bound hardly moves, so time is better spent on finding rosters than on branching.
    start = _rounded_up(model, relaxed.x)
    result = solve_lp(program, start=start, time_limit=time_limit, mip_heuristic_effort=0.5)
    if result.status == "infeasible":
        raise ValueError(
            "there is no roster of whole workers within these limits, though with fractions of "
            f"workers there is one at ${relaxed.value:,.2f}; add seats, or ease the limits on "
            "part-time and switching workers"
        )
    if not result.x.size:
        raise NotConvergedError(
            f"no roster of whole workers was found in {time_limit:g} seconds, though one may "
            "exist; allow more time, or add seats"
        )
    return result


def _rounded_up(model: RosterModel, x: Floats) -> Floats:
    """A first roster of whole workers. It is valid unless it needs more seats than there are."""
    x = np.concatenate([np.ceil(x[: model.hires] - NOBODY), x[model.hires :]])
    regular = np.flatnonzero(np.tile(model.plant.tours.regular, len(model.starts)))
    filler = regular[model.wages[regular].argmin()]
    for row in np.flatnonzero(np.isin(model.kind, (Limit.FULL_TIME, Limit.SWITCHING))):
        excess, relief = (model.limits @ x)[row], -model.limits[row, filler]
        if excess > NOBODY and relief > 0:
            x[filler] += math.ceil(excess / relief)
    return x


def _promptest(model: RosterModel, workers: Floats, x: Floats) -> Plan:
    """The flow with the least waiting under a roster. `x` holds a flow that is known to work."""
    free = np.zeros(len(model.wages) - model.hires)
    program = replace(
        model.program(),
        cost=model.delay,
        lower=np.concatenate([workers, free]),
        upper=np.concatenate([workers * (1 + 1e-9), free + np.inf]),
    )
    # An optimal roster has no slack, so the solver's tolerances can lose its flows.
    with contextlib.suppress(NotConvergedError):
        if (result := solve(program)).status == "optimal":
            x = result.x
    return model.plan(np.concatenate([workers, x[model.hires :]]))
