"""One period of the factory, compiled, for any number of copies.

A copy's state is one row of float64, laid out as the env's observation is.
"""

import math
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.jit import jit
from servicegym.common.streams import uniform
from servicegym.systems.factory.episode import HOLD_POWER, FactoryEpisode
from servicegym.systems.factory.limits import Limit

# The state begins with these. After each station's work come the start flags, capacity and staff.
DAY, PERIOD, WORKERS, FULL_TIME, SWITCHING, FINISHED, WORK = range(7)
# A step's ledger holds the excess over each `Limit`, and then these.
WAGES, PENALTY, HIRED, OVERNIGHT, LEDGER = range(len(Limit), len(Limit) + 5)
MOST_DEVIATIONS = 5.0
"""The normal draw behind the noise is cut here, so that observations are bounded."""


class FactoryArrays(NamedTuple):
    """A `FactoryEpisode` in the form that compiled code takes. The `_at` fields index the state."""

    demand: Floats
    routing: Floats
    exits: Floats
    buffer: Floats
    seats: Floats
    must_clear: Bools
    due: Floats
    start_number: Ints
    tour_cost: Floats  # (starts, tours)
    tour_full_time: Bools
    tour_switching: Bools
    tour_station: Ints
    tour_output: Floats
    steepness: Floats
    penalties: Floats
    most_on_tour: float
    most_at_once: float
    allowance: float
    min_full_time: float
    max_switching: float
    spread: float
    days: int
    flags_at: int
    capacity_at: int
    staff_at: int
    size: int


def make_tables(task: FactoryEpisode) -> FactoryArrays:
    plant, tours, limits = task.plant, task.plant.tours, task.plant.factory.limits
    start_number = np.full(plant.periods, -1, dtype=np.int64)
    start_number[plant.starts] = np.arange(len(plant.starts))
    ahead = tours.longest * len(plant.stations)
    capacity_at = WORK + len(plant.stations) + len(plant.starts)
    return FactoryArrays(
        demand=plant.demand,
        routing=plant.routing,
        exits=plant.exits,
        buffer=plant.buffer,
        seats=plant.seats,
        must_clear=plant.must_clear,
        due=plant.due,
        start_number=start_number,
        tour_cost=tours.cost,
        tour_full_time=tours.full_time,
        tour_switching=tours.switching,
        tour_station=tours.station,
        tour_output=tours.output,
        steepness=task.scale.steepness,
        penalties=task.penalties,
        most_on_tour=task.scale.most_on_tour,
        most_at_once=task.scale.most_at_once,
        allowance=plant.allowance(task.level),
        min_full_time=float(limits.min_full_time),
        max_switching=float(limits.max_switching),
        spread=math.sqrt(math.log1p(task.demand_noise**2)),
        days=task.days,
        flags_at=WORK + len(plant.stations),
        capacity_at=capacity_at,
        staff_at=capacity_at + ahead,
        size=capacity_at + ahead * (2 if np.isfinite(plant.seats).any() else 1),
    )


def highest_state(tables: FactoryArrays) -> Floats:
    """A bound on each entry of the state."""
    work = tables.days * tables.demand.sum() * math.exp(MOST_DEVIATIONS * tables.spread)
    heads = tables.most_at_once * (tables.capacity_at - tables.flags_at)
    high = np.full(tables.size, 1.001 * heads)
    high[[DAY, PERIOD]] = tables.days, len(tables.demand)
    high[FINISHED : tables.flags_at] = 1.001 * work
    high[tables.flags_at : tables.capacity_at] = 1
    high[tables.capacity_at : tables.staff_at] *= tables.tour_output.max()
    return high


@jit(inline=True)
def _arrivals(mean: float, spread: float, streams: Array, i: int) -> float:
    """Lognormal with this mean. The draws do not depend on the actions."""
    if spread == 0 or mean == 0:
        return mean
    radius = math.sqrt(-2 * math.log(1 - uniform(streams, i)))
    normal = radius * math.cos(2 * math.pi * uniform(streams, i))
    normal = min(max(normal, -MOST_DEVIATIONS), MOST_DEVIATIONS)
    return mean * math.exp(spread * normal - spread**2 / 2)


@jit
def arrivals_in_hindsight(tables: FactoryArrays, streams: Array) -> Floats:
    """The arrivals, (steps, stations), of the episode that starts from `streams[0]`."""
    periods, stations = tables.demand.shape
    units = np.empty((tables.days * periods, stations))
    for step in range(len(units)):
        for j in range(stations):
            units[step, j] = _arrivals(tables.demand[step % periods, j], tables.spread, streams, 0)
    return units


@jit
def _open_period(tables: FactoryArrays, state: Floats, streams: Array, i: int) -> None:
    period = int(state[PERIOD])
    for j in range(len(tables.exits)):
        state[WORK + j] += _arrivals(tables.demand[period, j], tables.spread, streams, i)
    if tables.start_number[period] >= 0:
        state[tables.flags_at + tables.start_number[period]] = 1


