"""The linear program of Berman, Larson and Pinker (eqs 1 to 13), as sparse matrices.

The variables are the workers who start each tour at each start time (X), then each station's
output in each period (O), then the work that it leaves waiting (Y - O). Using the last in place
of Y turns O <= Y into a bound. The same model serves a day that repeats for ever and a run of
periods from a known state.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from servicegym.common.arrays import Floats, Ints
from servicegym.exact.lp import LinearProgram, LpResult, solve_lp
from servicegym.systems.factory.limits import Limit
from servicegym.systems.factory.plant import Plant

LARGE = 15_000
"""From about this many rows, the interior-point method is faster than the simplex method."""


class Opening(NamedTuple):
    """What a run of periods inherits.

    Attributes:
        period: The period of the day in which it begins.
        capacity: (longest tour, stations) What workers already hired can process, from now on.
        staff: The same in heads. It may have no rows where no seats are limited.
        heads: Today's workers so far: all, full-time and switching.
        finished: The units that count towards today's deadlines so far.
    """

    period: int
    capacity: Floats
    staff: Floats
    heads: Floats
    finished: float


class Plan(NamedTuple):
    """`workers` is (start times, tours); `output` and `waiting` are (periods, stations)."""

    workers: Floats
    output: Floats
    waiting: Floats


class _Rows(NamedTuple):
    """Limits of one kind: on_workers @ X + on_output @ O + on_waiting @ (Y - O) <= bound."""

    kind: Limit
    bound: Floats
    period: Ints
    station: Ints | None = None
    on_workers: Any = None
    on_output: Any = None
    on_waiting: Any = None


@dataclass(frozen=True, eq=False)
class RosterModel:
    """The flow of work, and the limits as rows that can be dropped or priced one by one.

    Attributes:
        starts: The periods, from the first of the model, in which tours start.
        wages: The cost of each variable.
        staffing: (periods × stations, X) The heads at each station in each period.
        leftover: The work in the factory after the last period, as a function of the variables.
        limits: With `bound`, the rows limits @ x <= bound.
        kind: Each of those rows' `Limit`; `period` and `station` (or -1) say where it applies.
    """

    plant: Plant
    starts: Ints
    wages: Floats
    staffing: Any
    leftover: Floats
    flow: Any
    flow_lower: Floats
    flow_upper: Floats
    limits: Any
    bound: Floats
    kind: Ints
    period: Ints
    station: Ints

    @property
    def hires(self) -> int:
        """The number of X variables."""
        return len(self.starts) * len(self.plant.tours)

    def program(self) -> LinearProgram:
        """The least wages within the limits, which are its last rows."""
        return LinearProgram(
            self.wages,
            sparse.vstack([self.flow, self.limits], format="csr"),
            np.concatenate([self.flow_lower, np.full(len(self.bound), -np.inf)]),
            np.concatenate([self.flow_upper, self.bound]),
        )

    def elastic(self, cost: ArrayLike, penalties: Floats) -> LinearProgram:
        """The least `cost` plus `penalties` for each unit by which a limit's row is exceeded."""
        excess = -sparse.eye_array(len(self.bound))
        return LinearProgram(
            np.concatenate([np.broadcast_to(cost, self.wages.shape), penalties]),
            sparse.block_array([[self.flow, None], [self.limits, excess]], format="csr"),
            np.concatenate([self.flow_lower, np.full(len(self.bound), -np.inf)]),
            np.concatenate([self.flow_upper, self.bound]),
        )

    def plan(self, x: Floats) -> Plan:
        values = np.maximum(x[: len(self.wages)], 0.0)
        output, waiting = values[self.hires :].reshape(2, -1, len(self.plant.stations))
        return Plan(values[: self.hires].reshape(-1, len(self.plant.tours)), output, waiting)

    def spare_capacity(self, x: Floats) -> Floats:
        """(periods, stations) What the workers could process beyond their output."""
        slack = self.flow_upper - self.flow @ x[: len(self.wages)]
        return np.asarray(slack.reshape(2, -1, len(self.plant.stations))[1])

    @property
    def delay(self) -> Floats:
        """The total of work left waiting, as a function of the variables."""
        return 1.0 * (np.arange(len(self.wages)) >= (len(self.wages) + self.hires) // 2)


def cyclic_model(plant: Plant, level: float) -> RosterModel:
    """The paper's model: a day that repeats for ever."""
    return _Builder(plant, level, plant.demand, None, cyclic=True).model()


def finite_model(
    plant: Plant, level: float, arrivals: Floats, opening: Opening | None = None
) -> RosterModel:
    """A run of periods. The first row of `arrivals` includes the work that is already there."""
    return _Builder(plant, level, arrivals, opening, cyclic=False).model()


def solve(program: LinearProgram) -> LpResult:
    """Solve one of a model's linear programs, by the method that suits its size."""
    return solve_lp(program, solver="ipm" if program.matrix.shape[0] > LARGE else "simplex")


class _Builder:
    def __init__(
        self, plant: Plant, level: float, arrivals: Floats, opening: Opening | None, cyclic: bool
    ) -> None:
        self.plant, self.level, self.arrivals = plant, level, arrivals
        self.cyclic = cyclic
        self.periods, self.stations = arrivals.shape
        nobody = np.zeros((0, self.stations))
        self.opening = opening or Opening(0, nobody, nobody, np.zeros(3), 0.0)
        self.day, self.clock = np.divmod(
            self.opening.period + np.arange(self.periods), plant.periods
        )
        self.starts = np.flatnonzero(np.isin(self.clock, plant.starts))
        self.cells = sparse.eye_array(arrivals.size, format="csr")
        self.staffing = self._by_cell(1.0 * (plant.tours.station >= 0))

    def model(self) -> RosterModel:
        plant, cells = self.plant, self.cells
        yesterday = sparse.eye_array(self.periods, k=self.periods - 1) * self.cyclic
        previous = sparse.eye_array(self.periods, k=-1) + yesterday
        routed = sparse.kron(previous, sparse.csr_array(plant.routing.T), format="csr")
        kept = sparse.kron(previous, sparse.eye_array(self.stations), format="csr")
        flow = sparse.block_array(
            [
                [None, cells - routed, cells - kept],  # eqs 1 to 3
                [-self._by_cell(plant.tours.output), cells, None],  # eqs 5 and 6
            ],
            format="csr",
        )
        arrivals, hires = self.arrivals.ravel(), self.staffing.shape[1]
        blocks = [*self._station_limits(), *self._speed_limits(), *self._staff_limits()]
        leftover = np.zeros((2, self.periods, self.stations))
        leftover[0, -1], leftover[1, -1] = 1 - plant.exits, 1
        wages = plant.tours.cost[np.searchsorted(plant.starts, self.clock[self.starts])]
        return RosterModel(
            plant,
            self.starts,
            np.concatenate([wages.ravel(), 0 * leftover.ravel()]),
            self.staffing,
            np.concatenate([np.zeros(hires), leftover.ravel()]),
            flow,
            np.concatenate([arrivals, np.full(arrivals.size, -np.inf)]),
            np.concatenate([arrivals, self._inherited(self.opening.capacity)]),
            sparse.vstack([self._matrix(rows) for rows in blocks], format="csr"),
            np.concatenate([rows.bound for rows in blocks]),
            np.concatenate([np.full(len(rows.bound), int(rows.kind)) for rows in blocks]),
            np.concatenate([rows.period for rows in blocks]),
            np.concatenate(
                [0 * rows.period - 1 if rows.station is None else rows.station for rows in blocks]
            ),
        )

    def _station_limits(self) -> Iterator[_Rows]:
        """Buffers (eq 9), seats (eq 8) and the ban on backlogs."""
        plant, cells = self.plant, self.cells

        def rows(kind: Limit, bound: Floats, **terms: Any) -> _Rows:
            where = np.flatnonzero(np.isfinite(bound))
            period, station = np.divmod(where, self.stations)
            terms = {name: matrix[where] for name, matrix in terms.items()}
            return _Rows(kind, bound.ravel()[where], period, station, **terms)

        free_seats = plant.seats[self.clock].ravel() - self._inherited(self.opening.staff)
        yield rows(Limit.BUFFER, plant.buffer[self.clock], on_output=cells, on_waiting=cells)
        yield rows(Limit.SEATS, free_seats, on_workers=self.staffing)
        yield rows(
            Limit.BACKLOG, np.where(plant.must_clear[self.clock], 0, np.inf), on_waiting=cells
        )

    def _speed_limits(self) -> Iterator[_Rows]:
        """The service level (eq 10) and the deadlines (eqs 7 and 11)."""
        plant = self.plant
        ends = np.flatnonzero(self.clock == plant.periods - 1)
        if self.level:
            at_end = sparse.eye_array(self.periods, format="csr")[ends]
            yield _Rows(
                Limit.LEVEL,
                np.full(len(ends), plant.allowance(self.level)),
                ends,
                on_output=sparse.kron(at_end, 1 - plant.exits[None], format="csr"),
                on_waiting=sparse.kron(at_end, np.ones((1, self.stations)), format="csr"),
            )
        deadlines = np.flatnonzero(plant.due[self.clock])
        if deadlines.size:
            counted = sparse.lil_array((len(deadlines), self.periods))
            for row, period in enumerate(deadlines):
                # What is finished in a day's last period counts towards the next day.
                since = period - self.clock[period] - 1
                counted[row, np.arange(since if self.cyclic else max(since, 0), period + 1)] = 1
            finished = self.opening.finished * (self.day[deadlines] == 0)
            yield _Rows(
                Limit.DEADLINE,
                finished - plant.due[self.clock[deadlines]],
                deadlines,
                on_output=sparse.kron(counted, -sparse.csr_array(plant.exits[None]), format="csr"),
            )

    def _staff_limits(self) -> Iterator[_Rows]:
        """The shares of full-time (eq 12) and of switching workers (eq 13), day by day."""
        tours, limits = self.plant.tours, self.plant.factory.limits
        days = np.unique(self.day[self.starts])
        on_day = sparse.csr_array(1.0 * (days[:, None] == self.day[self.starts]))
        first_start = self.starts[np.searchsorted(self.day[self.starts], days)]
        heads = np.array([np.ones(len(tours)), tours.full_time, tours.switching])
        for kind, weights in (
            (Limit.FULL_TIME, np.array([limits.min_full_time, -1, 0])),
            (Limit.SWITCHING, np.array([-limits.max_switching, 0, 1])),
        ):
            if days.size and (weights @ heads > 0).any():
                so_far = weights @ self.opening.heads * (days == 0)
                on_workers = sparse.kron(on_day, (weights @ heads)[None], format="csr")
                yield _Rows(kind, -so_far, first_start, on_workers=on_workers)

    def _by_cell(self, amounts: Floats) -> Any:
        """(periods × stations, X): what one worker brings to each station in each period."""
        tours = self.plant.tours
        tour, offset = np.nonzero(amounts)
        period = self.starts[:, None] + offset
        if self.cyclic:
            period %= self.periods
        inside = period < self.periods
        rows = period * self.stations + tours.station[tour, offset]
        columns = np.arange(len(self.starts))[:, None] * len(tours) + tour
        values = np.broadcast_to(amounts[tour, offset], period.shape)
        return sparse.csr_array(
            (values[inside], (rows[inside], columns[inside])),
            shape=(self.arrivals.size, len(self.starts) * len(tours)),
        )

    def _inherited(self, amounts: Floats) -> Floats:
        padded = np.zeros(self.arrivals.shape)
        padded[: len(amounts)] = amounts[: self.periods]
        return padded.ravel()

    def _matrix(self, rows: _Rows) -> Any:
        terms = rows.on_workers, rows.on_output, rows.on_waiting
        widths = self.staffing.shape[1], self.arrivals.size, self.arrivals.size
        return sparse.hstack(
            [
                sparse.csr_array((len(rows.bound), width)) if term is None else term
                for term, width in zip(terms, widths, strict=True)
            ],
            format="csr",
        )
