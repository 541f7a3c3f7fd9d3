"""`auto`: train with several learners in turn, and keep the best by simulated reward."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np

from servicegym.agents.agent import time_unit_of
from servicegym.agents.algorithms import ALGORITHMS
from servicegym.agents.choice import settings_for
from servicegym.agents.rounds import RoundLearner
from servicegym.agents.settings import AutoSettings
from servicegym.agents.simulator import RUNS
from servicegym.agents.storage import Arrays, NeuralSpec, prefixed, under
from servicegym.agents.task import Task
from servicegym.agents.trials import is_ahead, try_policy
from servicegym.baselines.learned.kinds import policy_of
from servicegym.common.entry_points import resolve

TRIALS = 0.1
"""The share of each learner's steps that goes to its trial."""


class Portfolio(AbstractContextManager["Portfolio"]):
    """The learners get equal shares of the steps.

    After its training, each learner's policy has a trial on the same random numbers. It displaces
    the best so far only if it is ahead by more than a standard error. Until the first trial the
    agent is the first learner's, and after that it is the best so far.
    """

    network: NeuralSpec | None = None

    def __init__(self, task: Task, algo: str, settings: AutoSettings, seed: int, log: Any) -> None:
        self._task, self._names, self._seed, self._log = task, settings.learners, seed, log
        for name in self._names:
            if reason := ALGORITHMS[name].unsuited(task):
                raise ValueError(f"the learner {name} does not suit this env: {reason}")
        count = len(self._names)
        self._ends = [settings.steps * (k + 1) // count for k in range(count)]
        self._trial_steps = int(TRIALS * settings.steps / count)
        self._rewards = np.zeros((0, RUNS))  # of the trials so far
        self._spent = 0  # by the learners that have had their trials
        self._best: Arrays = {}
        self._learner = self._next_learner()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        pass

    @property
    def steps(self) -> int:
        return self._spent + (self._learner.steps if self._learner else 0)

    def learn(self, pause: Callable[[], None]) -> None:
        while self._learner:
            with self._learner as learner:
                learner.learn(pause)
            policy, name = learner.policy(), self._names[len(self._rewards)]
            trial = try_policy(self._task, policy, self._trial_steps, self._seed)
            if not self._best or is_ahead(trial.rewards, self._rewards[self._best_index()]):
                self._best = policy.arrays | {"learner": np.array(name)}
            self._rewards = np.vstack([self._rewards, trial.rewards])
            self._spent = max(self.steps + trial.steps, self._ends[len(self._rewards) - 1])
            self._learner = self._next_learner()

    def weights(self) -> Arrays:
        best = self._best
        if not best:
            assert self._learner is not None
            best = self._learner.weights() | {"learner": np.array(self._names[0])}
        unit = np.array(time_unit_of(self._task.env))
        return best | {"trials": self._rewards.mean(axis=1), "time_unit": unit}

    def state(self) -> Arrays:
        own = {"rewards": self._rewards, "spent": np.array(self._spent)}
        return own | prefixed("learner", self._learner.state() if self._learner else {})

    def restore(self, steps: int, weights: Arrays, state: Arrays) -> None:
        self._rewards, self._spent = state["rewards"].reshape(-1, RUNS), int(state["spent"])
        if len(self._rewards):
            self._best = {k: v for k, v in weights.items() if not k.startswith("resume/")}
            policy_of(self._best)
        self._learner = self._next_learner()
        if self._learner:
            self._learner.restore(steps - self._spent, {}, under("learner", state))

    def _best_index(self) -> int:
        return self._names.index(str(self._best["learner"]))

    def _next_learner(self) -> RoundLearner | None:
        done = len(self._rewards)
        if done >= len(self._names):
            return None
        name = self._names[done]
        steps = max(self._ends[done] - self._spent - self._trial_steps, 1)
        settings, log = settings_for(self._task, name, {"steps": steps}), self._log
        learner: RoundLearner = resolve(ALGORITHMS[name].learner)(
            self._task, name, settings, self._seed, log and _OffsetLog(log, self._spent)
        )
        return learner


class _OffsetLog:
    """A log whose steps are counted on from those of earlier learners."""

    def __init__(self, log: Any, steps: int) -> None:
        self._log, self._steps, self.record = log, steps, log.record

    def dump(self, steps: int) -> None:
        self._log.dump(self._steps + steps)
