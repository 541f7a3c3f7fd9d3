"""A linear score for the clinic: a free server calls the customer with the highest, if above 0."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from servicegym.baselines.learned.base import Arrays, LearnedPolicy
from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.jit import jit
from servicegym.envs.base import ServiceEnv
from servicegym.envs.clinic import ClinicEnv
from servicegym.systems.clinic import view
from servicegym.systems.clinic.description import Clinic
from servicegym.systems.clinic.events import answer, begin, holds, seen
from servicegym.systems.clinic.floor import NONE, Day, Floor, new_floor

FEATURES = (
    "bias",
    "wait",
    "wait_past_60%",
    "wait_past_75%",
    "wait_past_90%",
    "red",
    "total_wait",
    "time_in_clinic",
    "work_left",
    "lateness",
    "last_visit",
    "next_delay",
    "next_stations",
    "free_elsewhere",
    "red_if_passed",
    "longest_delay",
    "busier_station",
    "next_backlog",
    "next_backlog_past_half",
    "backlog_elsewhere",
    "feeds_idle",
)
"""What is known of a candidate, each scaled to about ±1. `describe` defines them. Each has a
weight that all stations share, and one for each station."""

FLOOR_FEATURES = ("clock", "queue", "nearly_red")
"""These and each station's delay are the same for all candidates, so they only decide on a pass."""

_WIDTH = len(FEATURES)
_SHARES = 720_720  # of a customer. Whole numbers add up alike in any order.


class ScoreWeights(NamedTuple):
    """The weights, for compiled code."""

    own: Floats  # (stations, features): by the station that asks
    needs: Floats  # (stations,): for having yet to visit each
    floor: Floats  # (floor features + stations,)
    overdue: float  # the minutes of waiting from which a customer is called, whatever the scores

    @classmethod
    def of(cls, weights: Floats, stations: int, overdue: float | Array) -> "ScoreWeights":
        """From a vector of the shared weights, those by station, `needs` and `floor`.

        Any leading axes are kept.
        """
        if weights.shape[-1:] != (cls.size(stations),):
            raise ValueError(f"a clinic of {stations} stations takes {cls.size(stations)} weights")
        ends = np.cumsum([_WIDTH, stations * _WIDTH, stations])
        shared, own, needs, floor = np.split(weights.astype(float), ends, axis=-1)
        own = shared[..., None, :] + own.reshape(*own.shape[:-1], stations, _WIDTH)
        return cls(own, needs.copy(), floor.copy(), float(overdue))

    @staticmethod
    def size(stations: int) -> int:
        return (1 + stations) * _WIDTH + 2 * stations + len(FLOOR_FEATURES)


def longest_wait_weights(stations: int) -> Floats:
    """The weights that call the longest current wait and never pass, as `lcw` does."""
    weights = np.zeros(ScoreWeights.size(stations))
    weights[:2] = 1
    return weights


def scratch_for(floor: Floor) -> tuple[Array, Floats]:
    """Room for the day's and the stations' part of an observation, and for `FEATURES` followed by
    each station's backlog."""
    head = view.ObservationLayout(len(floor.stations), 0).first_customer
    return np.zeros(head, np.float32), np.zeros(_WIDTH + len(floor.stations))


