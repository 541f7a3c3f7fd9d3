"""Estimating a continuing task's value from independent simulated runs."""

import math

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.exact.mdp.policy_value import Criterion
from servicegym.scoring.notes import warn

RUNS = 20
"""Runs are independent, so that the standard error allows for the correlation within each."""

WARM_UP = 0.2
"""The share of each run that is left out, since it starts from the empty system."""

LONGEST_EPISODE = 1_000_000

_NEGLIGIBLE_DISCOUNT = 1e-9


class LongRunAverage:
    """Averages each run's reward after its warm-up, and notices a trend across runs."""

    def __init__(self, step_length: float) -> None:
        self._step_length = step_length
        self._drifts: list[float] = []

    def of(self, rewards: Floats) -> float:
        """One run's average reward per unit time."""
        kept = rewards[int(WARM_UP * len(rewards)) :]
        self._drifts.append(kept[len(kept) // 2 :].mean() - kept[: len(kept) // 2].mean())
        return float(kept.mean() / self._step_length)

    def warn_of_drift(self) -> None:
        drifts = np.array(self._drifts)
        if len(drifts) >= 10 and abs(drifts.mean()) > 4 * standard_error(drifts) + 1e-9:
            warn(
                "the reward was still drifting when the simulation ended, so the value may be off "
                "by more than its standard error; raise steps"
            )


def steps_that_count(criterion: Criterion) -> int:
    """How many steps to simulate for a sum of rewards: until the horizon, or the discount fades."""
    if criterion.discount == 1:
        return criterion.horizon or LONGEST_EPISODE
    fading = math.log(_NEGLIGIBLE_DISCOUNT, criterion.discount) if criterion.discount else 1
    return math.ceil(min(criterion.horizon or math.inf, fading))


def standard_error(samples: Floats) -> float:
    """The standard error of the mean of independent samples; exactly 0 if they are all equal."""
    return float(np.std(samples, ddof=1) / np.sqrt(len(samples))) if np.ptp(samples) else 0.0
