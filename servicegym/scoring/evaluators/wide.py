"""Simulating a finite system that is too large for tables, with many runs in each call of it.

Each run takes the path that the env would take from the same seed.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from servicegym.baselines.actions import number_of, numbers_of
from servicegym.baselines.policy import BatchPolicy, with_mask
from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.errors import EndlessEpisodeError
from servicegym.common.progress import Activity, working
from servicegym.envs.finite import FiniteEnv
from servicegym.exact.mdp.policy_value import Criterion
from servicegym.scoring.evaluators.long_run import phase_edges
from servicegym.scoring.play.rollouts import policy_generator
from servicegym.scoring.play.watch import PolicyWatch
from servicegym.scoring.reference import RunResults

WIDE_RUNS = 512
"""A `vectorized` system steps this many runs in about twice the time of twenty."""

LONGEST_RUN = 32_000

_MAX_WIDTH = 2_048
_BLOCK = 64  # steps whose draws are made, and whose metrics are added up, together

_Ask = Callable[[Array, Bools], Ints]


class RunTotals(NamedTuple):
    """One run's weighted sum of each metric, and what to divide that by."""

    totals: Mapping[str, float]
    weight: float


def play_wide(
    env: FiniteEnv,
    policy: Any,
    watch: PolicyWatch | None,
    seeds: Sequence[int],
    steps: int,
    criterion: Criterion,
) -> RunResults:
    """A run of at most `steps` for each seed. `watch` is the fast path's, for a user's policy."""
    batches = []
    with working("simulating", len(seeds) * steps if not env.episodic else None, "steps") as task:
        for first in range(0, len(seeds), _MAX_WIDTH):
            some = seeds[first : first + _MAX_WIDTH]
            batches.append(_Batch(env, some, steps, criterion))
            batches[-1].play(_asker(env, policy, watch, some), task)
    values, phases = (
        np.concatenate(part) for part in zip(*(b.values() for b in batches), strict=True)
    )
    replaced = sum(batch.forbidden for batch in batches) / sum(batch.taken for batch in batches)
    records = [record for batch in batches for record in batch.records()]
    return RunResults(
        values, records, replaced, phases if batches[0].average else None, LONGEST_RUN
    )


def _asker(env: FiniteEnv, policy: Any, watch: PolicyWatch | None, seeds: Sequence[int]) -> _Ask:
    space, generator, one = env.action_space, policy_generator(seeds), with_mask(policy)

    def ask(observations: Array, masks: Bools) -> Ints:
        if isinstance(policy, BatchPolicy):
            return numbers_of(policy.act(observations, masks, generator), space)
        rows = zip(observations, masks.copy(), strict=True)
        return np.array([number_of(one(shown, mask), space) for shown, mask in rows])

    return partial(watch.call, ask) if watch else ask


class _Batch:
    def __init__(
        self, env: FiniteEnv, seeds: Sequence[int], steps: int, criterion: Criterion
    ) -> None:
        self._env, self._steps, self._criterion = env, steps, criterion
        self.average = criterion.undiscounted_without_horizon and not env.episodic
        self._edges = phase_edges(steps) if self.average else [0, 0, steps, steps]
        self._generators = [np.random.default_rng(seed) for seed in seeds]
        self._states = np.array([env.dynamics.starts.draw(each) for each in self._generators])
        self._sums = np.zeros((5, len(seeds)))  # before each edge, and last of the kept |rewards|
        self._totals: dict[str, Floats] = defaultdict(lambda: np.zeros(len(seeds)))
        self._weight = 0.0
        self.forbidden = self.taken = 0

    def play(self, ask: _Ask, task: Activity) -> None:
        env, dynamics, states = self._env, self._env.dynamics, self._states
        runs, kept = np.arange(len(states)), list[tuple[Array, ...]]()
        for step in range(self._steps):
            if not step % _BLOCK:
                self._add_metrics(kept)
                draws = np.empty((len(self._generators), _BLOCK))
                draws[runs] = [self._generators[run].random(_BLOCK) for run in runs.tolist()]
            masks = dynamics.masks(states)
            chosen = ask(env.observations_of(states), masks)
            rewards, reached = dynamics.advance(states, chosen, draws[runs, step % _BLOCK])
            weight = self._criterion.discount**step
            self._sums[bisect_right(self._edges, step), runs] += weight * rewards
            if step >= self._edges[1]:
                self._sums[4, runs] += np.abs(rewards)
                self._weight += weight
                kept.append((runs, states, chosen, np.full(len(runs), weight)))
            self.forbidden += len(runs) - int(masks[np.arange(len(runs)), chosen].sum())
            self.taken += len(runs)
            task.done += len(runs)
            running = ~dynamics.terminal(reached)
            runs, states = runs[running], reached[running]
            if not len(runs):
                break
        if len(runs) and env.episodic and self._criterion.undiscounted_without_horizon:
            raise EndlessEpisodeError(
                f"the policy did not end the episode in {self._steps:,} steps"
            )
        self._add_metrics(kept)

    def values(self) -> tuple[Floats, Floats]:
        """Each run's value, and its row of `RunResults.phases`."""
        kept, edges = self._sums[2] + self._sums[3], self._edges
        if not self.average:
            return kept, np.zeros((len(kept), 4))
        times = self._env.dynamics.step_length * np.append(np.diff(edges), edges[3] - edges[1])
        return kept / times[3], self._sums[1:].T / times

    def records(self) -> list[RunTotals]:
        weight = 1.0 if self._env.episodic else self._weight
        return [
            RunTotals({name: float(each[run]) for name, each in self._totals.items()}, weight)
            for run in range(len(self._generators))
        ]

    def _add_metrics(self, steps: list[tuple[Array, ...]]) -> None:
        """Add those of these steps, and empty the list."""
        if not steps:
            return
        dynamics = self._env.dynamics
        runs, states, chosen, weights = (np.concatenate(part) for part in zip(*steps, strict=True))
        steps.clear()
        for action, rows in dynamics.by_action(states, chosen):
            amounts = dynamics.amounts(states[rows], np.full(len(rows), action))
            for name, column in amounts.items():
                self._totals[name] += np.bincount(
                    runs[rows], weights[rows] * column, len(self._generators)
                )
