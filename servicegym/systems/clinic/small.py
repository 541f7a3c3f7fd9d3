"""A slotted clinic, small enough to solve exactly."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from math import comb, floor, perm
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.errors import TooLargeError
from servicegym.common.parameters import NonNegative, Positive, PositiveCount
from servicegym.systems.finite import FiniteSystem, Transition

MAX_CUSTOMERS = 6
MAX_STATIONS = 4
MAX_PATIENCE = 8
"""The most slots that a wait may last before it is a red face."""

NOBODY = -1
"""The value of `asking` in a slot in which no station has anyone to call."""

AWAY, WAITING = -2, -1
"""A customer's place before arriving or after leaving, and in the waiting room."""


class Room(NamedTuple):
    """Many states, along the last axis."""

    asking: Ints  # (states,)
    place: Ints  # (customers, states): AWAY, WAITING or a station
    wait: Ints  # (customers, states), in slots
    needs: Bools  # (stations, customers, states)

    def eligible(self) -> Bools:
        """(stations, customers, states): who could start where, were the server free."""
        ready = self.needs & (self.place == WAITING)
        ready[1:] &= ~self.needs[0]
        return ready

    def candidates(self) -> Bools:
        """(customers, states): whom the asking station could call."""
        return np.asarray((self.eligible() & self.is_at(self.asking)[:, None]).any(axis=0))

    def is_at(self, places: Ints) -> Bools:
        """`places` with a first axis that says, for each station, whether it is the one named."""
        return np.equal.outer(np.arange(len(self.needs), dtype=np.int8), places)

    def columns(self) -> list[Array]:
        """The state variables, in order."""
        each = zip(self.place, self.wait, *self.needs, strict=True)
        return [self.asking, *itertools.chain.from_iterable(each)]


