"""Scoring an env that has no tables by simulation, against its reference value."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from servicegym.baselines.batched import BatchedPolicy
from servicegym.baselines.policy import (
    RecurrentPolicy,
    StochasticPolicy,
    has_memory,
    made_for,
    with_mask,
)
from servicegym.common.arrays import Floats
from servicegym.scoring.evaluators.evaluator import (
    EvaluationOptions,
    Evaluator,
    discounted_sum,
)
from servicegym.scoring.evaluators.long_run import (
    LONGEST_EPISODE,
    RUNS,
    LongRunAverage,
    steps_that_count,
)
from servicegym.scoring.notes import warn
from servicegym.scoring.play.policies import PreparedPolicy
from servicegym.scoring.play.rollouts import Simulation, episode_seeds
from servicegym.scoring.play.wrapped_env import WrappedEnv
from servicegym.scoring.reference import ReferenceValue
from servicegym.scoring.results import Score, Solution

EPISODES = 100

_REPEATS = 100  # of each question that a plain function meets in a deterministic env
_EPISODES_ALIKE = 20


class _Runs(NamedTuple):
    values: Floats
    records: list[Any]  # empty unless every episode was played to its end
    replaced: float
    average: LongRunAverage


class SimulationEvaluator(Evaluator):
    """Scores by rollouts: whole episodes, or long runs of a continuing task after a warm-up."""

    def __init__(self, wrapped: WrappedEnv, options: EvaluationOptions) -> None:
        super().__init__(wrapped, options)
        reference, criterion = self._reference, options.criterion
        self._average = criterion.undiscounted_without_horizon and not wrapped.env.episodic
        usual = (reference and reference.episodes) or (RUNS if self._average else EPISODES)
        self._seeds = episode_seeds(options.seed, options.episodes or usual)
        self._steps = criterion.horizon or LONGEST_EPISODE
        if self._average:
            self._steps = options.steps or (reference or ReferenceValue).steps
            if reference:
                reference.steps = self._steps
        elif not wrapped.env.episodic:
            self._steps = steps_that_count(criterion)

    @property
    def _why_no_reference(self) -> str | None:
        if self._reference is None:
            return ""
        if not self.options.criterion.undiscounted_without_horizon:
            span = "whole episodes" if self.wrapped.env.episodic else "the long run"
            return (
                f"{self.wrapped.env.name} is solved over {span} only: "
                "discount and horizon need a finite system"
            )
        return None if self._optimum or self._bounds is not None else ""

    def _solve(self) -> Solution:
        if reason := self._why_no_reference:
            raise ValueError(reason)
        return self._optimum or self._bound_solution(self._bounds)

    def _best_by_episode(self, best: Solution) -> Floats | float:
        return best.value if self._optimum or self._bounds is None else self._bounds

    def _score(self, prepared: PreparedPolicy, simulation: Simulation) -> Score:
        method, wrapped = self.options.method, simulation.wrapped
        deterministic = self._reference and self._reference.deterministic and not self._average
        if deterministic and method != "simulation":
            if self._steady(prepared, simulation):
                # Further episodes show whether the wrappers are deterministic too.
                count = _EPISODES_ALIKE if wrapped.shapers or wrapped.parent else 2
                runs = self._run(prepared, simulation, episode_seeds(self.options.seed, count))
                # A network's float32 varies by batch row.
                if np.allclose(runs.values, runs.values[0], rtol=1e-7, atol=0):
                    metrics = self._metrics(runs.records[:1])
                    score = self._exact_score(simulation, float(runs.values[0]), metrics)
                    return replace(score, replaced=runs.replaced)
            if method is None:
                warn(f"the score is simulated, as {self._may_differ}")
        if method == "exact":
            raise ValueError(f"cannot score exactly: {self._may_differ}")
        runs = self._run(prepared, simulation, self._seeds)
        if self._reference and runs.records and self._reference.unstable(runs.records):
            return Score(-np.inf, np.inf, 0.0, "simulation", {}, unstable=True)
        runs.average.warn_of_drift()
        score = self._sampled_score(simulation, runs.values, self._metrics(runs.records))
        return replace(score, replaced=runs.replaced)

    @property
    def _may_differ(self) -> str:
        return (
            f"episodes of {self.wrapped.env.name} under this policy may differ, through "
            "randomness or the policy's memory"
        )

    def _steady(self, prepared: PreparedPolicy, simulation: Simulation) -> bool:
        """Whether the policy does the same whenever an episode goes the same way."""
        policy = prepared.policy
        if isinstance(policy, StochasticPolicy) or getattr(policy, "stochastic", False):
            return False
        if not prepared.users_code:
            return not isinstance(policy, RecurrentPolicy)
        if has_memory(policy):
            return False
        steady, call = True, policy if isinstance(policy, BatchedPolicy) else with_mask(policy)

        def asked_again(observation: Any, mask: Any) -> Any:
            nonlocal steady
            action = call(copy.deepcopy(observation), copy.copy(mask))
            for _ in range(_REPEATS * steady):
                again = call(copy.deepcopy(observation), copy.copy(mask))
                steady = steady and np.array_equal(again, action)
            return action

        with simulation.wrapped.borrowed():
            once = replace(prepared, policy=asked_again)
            list(simulation.episodes(once, self._seeds[:1], self._steps))
        return steady and not getattr(policy, "stochastic", False)

    @cached_property
    def _optimum(self) -> Solution | None:
        best = self._reference.optimum() if self._reference else None
        if best is not None and best.policy is not None:
            made_for(self.wrapped.env, best.policy)
        return best

    @cached_property
    def _bounds(self) -> Floats | None:
        return self._bounds_of(self._seeds)

    def _run(self, prepared: PreparedPolicy, simulation: Simulation, seeds: Sequence[int]) -> _Runs:
        reference, criterion, wrapped = self._reference, self.options.criterion, simulation.wrapped
        env, average = wrapped.env, LongRunAverage(wrapped.env.step_length)
        as_it_is = not (wrapped.shapers or wrapped.task_changer or wrapped.counts_time)
        if reference and criterion.undiscounted_without_horizon and as_it_is:
            compiled = reference.shortcut(prepared.policy, seeds)
            if compiled is not None:
                return _Runs(*compiled[:2], compiled[2] if len(compiled) > 2 else 0.0, average)
        values, records, replaced, steps = [], [], 0, 0
        simulation.begin = reference.begin if reference else None
        with wrapped.borrowed():
            for episode in simulation.episodes(prepared, seeds, self._steps, self._average):
                rewards = np.array(episode.rewards)
                if env.episodic and len(rewards) >= LONGEST_EPISODE and not criterion.horizon:
                    raise ValueError(
                        f"an episode of {env.name} did not end in {LONGEST_EPISODE:,} steps; if it "
                        "is a continuing task, give its class the attribute episodic = False"
                    )
                total = discounted_sum(rewards, criterion.discount)
                values.append(average.of(rewards) if self._average else total)
                replaced, steps = replaced + episode.replaced, steps + episode.steps
                whole = episode.finished or episode.steps == wrapped.own_limit
                if reference and (not simulation.cut if self._average else whole):
                    # A record may hold parts of the env, which the next episode changes.
                    records.append(copy.deepcopy(reference.record(episode.env.unwrapped)))
        records = records if len(records) == len(values) else []
        return _Runs(np.array(values), records, replaced / max(steps, 1), average)

    def _metrics(self, records: list[Any]) -> dict[str, float]:
        """Metrics describe whole episodes, so there are none if any was cut short."""
        metrics = self._reference.metrics(records) if self._reference and records else {}
        return {name: float(value) for name, value in metrics.items()}
