"""A factory with its demand, start times and policy chosen, as arrays. Periods count from 0."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from servicegym.common.arrays import Bools, Floats, Ints
from servicegym.common.checks import whole_number
from servicegym.common.errors import unknown
from servicegym.common.sheets import TablePath
from servicegym.common.text import fold
from servicegym.systems.factory.demand import Demand, read_demand
from servicegym.systems.factory.description import ROUNDING, Factory, problem_with_starts
from servicegym.systems.factory.tours import POLICIES, Tours, allowed_tours

Choice = TypeVar("Choice")

Starts = str | Sequence[int | str] | None
"""The name of a set of start times, or periods from 1 and clock times."""

_LISTED = re.compile(r"^[\d, ]+$|\d(?::\d| ?[ap]\.?m\b|h)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Plant:
    """What the LP and the env are both built from.

    Attributes:
        demand: (periods, stations) Units that arrive at the start of each period (b).
        routing: (stations, stations) The share of a station's output that goes to each, with
            rework on the diagonal (P*).
        exits: (stations,) The share that leaves the factory.
        buffer: (periods, stations) The most work that may be there; infinite if unlimited.
        seats: (periods, stations) The most workers, likewise.
        due: (periods,) The units that must be finished by the end of each period.
        covered: (periods, stations) Whether some allowed tour works there then.
        notes: What a user should know of how the demand was read.
    """

    factory: Factory
    policy: str
    starts: Ints
    tours: Tours
    demand: Floats
    routing: Floats
    exits: Floats
    buffer: Floats
    seats: Floats
    due: Floats
    covered: Bools
    notes: tuple[str, ...] = ()

    @property
    def periods(self) -> int:
        return self.factory.periods

    @property
    def stations(self) -> list[str]:
        return list(self.factory.stations)

    @property
    def daily_work(self) -> float:
        return float(self.demand.sum())

    @property
    def must_clear(self) -> Bools:
        """Where and when a station may leave no work waiting."""
        return self.covered & (not POLICIES[self.policy].backlogging)

    def allowance(self, level: float) -> float:
        """The work that may be in the factory at the end of a day (eq 10)."""
        return (1 - level) / level * self.daily_work if level else np.inf

    def clock(self, period: int) -> str:
        """The time at which a period starts, with the day where the cycle is longer than one."""
        return self.factory.clock.label(period)


def make_plant(
    factory: Factory,
    *,
    profile: str | None = None,
    demand: TablePath | None = None,
    columns: Mapping[str, str] | None = None,
    starts: Starts = None,
    policy: str = "r3b",
) -> Plant:
    """`profile` and `starts` default to the factory's first. `demand` is the path of a table."""
    policy = _choose("policy", policy, {name: name for name in POLICIES})
    start_periods = _start_periods(factory, starts)
    tours = allowed_tours(factory, policy, start_periods)
    arrivals, notes = _arrivals(factory, profile, demand, columns)
    routing = _routing(factory)
    exits = (1 - routing.sum(axis=1)).clip(min=0)
    due = np.zeros(factory.periods)
    for deadline in factory.limits.deadlines:
        due[deadline.period - 1] = max(due[deadline.period - 1], deadline.share * arrivals.sum())
    covered = np.zeros(arrivals.shape, dtype=bool)
    tour, offset = np.nonzero(tours.output)
    covered[(start_periods[:, None] + offset) % factory.periods, tours.station[tour, offset]] = True
    for j, name in enumerate(factory.stations):
        if not covered[:, j].any():
            raise ValueError(
                f"stations.{name}: no tour of policy {policy} does any work there, "
                "because rules.edge_productivity is 0 and the shifts are all edge"
            )
    return Plant(
        factory,
        policy,
        start_periods,
        tours,
        arrivals,
        routing,
        exits,
        _by_period(factory, "buffer"),
        _by_period(factory, "seats"),
        due,
        covered,
        notes,
    )


def _choose(kind: str, name: str | None, choices: Mapping[str, Choice]) -> Choice:
    if name is None:
        return next(iter(choices.values()))
    if name in choices:
        return choices[name]
    matches = [value for key, value in choices.items() if fold(key) == fold(str(name))]
    if len(matches) != 1:
        raise ValueError(unknown(kind, name, choices))
    return matches[0]


def _start_periods(factory: Factory, starts: Starts) -> Ints:
    named = isinstance(starts, str) and fold(starts) in map(fold, factory.starts)
    if isinstance(starts, str) and not named and _LISTED.search(starts):
        starts = [each.strip() for each in starts.split(",") if each.strip()]
    if starts is None or isinstance(starts, str):
        periods = _choose("set of starts", starts, factory.starts)
    else:
        try:
            periods = factory.clock.starting(list(starts))
        except ValueError as error:
            raise ValueError(f"starts: {error}") from None
        periods = [int(p) if isinstance(p, str) and p.isdecimal() else p for p in periods]
        periods = [whole_number("starts", start, 1, factory.periods) for start in periods]
        if problem := problem_with_starts(periods, factory.periods):
            raise ValueError(f"starts={periods}: {problem}")
    return np.sort(np.array(periods, dtype=np.int64)) - 1


def _arrivals(
    factory: Factory,
    profile: str | None,
    demand: TablePath | None,
    columns: Mapping[str, str] | None,
) -> Demand:
    notes: tuple[str, ...] = ()
    if demand is not None:
        if profile is not None:
            raise ValueError(f"profile={profile!r} and demand={str(demand)!r}: give only one")
        source, (units, notes) = str(demand), read_demand(demand, factory, columns)
    elif columns:
        raise ValueError("columns name those of a table of demand, and none is given")
    elif factory.profiles:
        source = f"profiles.{profile or next(iter(factory.profiles))}"
        chosen, nothing = _choose("profile", profile, factory.profiles), [0.0] * factory.periods
        units = np.array([chosen.get(name, nothing) for name in factory.stations]).T.copy()
    else:
        raise ValueError("the factory has no [profiles]; add one, or give a table of demand")
    if not units.any():
        raise ValueError(f"{source}: no work arrives in any period, so there is nothing to plan")
    return Demand(units, notes)


def _routing(factory: Factory) -> Floats:
    index = {name: j for j, name in enumerate(factory.stations)}
    routing = np.zeros((len(index), len(index)))
    for i, station in enumerate(factory.stations.values()):
        total = sum(station.next.values())
        onward = (1 - station.rework) / (total if total > 1 - ROUNDING else 1)
        routing[i, i] = station.rework
        for name, share in station.next.items():
            routing[i, index[name]] += onward * share
    return routing


def _by_period(factory: Factory, key: str) -> Floats:
    limits = np.empty((factory.periods, len(factory.stations)))
    for j, station in enumerate(factory.stations.values()):
        limits[:, j] = getattr(station, key) or getattr(factory.limits, key) or np.inf
    return limits
