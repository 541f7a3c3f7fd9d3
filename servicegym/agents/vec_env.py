"""Our native vector envs, as Stable-Baselines3 expects them."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from servicegym.agents.settings import MAX_ENVS
from servicegym.agents.task import Task, task_of
from servicegym.common.arrays import Array
from servicegym.common.checks import whole_number
from servicegym.envs.base import action_sizes
from servicegym.envs.vector import ServiceVectorEnv


def make_vec_env(env: Any, n_envs: int = 128, seed: int | None = None) -> VecEnv:
    """Copies of an env as a Stable-Baselines3 VecEnv, all stepped in one compiled call.

    Args:
        env: An env from `gym.make`, or its name. If it has limits, or its wrappers change
            anything, each copy is stepped through them in turn, which is much slower.
        n_envs: How many copies.
        seed: For the first reset. A model's own seed replaces it.

    Returns:
        A VecEnv for any Stable-Baselines3 algorithm.

    Examples:
        >>> agents.make_vec_env("DiscretionaryRelease", n_envs=8).reset().shape
        (8, 2)
    """
    copies = vec_env_of(task_of(env), whole_number("n_envs", n_envs, 1, MAX_ENVS))
    copies.seed(None if seed is None else whole_number("seed", seed, 0))
    return copies


def vec_env_of(task: Task, count: int) -> VecEnv:
    if task.limits:
        return _Copies([lambda: task.copy(with_costs=True)] * count)
    native = task.native(count)
    return _Copies([task.copy] * count) if native is None else NativeVecEnv(native)


class NativeVecEnv(VecEnv):
    """A copy that finishes restarts in the same step, and its info has `terminal_observation`
    and `TimeLimit.truncated`. Other infos are empty."""

    def __init__(self, native: ServiceVectorEnv) -> None:
        self.native = native
        self._seed: int | None = None
        self._actions = np.empty(0)
        super().__init__(
            native.num_envs, native.single_observation_space, native.single_action_space
        )

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        self._seed = seed
        return [seed] * self.num_envs

    def reset(self) -> Array:
        seed, self._seed = self._seed, None
        options = {key: value for each in self._options for key, value in each.items()}
        self._reset_options()
        return self.native.reset(seed=seed, options=options)[0]

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, _ = self.native.step(self._actions)
        dones = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if dones.any():
            for i in np.flatnonzero(dones).tolist():
                infos[i]["terminal_observation"] = observations[i]
                infos[i]["TimeLimit.truncated"] = not terminated[i]
            observations = self.native.reset(options={"reset_mask": dones})[0]
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.native.close()

    def get_images(self) -> Sequence[Array | None]:
        return self.native.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name not in _SHARED:
            raise AttributeError(f"the copies in a native vector env have no {attr_name!r}")
        return [getattr(self.native.single, attr_name) for _ in self._get_indices(indices)]

    def has_attr(self, attr_name: str) -> bool:
        if attr_name == "action_masks":
            return action_sizes(self.action_space) is not None
        return attr_name in _SHARED

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"cannot set {attr_name!r}: an env's parameters are fixed by gym.make")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name not in ("action_masks", "render"):
            raise AttributeError(f"the copies in a native vector env cannot call {method_name!r}")
        results = getattr(self.native, method_name)(*args, **kwargs)
        results = [None] * self.num_envs if results is None else list(results)
        return results if indices is None else [results[i] for i in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


# What is the same in every copy.
_SHARED = (
    "action_space",
    "episodic",
    "metadata",
    "observation_space",
    "render_mode",
    "spec",
    "system",
)


class _Copies(DummyVecEnv):
    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        # With seed + i, runs with neighbouring seeds would share most of their streams.
        self._seeds = np.random.SeedSequence(seed).generate_state(self.num_envs).tolist()
        return self._seeds
