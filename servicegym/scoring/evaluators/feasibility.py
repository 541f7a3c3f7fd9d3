"""Whether a policy meets an env's limits, and how sure a simulation is of that."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from servicegym.common.errors import unknown
from servicegym.scoring.notes import note
from servicegym.scoring.results import Feasibility
from servicegym.systems.limits import Limits, violations

Run = TypeVar("Run")

_GROUPS = 20
_CLOSE_CALL = 2.0  # standard errors


def judge(
    limits: Limits,
    runs: Sequence[Run],
    metrics_of: Callable[[Sequence[Run]], Mapping[str, float]],
) -> Feasibility:
    """From independent `runs`, of which an exact score has just one."""
    names = list(dict.fromkeys(limit.metric for limit in limits))
    metrics = metrics_of(runs) if runs else {}
    for name in names:
        if not metrics:
            raise ValueError(
                f"the limit on {name} cannot be judged, as these runs give no metrics: the env "
                "must have some, and its episodes must not be cut short"
            )
        if name not in metrics:
            raise ValueError(unknown("metric", name, metrics))
    passed, errors = violations(limits, metrics), _standard_errors(names, runs, metrics_of)
    for limit in limits:
        value, error = metrics[limit.metric], errors[limit.metric]
        if abs(value - limit.bound) < _CLOSE_CALL * error:
            note(
                f"{limit.metric} is {value:.4g} ± {error:.2g}, which is too near its limit of "
                f"{limit.bound:g} to be sure of the verdict; raise episodes"
            )
    return Feasibility(not any(passed.values()), passed, errors)


def never_settles(limits: Limits) -> Feasibility:
    """A policy whose queues grow without limit has no long-run metrics, and meets no limit."""
    names = [limit.metric for limit in limits]
    return Feasibility(False, dict.fromkeys(names, math.inf), dict.fromkeys(names, 0.0))


def _standard_errors(
    names: list[str],
    runs: Sequence[Run],
    metrics_of: Callable[[Sequence[Run]], Mapping[str, float]],
) -> dict[str, float]:
    """By the jackknife, which leaves out one group of runs at a time, and so suits any metric."""
    groups = min(len(runs), _GROUPS)
    if groups < 2:
        return dict.fromkeys(names, 0.0)
    without = [
        metrics_of([run for i, run in enumerate(runs) if i % groups != group])
        for group in range(groups)
    ]
    values = np.array([[metrics.get(name, math.nan) for name in names] for metrics in without])
    with np.errstate(invalid="ignore"):
        errors = np.where(np.ptp(values, axis=0), values.std(axis=0) * math.sqrt(groups - 1), 0.0)
    return dict(zip(names, np.nan_to_num(errors, nan=math.inf).tolist(), strict=True))
