"""Which algorithm trains on an env, and with what settings."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from servicegym.agents.algorithms import ALGORITHMS
from servicegym.agents.settings import ROUNDS_WITHIN_LIMITS, LearnerSettings
from servicegym.agents.simulator import simulator_for
from servicegym.agents.task import Task
from servicegym.common.checks import whole_number
from servicegym.common.compatibility import first_algorithm, first_settings
from servicegym.common.errors import unknown
from servicegym.common.parameters import LARGEST, plain
from servicegym.common.toml import read_toml
from servicegym.envs.base import ServiceEnv
from servicegym.envs.registry import registration_of

DEFAULTS = Path(__file__).parent / "defaults"

_AMPLE_SAMPLES = 5_000  # of each allowed pair of a state and an action
_MIN_STEPS_TO_SHARE = 500_000  # among several learners
_MOST_PLANNED_STEPS = 1_500_000_000
_OUTCOMES_PER_PLAN = 400_000_000  # that `model_based` sweeps in a round


def choose(
    task: Task,
    algo: str | None,
    steps: float | None,
    settings: Mapping[str, Any] | None,
    resumed: tuple[str, Mapping[str, Any]] | None = None,
) -> tuple[str, LearnerSettings]:
    """What is asked for, filled in from the env's tuned defaults and then from the generic ones.

    Two calls still mean what they meant in the first release: one whose settings the default
    learner does not take, and one that left the checkpoint which is being `resumed`, given as its
    algorithm and settings.
    """
    asked = _asked(steps, settings)
    if task.limits:
        return _within_limits(task, algo, asked)
    if resumed and task.wide:  # a checkpoint may have the defaults for any stepped env
        stepped = choose(replace(task, narrow=True), algo, steps, settings, resumed)
        if (stepped[0], plain(stepped[1].model_dump())) == (resumed[0], plain(resumed[1])):
            return stepped
    name = _default(task, asked) if algo is None else _named(task, algo)
    first = name if algo else first_algorithm(_defaults_file(task.env), _suited(task))
    if ALGORITHMS[name].unsuited(task):
        name = first
    earlier, refusal = None, ""
    try:
        earlier = settings_for(task, first, asked, first_release=True)
    except ValueError as error:
        refusal = "" if first == name else f". Nor do they fit {error}"
    if (
        earlier
        and resumed
        and (first, plain(earlier.model_dump())) == (resumed[0], plain(resumed[1]))
    ):
        reason = "did not write this checkpoint"
    else:
        try:
            return name, settings_for(task, name, asked)
        except ValueError as error:
            if earlier is None:
                raise ValueError(f"{error}{refusal}") from None
        reason = f"does not take the settings {', '.join(sorted(asked.keys() - {'steps'}))}"
    if first != name:
        warnings.warn(
            f"training with {first}, since the default learner, {name}, {reason}. It may do much "
            "worse; name the algo to choose for yourself",
            stacklevel=4,
        )
    return first, earlier


def _within_limits(
    task: Task, algo: str | None, asked: Mapping[str, Any]
) -> tuple[str, LearnerSettings]:
    if reason := task.why_not_tabular():
        raise ValueError(
            f"cannot train within limits, as {reason}: the learner needs each step's costs from a "
            "system with tables. Train without the limits, and evaluate under them"
        )
    name = "model_based" if algo is None else _named(task, algo)
    if name == "model_based":  # a metric is harder to pin down than the best action
        steps = min(3 * _planning(task)["steps"], _MOST_PLANNED_STEPS)
        asked = {"steps": steps, "rounds": ROUNDS_WITHIN_LIMITS, **asked}
    return name, settings_for(task, name, asked)


def settings_for(
    task: Task, algo: str, asked: Mapping[str, Any], *, first_release: bool = False
) -> LearnerSettings:
    defaults, algorithm = tuned(task.env), ALGORITHMS[algo]
    if first_release:
        defaults = defaults | first_settings(_defaults_file(task.env))
    table = defaults.get(algo, defaults.get(algorithm.settings_like or algo, {}))
    if task.changes_observations and "policy" not in asked and table.get("policy", "mlp") != "mlp":
        table = {}  # the env's own policy class reads the env's own observations
    if algo == "auto":
        table = _auto_settings(task, asked)
    generic = _planning(task) if algo == "model_based" else simulator_for(task).settings(algo)
    try:
        return algorithm.settings(**{**generic, **table, **asked})
    except ValueError as error:
        raise ValueError(f"the settings of {algo}: {error}") from None


def tuned(env: ServiceEnv) -> dict[str, Any]:
    """The env's tuned settings, with a table for each algorithm. A user's env has none.

    `learners` names those that the default tries, in place of its simulator's.
    """
    file = _defaults_file(env)
    return read_toml(DEFAULTS / file) if file else {}


def _defaults_file(env: ServiceEnv) -> str | None:
    registration = registration_of(env)
    return registration.agent_settings if registration else None


def _default(task: Task, asked: Mapping[str, Any]) -> str:
    names = _learners(task, asked)
    return names[0] if len(names) == 1 and "learners" not in asked else "auto"


def _learners(task: Task, asked: Mapping[str, Any]) -> tuple[str, ...]:
    """Those worth trying, the likeliest first. The steps are for all of them together."""
    if names := tuple(tuned(task.env).get("learners", ())):
        return names
    env: Any = task.env
    steps = asked.get("steps")
    if not task.why_not_tabular():
        budget = steps or _planning(task)["steps"]
        if budget >= _AMPLE_SAMPLES * len(env.tables.mdp.rewards):
            return ("model_based",)
    names = simulator_for(task).learners()
    return names[:1] if steps is not None and steps < _MIN_STEPS_TO_SHARE else names


def _planning(task: Task) -> dict[str, Any]:
    """The defaults of `model_based`, which follow from the size of the tables."""
    env: Any = task.env
    mdp = env.tables.mdp
    rows = len(mdp.rewards)
    swept = len(mdp.targets) * (mdp.n_states / rows + 0.02)
    steps = int(
        np.clip(2 * _AMPLE_SAMPLES * rows, min(10**6 * rows, 5 * 10**8), _MOST_PLANNED_STEPS)
    )
    return {"steps": steps, "sweeps": int(np.clip(_OUTCOMES_PER_PLAN / swept, 50, 2_000))}


def _auto_settings(task: Task, asked: Mapping[str, Any]) -> dict[str, Any]:
    names = _learners(task, asked)
    if isinstance(asked.get("learners"), list | tuple):
        names = tuple(name for name in _suited(task) if name in asked["learners"]) or names
    own = [settings_for(task, name, {}).steps for name in names if name != "auto"]
    return {"learners": names, "steps": sum(own) or 1}


def _asked(steps: float | None, settings: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(settings, Mapping | None):
        raise ValueError(f"settings={settings!r}: must be a dict, such as {{'gamma': 0.9}}")
    asked = dict(settings or {})
    steps = asked.pop("steps", None) if steps is None else steps
    if steps is not None:
        whole = int(steps) if isinstance(steps, float) and steps.is_integer() else steps
        asked["steps"] = whole_number("steps", whole, 1, int(LARGEST))
    return asked


def _suited(task: Task) -> list[str]:
    return [name for name, algorithm in ALGORITHMS.items() if not algorithm.unsuited(task)]


def _named(task: Task, asked: str) -> str:
    spellings = {name.replace("_", ""): name for name in ALGORITHMS}
    algo = spellings.get(str(asked).lower().replace("_", "").replace("-", ""))
    if algo is None:
        raise ValueError(unknown("algorithm", asked, ALGORITHMS))
    reason = ALGORITHMS[algo].unsuited(task)
    if reason:
        others = ", ".join(_suited(task))
        raise ValueError(f"algo={asked!r} does not suit this env: {reason}. Use one of {others}")
    return algo