class LinearScore(LearnedPolicy):
    """A policy for the full clinic. It carries its clinic's description, as JSON."""

    kind, for_one_family = "clinic", True

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        super().__init__(arrays)
        self.clinic = Clinic.model_validate_json(str(arrays["clinic"]))
        self._layout = view.ObservationLayout(len(self.clinic.stations), self.clinic.arrivals.most)
        self.score = ScoreWeights.of(
            arrays["weights"].ravel(), self._layout.stations, arrays["overdue"]
        )
        self.shape = (self._layout.size,)

    @classmethod
    def of(cls, clinic: Clinic, weights: Floats, overdue: float) -> "LinearScore":
        arrays: Arrays = {"clinic": np.array(clinic.model_dump_json()), "weights": weights}
        return cls(arrays | {"overdue": np.array(overdue, dtype=float)})

    @property
    def compiled(self) -> "LinearScore":
        return self

    def misfit(self, env: ServiceEnv) -> str | None:
        if not isinstance(env, ClinicEnv):
            return "it is another system"
        return None if env.system.names == self.clinic.names else "the stations differ"

    def bound_to(self, env: ServiceEnv, stochastic: bool) -> "LinearScore":
        if reason := self.misfit(env):
            raise ValueError(f"this policy was learned for another clinic: {reason}")
        bound = LinearScore.of(env.system, self.arrays["weights"], self.score.overdue)
        bound.parameters = self.parameters
        return bound

    def act(
        self, observations: Array, masks: Bools | None, generator: np.random.Generator
    ) -> Array:
        floor, actions = (
            new_floor(self.clinic, self._layout.places),
            np.zeros(len(observations), int),
        )
        rows = np.ascontiguousarray(observations, dtype=np.float32)
        if rows.shape[1:] != self.shape or not _act(
            floor, self.score, rows, scratch_for(floor)[1], actions
        ):
            raise ValueError(
                "this policy needs an observation of its own clinic, as the env gives it"
            )
        return actions

    def play(self, days: Iterable[Day]) -> Iterator[Floor]:
        """Run each day to its end in compiled code."""
        for day in days:
            rounds = max(day.minutes.shape[-1] // self._layout.stations, 1)
            floor = new_floor(self.clinic, len(day.arrivals), rounds)
            day.fitting(floor)
            play_day(floor, self.score, day.arrivals, day.minutes, *scratch_for(floor))
            yield floor


@jit(refcount=False)
def play_day(
    floor: Floor,
    score: ScoreWeights,
    arrivals: Floats,
    minutes: Floats,
    head: Array,
    features: Floats,
) -> int:
    """Run a whole day, and return the number of decisions."""
    begin(floor, arrivals, minutes)
    steps = 0
    while floor.day[0].asking != NONE:
        look(floor, head)
        answer(floor, choose(floor, score, head, features), np.inf)
        steps += 1
    return steps


@jit(refcount=False)
def look(floor: Floor, head: Array) -> None:
    """Write the clock and the stations' rows of the observation."""
    for k in range(len(head)):
        head[k] = 0
    head[view.MINUTE] = seen(floor.day[0].now)
    view._observe_stations(floor, head)


@jit(refcount=False)
def _act(
    floor: Floor, score: ScoreWeights, observations: Array, features: Floats, actions: Ints
) -> bool:
    for n in range(len(observations)):
        if not view.restore(floor, observations[n]):
            return False
        _restore_visits(floor, observations[n])
        called = NONE
        if floor.day[0].asking != NONE:
            called = choose(floor, score, observations[n], features)
        actions[n] = len(floor.customers) if called == NONE else called
    return True


@jit(refcount=False)
def _restore_visits(floor: Floor, observation: Array) -> None:
    """Add those who are in service, whom `view.restore` leaves out."""
    day, stations = floor.day[0], len(floor.stations)
    day.serving = 0
    for i in range(len(floor.customers)):
        customer, row = floor.customers[i], view._customer_row(floor, i)
        if 1 <= observation[row + view.STATION] <= stations:
            customer.station = int(observation[row + view.STATION]) - 1
            for j in range(stations):
                customer.needs |= (observation[row + view.NEEDS + j] > 0) << j
            floor.serving[day.serving] = i
            day.serving += 1


@jit(refcount=False)
def forecast(floor: Floor, head: Array, features: Floats) -> None:
    """Write each station's backlog: the minutes that its servers need for those who are heading
    there, from a queue or from another visit. Whoever has several stations to go to is shared."""
    day, stations = floor.day[0], len(floor.stations)
    for j in range(stations):
        features[_WIDTH + j] = 0
    for k in range(day.waiting + day.serving):
        if k < day.waiting:
            options = floor.customers[floor.line[k]].eligible
        else:
            customer = floor.customers[floor.serving[k - day.waiting]]
            options = _next_stations(floor, customer.needs & ~(1 << customer.station))
        count = 0
        for j in range(stations):
            count += (options >> j) & 1
        share = _SHARES // max(count, 1)
        for j in range(stations):
            features[_WIDTH + j] += share * ((options >> j) & 1)
    for j in range(stations):
        station = floor.stations[j]
        ahead = features[_WIDTH + j] / _SHARES + 1 - max(station.free, 0)
        closed = 0.0 if station.open else _station(head, j, view.OPENS_IN)
        features[_WIDTH + j] = closed + ahead * station.mean / (station.open or station.servers)


@jit(refcount=False)
def _next_stations(floor: Floor, needs: int) -> int:
    found = 0
    for j in range(len(floor.stations)):
        found |= (needs & floor.stations[j].after == 0) << j
    return found & needs


@jit(refcount=False)
def choose(floor: Floor, score: ScoreWeights, head: Array, features: Floats) -> int:
    """The customer whom the asking station calls, or NONE."""
    day, stations = floor.day[0], len(floor.stations)
    red, stay = scales(floor)
    forecast(floor, head, features)
    best, highest, nearly_red = NONE, -np.inf, 0
    for k in range(day.waiting):
        i = floor.line[k]
        customer = floor.customers[i]
        wait = seen(day.now - customer.since) / red
        nearly_red += 0.75 <= wait <= 1
        if not holds(customer.eligible, day.asking):
            continue
        if seen(day.now - customer.since) >= score.overdue:  # the line is in order of waiting
            return int(i)
        describe(floor, head, i, red, stay, features)
        total = 0.0
        for f in range(_WIDTH):
            total += score.own[day.asking, f] * features[f]
        for j in range(stations):
            total += score.needs[j] * ((customer.needs >> j) & 1)
        if total > highest:
            best, highest = i, total
    highest += score.floor[0] * min(head[view.MINUTE] / stay - 1, 2.0)
    highest += score.floor[1] * min(_station(head, day.asking, view.QUEUE) / 4, 2.0)
    highest += score.floor[2] * min(nearly_red / 2, 2.0)
    for j in range(stations):
        highest += score.floor[3 + j] * min(_station(head, j, view.DELAY) / red, 2.0)
    return int(best) if highest > 0 else NONE


@jit(refcount=False)
def scales(floor: Floor) -> tuple[float, float]:
    """The minutes in which waits are measured, and those for stays: a visit to every station."""
    stay = 0.0
    for j in range(len(floor.stations)):
        stay += floor.stations[j].mean
    return max(floor.day[0].red_limit, 0.01 * stay), stay


@jit(refcount=False)
def describe(floor: Floor, head: Array, i: int, red: float, stay: float, features: Floats) -> None:
    """Write the `FEATURES` of customer i, as the asking station's candidate, after `forecast`."""
    day, customer = floor.day[0], floor.customers[i]
    later, elapsed = customer.needs & ~(1 << day.asking), day.now - customer.since
    wait, in_clinic = seen(elapsed) / red, seen(day.now - customer.arrival)
    next_delay = other_delay = next_backlog = other_backlog = np.inf
    longest_delay = most_work = feeds = 0.0
    visit = floor.stations[day.asking].mean
    next_stations = free = 0
    for j in range(len(floor.stations)):
        if holds(later, j):
            delay = _station(head, j, view.DELAY) / red
            longest_delay, most_work = max(longest_delay, delay), max(most_work, _work(floor, j))
            if later & floor.stations[j].after == 0:
                next_stations, next_delay = next_stations + 1, min(next_delay, delay)
                backlog = features[_WIDTH + j] - visit
                next_backlog = min(next_backlog, backlog / red)
                feeds = max(feeds, _work(floor, j) / stay * (backlog < 0))
            if holds(customer.eligible, j):
                free += floor.stations[j].free > 0
                other_delay = min(other_delay, delay)
                other_backlog = min(other_backlog, features[_WIDTH + j] / red)
    features[0], features[1] = 1.0, wait
    features[2], features[3], features[4] = 0.6 <= wait <= 1, 0.75 <= wait <= 1, 0.9 <= wait <= 1
    features[5] = wait > 1
    features[6] = min(seen(customer.waited + elapsed) / (2 * red), 3.0)
    features[7] = min(2 * in_clinic / stay - 1, 3.0)
    features[8] = 2 * customer.work / stay - 1
    lateness = (in_clinic + customer.work - day.target) / (0.25 * stay)
    features[9] = min(max(lateness, -1.0), 1.0)
    features[10] = later == 0
    features[11] = min(next_delay, 2.0) if later else 0.0
    features[12] = min(next_stations / 3, 2.0)
    features[13] = min(free / 2, 1.5)
    features[14] = wait + other_delay > 1
    features[15] = min(longest_delay, 3.0) / 2
    features[16] = min(max(2 * (most_work - _work(floor, day.asking)) / stay, -1.5), 1.5)
    features[17] = min(max(next_backlog, -1.0), 2.0) if later else -1.0
    features[18] = max(features[17] - 0.5, 0.0)
    features[19] = min(max(other_backlog, 0.0), 2.0) - 1
    features[20] = min(feeds, 2.0)


@jit(refcount=False)
def _station(head: Array, j: int, column: int) -> float:
    return float(head[view.DAY_WIDTH + j * view.STATION_WIDTH + column])


@jit(refcount=False)
def _work(floor: Floor, j: int) -> float:
    """The minutes that each of a station's servers has yet to work today."""
    station = floor.stations[j]
    return float(station.remaining * station.mean / station.servers)
