"""The libraries' wrappers whose effect is known. Any other is probed; see `probing`.

A wrapper is known by its package and its exact class, so a subclass is not, nor is one whose
`step` or `reset` has been replaced.
"""

from typing import Any

import gymnasium as gym

Env = gym.Env[Any, Any]
Wrapper = gym.Wrapper[Any, Any, Any, Any]


def _of(package: str, *names: str) -> set[tuple[str, str]]:
    return {(package, name) for name in names}


OUTPUT_ONLY = (
    _of("gymnasium", "HumanRendering", "PassiveEnvChecker", "RecordVideo", "RenderCollection")
    | _of("minari", "DataCollector")
    | _of("stable_baselines3", "Monitor")
)
"""They change nothing, and write what they see to files or the screen, so scoring skips them."""

INFO_ONLY = _of("gymnasium", "OrderEnforcing", "RecordEpisodeStatistics") | _of(
    "servicegym", "Constrained", "RegretInfo"
)
"""They change nothing but `info`."""

ACTION_TRANSFORMS = _of(
    "gymnasium", "ArrayConversion", "ClipAction", "NumpyToTorch", "RescaleAction"
)
"""They write the same actions in another way, and every action can still be taken."""

STATEFUL_OBSERVATIONS = _of(
    "gymnasium", "DelayObservation", "FrameStackObservation", "NormalizeObservation"
)
"""They show something of past observations, and take no account of the time."""

TIME_OBSERVATIONS = _of("gymnasium", "TimeAwareObservation") | _of(
    "sb3_contrib", "TimeFeatureWrapper"
)
"""They add the time to the observation."""

REWARD_SCALERS = _of("gymnasium", "NormalizeReward")
"""They are an aid to training. Values are in the env's own units."""

_TIME_LIMITS = _of("gymnasium", "TimeLimit") | _of("rl_zoo3", "PatchedTimeLimit")
"""Importing RL Zoo makes `gym.make` use its class, which cuts episodes at the same step."""


def is_one_of(wrapper: object, *groups: set[tuple[str, str]]) -> bool:
    return any(_name_of(wrapper) in group for group in groups) and not is_patched(wrapper)


def is_time_limit(wrapper: object) -> bool:
    """Whether it is a TimeLimit, even one whose `step` or `reset` has been replaced."""
    return _name_of(wrapper) in _TIME_LIMITS


def is_known(wrapper: object) -> bool:
    groups = ACTION_TRANSFORMS, STATEFUL_OBSERVATIONS, TIME_OBSERVATIONS, REWARD_SCALERS
    return is_one_of(wrapper, OUTPUT_ONLY, INFO_ONLY, _TIME_LIMITS, *groups)


def keeps_observations(wrapper: object) -> bool:
    """Whether it is known to pass on all that an observation says."""
    lossless = _of("gymnasium", "FlattenObservation", "RescaleObservation", "ReshapeObservation")
    delays = _name_of(wrapper) == ("gymnasium", "DelayObservation")
    return is_one_of(wrapper, lossless) or (is_known(wrapper) and not delays)


def only_watches(kind: type) -> bool:
    """Whether this class of wrapper only counts or records."""
    return _name_of(kind) in OUTPUT_ONLY | INFO_ONLY | _TIME_LIMITS


def _name_of(wrapper: object) -> tuple[str, str]:
    kind = wrapper if isinstance(wrapper, type) else type(wrapper)
    return str(kind.__module__).partition(".")[0], kind.__name__


def named(wrapper: object) -> str:
    return f"the wrapper {type(wrapper).__name__}"


def is_patched(wrapper: object) -> bool:
    return "step" in vars(wrapper) or "reset" in vars(wrapper)


def has_own(wrapper: Wrapper, method: str) -> bool:
    """Whether its `step` or `reset` is another than that of Gymnasium's base classes."""
    bases = gym.Wrapper, gym.ObservationWrapper, gym.ActionWrapper, gym.RewardWrapper
    own = getattr(type(wrapper), method)
    return method in vars(wrapper) or all(own is not getattr(base, method) for base in bases)


def is_view(wrapper: Wrapper) -> bool:
    """Whether the wrapper can only map observations or give masks."""
    maps_more = isinstance(wrapper, gym.ActionWrapper | gym.RewardWrapper)
    return not (maps_more or has_own(wrapper, "step") or has_own(wrapper, "reset"))
