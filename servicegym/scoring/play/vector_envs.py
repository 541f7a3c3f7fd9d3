"""One env of a Gymnasium vector env, in the single wrappers that match the vector ones."""

import copy
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
from gymnasium import wrappers

from servicegym.common.fingerprint import fingerprint
from servicegym.common.parameters import Parameters
from servicegym.envs.vector import NEVER, ServiceVectorEnv
from servicegym.scoring.play.known_wrappers import Env

_LOOKED_THROUGH = {
    "DictInfoToList",
    "HumanRendering",
    "NormalizeReward",
    "RecordEpisodeStatistics",
    "RecordVideo",
}


def one_of(envs: gym.vector.VectorEnv[Any, Any, Any]) -> Env:
    """Raise a ValueError if no single env is known to act as each copy does."""
    kind = type(envs)
    if isinstance(envs, gym.vector.VectorWrapper) and kind.__module__.startswith("gymnasium."):
        return _in_single_wrapper(envs)
    ours = all(m.__module__.startswith("servicegym.") for m in (kind.step, kind.reset))
    if isinstance(envs, ServiceVectorEnv) and ours:
        limit = envs._limit
        return envs.single if limit == NEVER else wrappers.TimeLimit(envs.single, limit)
    if isinstance(envs, gym.vector.SyncVectorEnv) and kind.step is gym.vector.SyncVectorEnv.step:
        return first_of(envs.envs)
    raise _opaque(envs)


def first_of(copies: Sequence[Env]) -> Env:
    """The first of some copies of an env. Raise a ValueError if their systems differ."""
    systems = [getattr(each.unwrapped, "system", None) for each in copies]
    if len({fingerprint(each) for each in systems if isinstance(each, Parameters)}) > 1:
        raise ValueError(
            "the copies in this vector env have different parameters; pass one of them"
        )
    return copies[0]


def _in_single_wrapper(envs: Any) -> Env:
    name = type(envs).__name__
    if name in _LOOKED_THROUGH:
        return one_of(envs.env)
    if name in ("ClipAction", "FlattenObservation", "NumpyToTorch"):
        single: Env = getattr(wrappers, name)(one_of(envs.env))
        return single
    if name == "RescaleAction":
        space = envs.single_action_space
        return wrappers.RescaleAction(one_of(envs.env), space.low, space.high)
    if name == "NormalizeObservation":
        scaled: Any = wrappers.NormalizeObservation(one_of(envs.env), envs.epsilon)
        scaled.obs_rms = copy.deepcopy(envs.obs_rms)
        scaled.update_running_mean = envs.update_running_mean
        return scaled
    raise _opaque(envs)


def _opaque(envs: object) -> ValueError:
    return ValueError(
        f"cannot look inside a {type(envs).__name__}; pass a single env from gym.make"
    )