@jit
def restart(tables: FactoryArrays, states: Floats, streams: Array, which: Bools) -> None:
    """Empty the factories marked, and let the first period's work arrive."""
    for i in range(len(states)):
        if which[i]:
            states[i] = 0
            _open_period(tables, states[i], streams, i)


@jit
def _hire(tables: FactoryArrays, state: Floats, action: Floats, ledger: Floats) -> None:
    stations, u = len(tables.exits), (action[: len(tables.tour_station)] + 1) / 2
    start = tables.start_number[int(state[PERIOD])]
    workers = tables.most_on_tour * np.sqrt(u) / (1 + tables.steepness * (1 - u))
    workers *= tables.most_at_once / max(workers.sum(), tables.most_at_once)
    for tour, count in enumerate(workers):
        ledger[WAGES] += count * tables.tour_cost[start, tour]
        ledger[HIRED] += count
        state[FULL_TIME] += count * tables.tour_full_time[tour]
        state[SWITCHING] += count * tables.tour_switching[tour]
        for offset in range(tables.tour_station.shape[1]):
            if tables.tour_station[tour, offset] >= 0:
                cell = offset * stations + tables.tour_station[tour, offset]
                state[tables.capacity_at + cell] += count * tables.tour_output[tour, offset]
                if tables.size > tables.staff_at:
                    state[tables.staff_at + cell] += count
    state[WORKERS] += ledger[HIRED]
    if state[tables.capacity_at - 1]:  # the day's last start settles its mix of workers
        short = tables.min_full_time * state[WORKERS] - state[FULL_TIME]
        ledger[Limit.FULL_TIME.value] = max(short, 0.0)
        extra = state[SWITCHING] - tables.max_switching * state[WORKERS]
        ledger[Limit.SWITCHING.value] = max(extra, 0.0)


@jit
def _process(
    tables: FactoryArrays, state: Floats, holds: Floats, ledger: Floats, output: Floats
) -> None:
    period, stations = int(state[PERIOD]), len(tables.exits)
    for j in range(stations):
        work = state[WORK + j]
        released = work * (1 - max(holds[j], 0.0) ** HOLD_POWER)
        output[j] = min(released, state[tables.capacity_at + j])
        state[WORK + j] = work - output[j]
        ledger[Limit.BUFFER.value] += max(work - tables.buffer[period, j], 0.0)
        ledger[Limit.BACKLOG.value] += (work - output[j]) * tables.must_clear[period, j]
        if tables.size > tables.staff_at:
            standing = state[tables.staff_at + j] - tables.seats[period, j]
            ledger[Limit.SEATS.value] += max(standing, 0.0)
    finished = 0.0
    for j in range(stations):
        finished += output[j] * tables.exits[j]
        for k in range(stations):
            state[WORK + k] += output[j] * tables.routing[j, k]
    if period < len(tables.demand) - 1:
        state[FINISHED] += finished
        ledger[Limit.DEADLINE.value] = max(tables.due[period] - state[FINISHED], 0.0)
    else:
        state[FINISHED] = finished  # counts towards tomorrow (eq 7)
        ledger[OVERNIGHT] = state[WORK : tables.flags_at].sum()
        ledger[Limit.LEVEL.value] = max(ledger[OVERNIGHT] - tables.allowance, 0.0)


@jit
def _close_period(tables: FactoryArrays, state: Floats) -> None:
    stations = len(tables.exits)
    for cell in range(tables.capacity_at, tables.size - stations):
        state[cell] = state[cell + stations]
    state[tables.staff_at - stations : tables.staff_at] = 0
    state[tables.size - stations :] = 0
    state[tables.flags_at : tables.capacity_at] = 0
    state[PERIOD] += 1
    if state[PERIOD] == len(tables.demand):
        state[DAY] += 1
        state[PERIOD:FINISHED] = 0


@jit
def advance(
    tables: FactoryArrays, states: Floats, actions: Floats, streams: Array, which: Bools
) -> Floats:
    """Run one period in the factories marked, and return their ledgers, (copies, LEDGER)."""
    ledgers, output = np.zeros((len(states), LEDGER)), np.empty(len(tables.exits))
    for i in range(len(states)):
        if not which[i]:
            continue
        state, ledger = states[i], ledgers[i]
        if tables.start_number[int(state[PERIOD])] >= 0:
            _hire(tables, state, actions[i], ledger)
        _process(tables, state, actions[i, len(tables.tour_station) :], ledger, output)
        for kind, penalty in enumerate(tables.penalties):
            ledger[PENALTY] += penalty * ledger[kind]
        _close_period(tables, state)
        if state[DAY] < tables.days:
            _open_period(tables, state, streams, i)
    return ledgers
