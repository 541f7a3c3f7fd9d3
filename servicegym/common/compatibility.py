"""What the first release did, wherever a program written against it could tell the difference.

A name that we add never displaces a user's. Only the names here win over a user's env, policy or
folder of the same name.
"""

from collections.abc import Collection
from typing import Any

_THRESHOLDS = ("single_threshold", "double_threshold")

FIRST_BASELINES: dict[str, tuple[str, ...]] = {
    "servicegym/DiscretionaryRelease-v0": _THRESHOLDS,
    "servicegym/TwoServerRelease-v0": _THRESHOLDS,
    "servicegym/TwoClassRelease-v0": _THRESHOLDS,
    "servicegym/TwoClassReleasePartial-v0": _THRESHOLDS,
    "servicegym/LearningServer-v0": ("lqf", "smax", "smin", "muc"),
    "servicegym/OverworkPool-v0": ("fixed", "erlang_c", "hysteresis"),
    "servicegym/StaffingLoop-v0": ("erlang_c", "step", "fixed", "overwork_fit"),
    "servicegym/Clinic-v0": (
        *("ls", "lmop", "law", "lcw", "serp", "lerp"),
        *("workload_idling", "kanban_idling", "normalised_idling"),
        *("workload_overtaking", "kanban_overtaking", "normalised_overtaking"),
    ),
    "servicegym/ClinicSmall-v0": (
        *("ls", "lcw", "serp", "lerp"),
        *("workload_overtaking", "kanban_overtaking", "best_without_idling"),
    ),
    "servicegym/ServiceFactory-v0": ("cyclic_plan", "chase_demand", "rolling_lp"),
}
"""The first release's envs, each with its baselines beside `random`."""

_ALGORITHMS = ("tabular", "maskable_ppo", "ppo", "a2c", "dqn", "sac")  # in order of preference

FIRST_POLICY_NAMES = frozenset(["random", "agent", *_ALGORITHMS]).union(*FIRST_BASELINES.values())

# These two are by the name of an env's file in agents/defaults.
_DEFAULT_ALGORITHMS = {"StaffingLoop.toml": "ppo"}
_RETUNED_SINCE: dict[str | None, dict[str, Any]] = {
    "OverworkPool.toml": {
        "ppo": {
            "steps": 5_000_000,
            "envs": 256,
            "n_steps": 64,
            "batch_size": 1_024,
            "n_epochs": 2,
            "net_arch": [32, 32],
            "gae_lambda": 0.95,
            "learning_rate": [2e-3, 0],
            "gamma": 0.999,
            "ent_coef": [0.01, 0],
        }
    }
}


def first_baselines(env_id: str | None) -> list[str]:
    """The baselines that the first release had for an env."""
    return [*FIRST_BASELINES.get(env_id or "", ()), "random"]


def first_algorithm(defaults_file: str | None, suited: Collection[str]) -> str:
    """Which of the algorithms that suit an env the first release trained by default."""
    preferred = _DEFAULT_ALGORITHMS.get(defaults_file or "", _ALGORITHMS[0]), *_ALGORITHMS
    return next(name for name in preferred if name in suited)


def first_settings(defaults_file: str | None) -> dict[str, Any]:
    """The first release's tables of tuned settings, where they differ from today's."""
    return _RETUNED_SINCE.get(defaults_file, {})
