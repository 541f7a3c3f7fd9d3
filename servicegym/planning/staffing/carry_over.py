"""Head counts and what they give, where queue and overwork carry from one interval to the next."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from servicegym.common.errors import NotConvergedError, TooLargeError
from servicegym.common.progress import counted, working
from servicegym.exact import erlang
from servicegym.exact.pool.fewest import fewest_servers
from servicegym.exact.pool.opening import Opening
from servicegym.exact.pool.transient import Interval, Passage, TransientPool
from servicegym.planning.staffing.head_count import Planner, Staffing
from servicegym.systems.pool_rates import SteadyRates
from servicegym.systems.staffing import meets

Demand = tuple[float, float]
"""Arrivals an hour, and the handle time in hours."""
Openings = Callable[[Sequence[Any]], tuple[list[list[int]], bool]]
"""From which intervals have calls or servers: those of each opening, and whether it is a cycle."""

PREVIEW_INTERVALS = 200
PREVIEW_WORK = 30_000_000
"""Calls times servers, summed over the intervals."""


class CarryOver:
    """Answers for one goal, over intervals of so many `hours`."""

    def __init__(
        self, planner: Planner, hours: float, demands: Sequence[Demand], openings: Openings
    ) -> None:
        self._planner, self._hours = planner, hours
        self._demands, self._openings = demands, openings

    def fewest(self, guess: Sequence[int], rates: SteadyRates | None = None) -> list[int]:
        """Head counts that meet the goal in every interval, none of which can be lowered alone."""
        servers = list(guess)
        for run, opening in self._each(guess, _simplest(rates or self._planner.rates)):
            for n, count in zip(run, fewest_servers(opening, self._meets_goal), strict=True):
                servers[n] = count
        return servers

    def levels(self, servers: Sequence[int], rates: SteadyRates | None = None) -> list[float]:
        """Each interval's service level."""
        levels = np.ones(len(servers))
        for run, opening in self._each(servers, _simplest(rates or self._planner.rates)):
            opening.solve()
            levels[run] = opening.levels
        return list(levels.tolist())

    def failing(self, servers: Sequence[int]) -> list[int]:
        """The intervals that miss the target, or pass the limit on occupancy."""
        return [
            run[n]
            for run, opening in self._each(servers, _simplest(self._planner.rates))
            for n in opening.solve(self._meets_goal)
        ]

    def answers(self, steady: Sequence[Staffing], servers: Sequence[int]) -> list[Staffing]:
        """What `servers` give. The `steady` answers lend their figures of Erlang C."""
        goal = self._planner.goal
        usual = [math.nan] * len(steady)
        # A comparison that is past a limit must not cost the user the answer.
        with contextlib.suppress(TooLargeError, NotConvergedError):
            usual = self.levels([each.erlang_c_servers for each in steady])
        answers = [
            replace(
                each, servers=count, rostered=goal.rostered(count), erlang_c_service_level=level
            )
            for each, count, level in zip(steady, servers, usual, strict=True)
        ]
        for run, opening in self._each(servers, self._planner.rates):
            for n, outcome in zip(run, opening.outcomes(), strict=True):
                answers[n] = replace(
                    answers[n],
                    **vars(outcome),
                    stable=math.isfinite(outcome.mean_wait),
                    meets_target=bool(meets(outcome.service_level, goal.target)),
                    wait_95=math.nan,
                )
        return answers

    def with_fatigue(self, answers: Sequence[Staffing]) -> list[Staffing]:
        """The answers with the what-if's figures, if speed is otherwise constant."""
        rates, servers = self._planner.what_if, [each.servers for each in answers]
        if rates is None:
            return list(answers)
        with working("with fatigue"):
            guess = [self._planner.fewest(*demand, rates) for demand in self._demands]
            tired = zip(
                answers, self.fewest(guess, rates), self.levels(servers, rates), strict=True
            )
        return [replace(x, fatigue_servers=n, fatigue_service_level=level) for x, n, level in tired]

    def preview(self, servers: Sequence[int]) -> dict[int, float]:
        """The service levels in as much of the busiest opening as is quick to solve."""
        calls = self._hours * np.array(self._demands)[:, 0]
        work = calls * np.maximum(servers, calls)
        # No limit of carry-over may cost the user an answer that does not need it.
        with contextlib.suppress(ValueError):
            runs, periodic = self._runs(servers)
            whole = max(runs, key=lambda run: calls[run].sum(), default=[])
            affordable = np.searchsorted(np.cumsum(work[whole]), PREVIEW_WORK)
            if run := whole[: min(int(affordable), PREVIEW_INTERVALS)]:
                # One round before it stands in for the periodic solution.
                before = whole[-len(run) :] if periodic else []
                pool = self._pool(_simplest(self._planner.rates))
                opening = self._opening(pool, before + run, servers, False)
                opening.solve()
                return dict(zip(run, opening.levels[len(before) :], strict=True))
        return {}

    def _meets_goal(self, passage: Passage, level: float) -> bool:
        goal = self._planner.goal
        most_busy = goal.max_occupancy * passage.interval.servers * (1 + erlang.ROUNDING)
        return bool(meets(level, goal.target)) and passage.mean_busy <= most_busy

    def _runs(self, servers: Sequence[int]) -> tuple[list[list[int]], bool]:
        return self._openings([x[0] or n for x, n in zip(self._demands, servers, strict=True)])

    def _pool(self, rates: SteadyRates) -> TransientPool:
        goal = self._planner.goal
        return TransientPool(rates, self._hours, goal.within, goal.patience)

    def _opening(
        self, pool: TransientPool, run: list[int], servers: Sequence[int], periodic: bool
    ) -> Opening:
        intervals = [Interval(*self._demands[n], servers[n]) for n in run]
        return Opening(pool, intervals, periodic=periodic)

    def _each(
        self, servers: Sequence[int], rates: SteadyRates
    ) -> Iterator[tuple[list[int], Opening]]:
        pool, (runs, periodic) = self._pool(rates), self._runs(servers)
        for run in counted("carrying over", runs, "openings") if len(runs) > 1 else runs:
            yield run, self._opening(pool, run, servers, periodic)


def _simplest(rates: SteadyRates) -> SteadyRates:
    """Without overwork, if it changes no speed."""
    table = rates.table()
    return SteadyRates(rates=[[table.item(0)]], max_overwork=0) if np.ptp(table) == 0 else rates
