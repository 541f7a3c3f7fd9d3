"""What the learners that work in rounds share: the loop, the state to save, and Adam."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from servicegym.agents.settings import LearnerSettings
from servicegym.agents.storage import Arrays, NeuralSpec
from servicegym.baselines.learned.base import LearnedPolicy
from servicegym.common.arrays import Array
from servicegym.common.errors import NotConvergedError

_LOGS = 200  # in one training, at most


class Adam:
    """Kingma and Ba's method. It moves `weights` in place, against a gradient."""

    def __init__(self, weights: Array, decays: tuple[float, float] = (0.9, 0.999)) -> None:
        self.weights, self._decays = weights, decays
        self._moments, self._count = np.zeros((2, *weights.shape), weights.dtype), np.zeros(())

    def state_dict(self, name: str) -> Arrays:
        """All of its state, the weights included, for `RoundLearner.state_dict`."""
        return {name: self.weights, f"{name}_moments": self._moments, f"{name}_count": self._count}

    def step(self, gradient: Array, rate: float) -> None:
        if not np.isfinite(gradient).all():
            raise NotConvergedError(
                "the gradient is no longer finite; lower the setting learning_rate, or look for "
                "rewards or observations that are not finite"
            )
        (first, second), (mean, square) = self._decays, self._moments
        self._count += 1
        count = float(self._count)
        mean += (1 - first) * (gradient - mean)
        square += (1 - second) * (gradient * gradient - square)
        size = rate * (1 - second**count) ** 0.5 / (1 - first**count)
        self.weights -= size * mean / (np.sqrt(square) + 1e-12)


class RoundLearner(ABC):
    """A learner that repeats `_learn_round` until its steps are spent.

    Each round has a generator of its own, made from the seed and the round's number. All else
    that lasts from one round to the next is in `state_dict`, whose arrays only change in place.
    So a training that is restored between two rounds goes on as if it had not stopped.
    """

    network: NeuralSpec | None = None

    def __init__(self, settings: LearnerSettings, seed: int, log: Any) -> None:
        self._total, self._seed, self._log = settings.steps, seed, log
        self._progress = np.zeros(2, np.int64)  # steps, rounds
        self.state_dict: Arrays = {"progress": self._progress}

    def __enter__(self) -> Self:
        # More threads only slow such small matrices down.
        self._threads = threadpool_limits(1, user_api="blas")
        return self

    def __exit__(self, *error: object) -> None:
        self._threads.restore_original_limits()

    @property
    def steps(self) -> int:
        return int(self._progress[0])

    @property
    def rounds(self) -> int:
        return int(self._progress[1])

    @property
    def share_done(self) -> float:
        return self.steps / self._total

    def generator(self, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, len(keys), *keys])

    @abstractmethod
    def _learn_round(self, generator: np.random.Generator) -> tuple[int, float]:
        """Return the steps taken, which are at least one, and the reward per step that it saw."""

    @abstractmethod
    def policy(self) -> LearnedPolicy:
        """What it has learnt so far. It shares no array that the training will change."""

    def learn(self, pause: Callable[[], None]) -> None:
        while self.steps < self._total:
            logged = int(self.share_done * _LOGS)
            steps, reward = self._learn_round(self.generator(self.rounds))
            self._progress += steps, 1
            if self._log is not None and int(self.share_done * _LOGS) > logged:
                self._log.record("rollout/reward_per_step", reward)
                self._log.dump(self.steps)
            pause()

    def weights(self) -> Arrays:
        return self.policy().arrays

    def state(self) -> Arrays:
        return self.state_dict

    def restore(self, steps: int, weights: Arrays, state: Arrays) -> None:
        for name, array in self.state_dict.items():
            if state[name].shape != array.shape:
                raise ValueError(f"{name} has the shape {state[name].shape}, not {array.shape}")
            array[...] = state[name]
