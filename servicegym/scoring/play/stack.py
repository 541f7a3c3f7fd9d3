"""An env in its wrappers, linked for play, with a tap that records what the env itself does."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from servicegym.common.arrays import Bools
from servicegym.common.caching import cached_property
from servicegym.envs.base import action_sizes
from servicegym.scoring.play.known_wrappers import Env, Wrapper, is_time_limit

Step = tuple[Any, Any, bool, bool, dict[str, Any]]


@dataclass(slots=True)
class Traffic:
    """What has passed a tap."""

    steps: int = 0
    observation: Any = None  # a copy of the last one, which no wrapper can have changed
    mask: Any = None  # the last `info["action_mask"]`
    info: Any = None
    action: Any = None
    outcome: tuple[Any, bool, bool] = (0.0, False, False)  # the reward and the two endings
    before_step: Callable[[Any], None] | None = None  # called with each action
    instead: Callable[[], Step] | None = None  # what to answer in place of a step
    observe: Callable[[], Any] | None = None  # in place of the copy


class Tap(gym.Wrapper[Any, Any, Any, Any]):
    """A wrapper that records, and that those around it cannot tell from what it wraps."""

    traffic: Traffic

    def __init__(self, env: Env) -> None:
        vars(self).update(vars(gym.Wrapper(env)), traffic=Traffic())

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("env"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.env, name, value)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Tap, (self.env,)  # a policy's own copy of the env records nothing of ours

    def __deepcopy__(self, memo: dict[int, Any]) -> "Tap":
        return Tap(copy.deepcopy(self.env, memo))

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return self.env.spec

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        self._note(observation, info)
        return observation, info

    def step(self, action: Any) -> Step:
        traffic = self.traffic
        if traffic.instead:
            result = traffic.instead()
        else:
            if traffic.before_step:
                traffic.before_step(action)
            result = self.env.step(action)
        traffic.steps += 1
        traffic.action, traffic.outcome = action, result[1:4]
        self._note(result[0], result[4])
        return result

    def _note(self, observation: Any, info: dict[str, Any]) -> None:
        traffic = self.traffic
        traffic.observation = traffic.observe() if traffic.observe else copied(observation)
        # Copies, since wrappers may write to what they are given.
        traffic.info, mask = dict(info), info.get("action_mask")
        traffic.mask = None if mask is None else copied(mask)


class Stack:
    """The `outer` env that a policy plays, and the `traffic` of the innermost one, `env`."""

    def __init__(self, outer: Env, tap: Tap) -> None:
        self.outer, self.tap, self.traffic = outer, tap, tap.traffic
        self.env: Any = tap.env
        self._masks = outer.get_wrapper_attr("action_masks")
        self.sizes = action_sizes(outer.action_space)
        self.layers: list[Any] = []  # outermost first, as they were linked
        while outer is not tap:
            self.layers.append(outer)
            outer = outer.env  # type: ignore[attr-defined]
        self._time_limits = [layer for layer in self.layers if is_time_limit(layer)]

    @classmethod
    def of(cls, env: Env, layers: Iterable[Wrapper]) -> "Stack":
        """Link these very wrappers around the env, innermost first. They must be borrowed."""
        outer: Env
        outer = tap = Tap(env)
        for layer in layers:
            layer.env, outer = outer, layer
        return cls(outer, tap)

    @cached_property
    def bare_twin(self) -> Any:
        """A copy of the unwrapped env that no wrapper touches, or None if it cannot be copied."""
        with suppress(Exception):
            return copy.deepcopy(self.env.unwrapped)
        return None

    @contextmanager
    def arriving(self, state: int, reward: float = 0.0) -> Iterator[None]:
        """Let a finite env answer any step in the block as if it had moved to this state."""
        env, traffic = self.env, self.traffic

        def arrive() -> Step:
            env.place_at(state)
            observation, info = env.observe(), dict(traffic.info)
            if "action_mask" in info:
                mask = env.masks_of(env.observations_of(env.tables.states[state : state + 1]))[0]
                info["action_mask"] = mask.astype(np.int8)
            return observation, reward, bool(env.tables.terminal[state]), False, info

        traffic.instead = arrive
        try:
            yield
        finally:
            traffic.instead = None

    def go_to_the_last_step(self) -> None:
        """Make the next step the last that the TimeLimits allow."""
        for limit in self._time_limits:
            limit._elapsed_steps = limit._max_episode_steps - 1

    @property
    def out_of_time(self) -> bool:
        """Whether a TimeLimit has run out."""
        return any(each._elapsed_steps >= each._max_episode_steps for each in self._time_limits)

    def depends_on_the_time(self, agrees: Callable[[], bool]) -> bool:
        """Whether something that fails now holds whenever the TimeLimits are turned back."""
        now = [(limit, limit._elapsed_steps) for limit in self._time_limits]
        for _ in range(5):
            for at_the_start in (True, False, False, True):
                for limit, steps in now:
                    limit._elapsed_steps = 0 if at_the_start else steps
                if agrees() != at_the_start:
                    return False
        return True

    def mask(self, info: dict[str, Any] | None = None) -> Bools | None:
        """The actions allowed now: by `action_masks()`, or by an `info` that a wrapper altered."""
        if self.sizes is None:
            return None
        mask = info.get("action_mask") if info else None
        if mask is None or frozen(mask) == frozen(self.traffic.mask):
            mask = self._masks()
        if mask is not None and (flat := flat_mask(mask)).size == sum(self.sizes):
            return flat
        return np.ones(sum(self.sizes), dtype=bool)  # the wrappers have actions of their own


def flat_mask(mask: Any) -> Bools:
    """A new boolean mask, also from Gymnasium's tuple of one for each dimension."""
    if isinstance(mask, tuple | list) and np.ndim(mask[0]):
        mask = np.concatenate(mask)
    return np.asarray(mask).astype(bool).ravel()


def copied(observation: Any) -> Any:
    return observation.copy() if type(observation) is np.ndarray else copy.deepcopy(observation)


def frozen(value: Any) -> Any:
    """An observation or an action as something that `==` compares by its contents."""
    if isinstance(value, dict):
        return {key: frozen(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return tuple(map(frozen, value))
    array = np.asarray(value)
    return array.astype(float).tobytes() if array.dtype.kind in "biuf" else repr(value)