class SmallClinic(FiniteSystem):
    """Customers who each visit station 0, then the other stations in any order.

    Every station has one server. In each slot, the free stations that have someone to call are
    asked in falling order of remaining workload. Then the slot passes: each visit ends with
    probability slot_minutes / its mean, and the next customer arrives with `arrival_chance`.
    """

    customers: Annotated[PositiveCount, Field(ge=2)] = 4
    mean_minutes: Annotated[tuple[Positive, ...], Field(min_length=2)] = (18.0, 30.0, 25.0)
    slot_minutes: Positive = 15.0
    arrival_chance: Annotated[Positive, Field(ge=0.01, le=1)] = 0.7
    red_face_minutes: NonNegative = 20.0
    time_weight: Positive = 1.0
    red_face_weight: NonNegative = 3.0
    idling: bool = True

    vectorized: ClassVar[bool] = True
    episodic: ClassVar[bool] = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, size, most in (
            ("customers", self.customers, MAX_CUSTOMERS),
            ("stations (mean_minutes)", self.stations, MAX_STATIONS),
            ("red_face_minutes / slot_minutes", self.patience, MAX_PATIENCE),
        ):
            if size > most:
                raise TooLargeError(
                    f"{name} is {size:,}: the small clinic takes at most {most}; use Clinic-v0"
                )
        if not all(1 <= mean / self.slot_minutes <= 100 for mean in self.mean_minutes):
            raise ValueError(
                f"mean_minutes={list(self.mean_minutes)}: each must be from 1 to 100 times "
                f"slot_minutes={self.slot_minutes:g}"
            )
        return self

    @property
    def actions(self) -> Sequence[str]:  # type: ignore[override]
        return [*(f"call customer {i}" for i in range(self.customers)), "pass"]

    @property
    def stations(self) -> int:
        return len(self.mean_minutes)

    @property
    def patience(self) -> int:
        """The longest wait, in slots, that is not a red face."""
        return floor(min(self.red_face_minutes / self.slot_minutes, 1e12) + 1e-9)

    def variables(self) -> Mapping[str, tuple[int, int]]:
        variables = {"asking": (NOBODY, self.stations - 1)}
        for i in range(self.customers):
            variables[f"place_{i}"] = (AWAY, self.stations - 1)
            variables[f"wait_{i}"] = (0, self.patience + 1)
            variables |= {f"needs_{i}_{j}": (0, 1) for j in range(self.stations)}
        return variables

    def size(self) -> int:
        sets = 2 ** (self.stations - 1)
        idle = sets * (self.patience + 2) + 2  # waiting, yet to come or gone
        total = 0
        for serving in range(min(self.stations, self.customers) + 1):
            ways = comb(self.stations, serving) * (sets // 2) ** serving
            ways *= perm(self.customers, serving)
            total += ways * idle ** (self.customers - serving) * max(self.stations - serving, 1)
        return total

    def start(self) -> Sequence[int]:
        needs = [1] * self.stations
        return [0, WAITING, 0, *needs, *[AWAY, 0, *needs] * (self.customers - 1)]

    def room(self, variables: Any) -> Room:
        """The states whose variables are given in order, each as an array over the states."""
        table = np.array(variables, dtype=np.int8, order="C")
        rows = table[1:].reshape(self.customers, 2 + self.stations, -1).swapaxes(0, 1)
        return Room(table[0], rows[0], rows[1], rows[2:] > 0)

    def terminal(self, state: Any) -> Bools:
        return np.asarray(~self.room(state).needs.any(axis=(0, 1)))

    def allowed(self, state: Any, action: int) -> Bools:
        room = self.room(state)
        candidates = room.candidates()
        if action < self.customers:
            return np.asarray(candidates[action])
        urgent = candidates & (room.wait > self.patience) if self.idling else candidates
        return np.asarray(~urgent.any(axis=0))

    def substitute(self, state: Any, action: int) -> Ints:
        room = self.room(state)
        longest = np.where(room.candidates(), room.wait, -1).argmax(axis=0)
        return np.where(room.asking == NOBODY, self.customers, longest)

    def reward(self, state: Any, action: int) -> Floats:
        figures = self.metrics(state, action)
        return np.asarray(
            -self.time_weight * figures["system_time"] / 60
            - self.red_face_weight * figures["red_faces"] / self.customers
        )

    def metrics(self, state: Any, action: int) -> Mapping[str, Floats]:
        room = self._answer(self.room(state), action)
        elapses = 1.0 * (room.asking == NOBODY)
        waiting = room.place == WAITING
        each = elapses * self.slot_minutes / self.customers
        return {
            "system_time": each * (room.place != AWAY).sum(axis=0),
            "total_wait": each * waiting.sum(axis=0),
            "red_faces": elapses * (waiting & (room.wait == self.patience)).sum(axis=0),
        }

    def transitions(self, state: Any, action: int) -> Iterator[Transition]:
        room = self._answer(self.room(state), action)
        elapses = room.asking == NOBODY
        yield 1.0 * ~elapses, room.columns()

        served = room.is_at(room.place)
        to_come = (room.place == AWAY) & room.needs[0]
        next_to_come = to_come & (to_come.cumsum(axis=0) == 1)
        ending = served.any(axis=1) * self.slot_minutes / np.array(self.mean_minutes)[:, None]
        chances = np.vstack([ending, to_come.any(axis=0) * self.arrival_chance])
        wait = (room.place == WAITING) * np.minimum(room.wait + 1, self.patience + 1)
        for outcome in itertools.product((False, True), repeat=self.stations + 1):
            happens = np.array(outcome)[:, None]
            chance = elapses * np.where(happens, chances, 1 - chances).prod(axis=0)
            if chance.any():
                ended = served & happens[:-1, None]
                needs = room.needs & ~ended
                moves = ended.any(axis=0) | (next_to_come & happens[-1])
                place = np.where(moves, np.where(needs.any(axis=0), WAITING, AWAY), room.place)
                after = Room(room.asking, place.astype(np.int8), wait, needs)
                yield chance, after._replace(asking=self._next_to_ask(after)).columns()

    def _answer(self, room: Room, action: int) -> Room:
        """The state just after the asking station has called a customer or passed."""
        if action < self.customers:
            room.place[action], room.wait[action] = room.asking, 0
        return room._replace(asking=np.where(room.asking < 0, NOBODY, self._next_to_ask(room)))

    def _next_to_ask(self, room: Room) -> Ints:
        """The next station in turn after the one that is asking, or the first if none is."""
        workload = room.needs.sum(axis=1, dtype=np.int8) * np.array(self.mean_minutes)[:, None]
        workload *= 1 - 1e-12 * np.arange(self.stations)[:, None]  # ties go to the first
        asked = np.where(room.is_at(room.asking), workload, np.inf).min(axis=0)
        free = ~room.is_at(room.place).any(axis=1)
        workload *= room.eligible().any(axis=1) & free & (workload < asked)
        return np.where(workload.any(axis=0), workload.argmax(axis=0), NOBODY)
