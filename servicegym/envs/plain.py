"""A registered Gymnasium env that is no `ServiceEnv`, seen as one."""

import copy
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from servicegym.common.arrays import Bools
from servicegym.common.caching import cached_property
from servicegym.envs.adapter import Adapter
from servicegym.envs.base import ServiceEnv
from servicegym.envs.registry import registration_of
from servicegym.envs.toy_text import NotToyTextError, ToyTextEnv, has_toy_text


class PlainEnv(Adapter):
    """An adapter that forwards to a user's env, which is its `unwrapped`.

    Masks come from the env's `action_masks()`, or else from `info["action_mask"]`.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self._adopt(env)
        self._mask = None
        self.episodic = bool(getattr(env, "episodic", True))
        self.step_length = float(getattr(env, "step_length", 1.0))

    @cached_property
    def masks_follow_observations(self) -> bool:
        if hasattr(self._env, "action_masks"):
            return False
        return "action_mask" not in copy.deepcopy(self._env).reset(seed=0)[1]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self._env.reset(seed=seed, options=options)
        self._mask = info.get("action_mask")
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        result: tuple[Any, Any, bool, bool, dict[str, Any]] = self._env.step(action)
        self._mask = result[4].get("action_mask")
        return result

    def action_masks(self) -> Bools | None:
        own = getattr(self._env, "action_masks", None)
        mask = own() if own else self._mask
        return super().action_masks() if mask is None else np.array(mask, dtype=bool)


def as_service_env(env: object) -> ServiceEnv:
    """An unwrapped env as a `ServiceEnv`. It must be one, have a toy-text `P`, or be registered."""
    if isinstance(env, ServiceEnv):
        return env
    if isinstance(env, gym.Env) and has_toy_text(env):
        try:
            return ToyTextEnv(env)
        except NotToyTextError as reason:
            name = type(env).__name__
            warnings.warn(f"{name} can only be simulated, not solved: {reason}", stacklevel=2)
            return PlainEnv(env)
    if isinstance(env, gym.Env) and registration_of(env):
        return PlainEnv(env)
    raise ValueError(
        f"{env!r} is not a servicegym env; pass one from gym.make, its name, or an env with a "
        "toy-text P. Your own system or env class becomes one through servicegym.register."
    )
