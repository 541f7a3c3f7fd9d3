"""Limits on an env's metrics, as a wrapper that reports each step's costs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, overload

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from servicegym.common.arrays import Floats, Ints
from servicegym.envs.base import action_sizes
from servicegym.envs.finite import FiniteEnv, is_finite
from servicegym.envs.lookup import make
from servicegym.envs.plain import as_service_env
from servicegym.envs.vector import ServiceVectorEnv
from servicegym.systems.limits import Limits, as_arguments, in_words, read_limits
from servicegym.systems.ratios import ratio_in, ratio_without_tables, row_amounts

Env = gym.Env[Any, Any]
VectorEnv = gym.vector.VectorEnv[Any, Any, Any]
Bounds = Mapping[str, float] | None


class Costs:
    """What each step of a finite env adds towards each limit."""

    def __init__(self, env: FiniteEnv, limits: Limits) -> None:
        self.env, self._limits = env, limits
        self._ratios = [
            ratio_in(env.tables, limit.metric)
            if env.tabular
            else ratio_without_tables(env.dynamics, limit.metric)
            for limit in limits
        ]
        costs = [ratio.cost(limit) for ratio, limit in zip(self._ratios, limits, strict=True)]
        self._factors = [factors for factors, _ in costs]
        self.thresholds = np.array([threshold for _, threshold in costs])

    def metrics(self, totals: Mapping[str, float]) -> dict[str, float]:
        """The limited metrics, given the means or the sums of the amounts."""
        pairs = zip(self._limits, self._ratios, strict=True)
        return {limit.metric: ratio.of(totals) for limit, ratio in pairs}

    def of_numbers(self, states: Any, chosen: Any) -> Floats:
        """In states given by their numbers in the tables: one of them, or an array."""
        tables = self.env.tables
        by_row = tables.derived(
            ("costs", self._limits), lambda: self._of(row_amounts(tables), len(tables.mdp.rewards))
        )
        return by_row.take(tables.rows[states, chosen], axis=0)

    def of_states(self, states: Ints, chosen: Ints) -> Floats:
        if self.env.tabular:
            return self.of_numbers(self.env.tables.index.find(states), chosen)
        dynamics = self.env.dynamics
        return self._of(dynamics.amounts(states, dynamics.taken(states, chosen)), len(states))

    def _of(self, amounts: Mapping[str, Floats], count: int) -> Floats:
        pairs = zip(self._factors, self._ratios, strict=True)
        return np.column_stack([own @ ratio.parts(amounts, count) + 0.0 for own, ratio in pairs])


class Constrained(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """An env under limits; see `constrained`. Stored specs name this class."""

    def __init__(self, env: Env, at_most: Bounds = None, at_least: Bounds = None) -> None:
        added = _checked(at_most, at_least)
        arguments: dict[str, Any] = as_arguments(added)
        gym.utils.RecordConstructorArgs.__init__(self, **arguments)
        super().__init__(env)
        self.limits = _limits_within(env) + added
        inner = as_service_env(env.unwrapped)
        self._costs = Costs(inner, self.limits) if is_finite(inner) else None

    @property
    def cost_limits(self) -> Floats:
        """What the mean of `info["cost"]`, or its sum over an episode, may be at most."""
        if self._costs is None:
            raise ValueError("only a finite system has costs for each step")
        return self._costs.thresholds.copy()

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """Without a native vector env, which `gym.make_vec` would refuse to put in wrappers."""
        spec = super().spec
        return spec and replace(spec, vector_entry_point=None)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | ({"cost": np.zeros(len(self.limits))} if self._costs else {})

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._costs is None:
            return self.env.step(action)
        inner = self._costs.env
        if inner.tabular:
            cost = self._costs.of_numbers(inner.index, inner.action_number(action))
        else:
            chosen = np.array([inner.action_number(action)])
            cost = self._costs.of_states(inner.state[None], chosen)[0]
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, info | {"cost": cost}

    def __str__(self) -> str:
        return f"<Constrained({in_words(self.limits)}){self.env}>"


class ConstrainedVector(gym.vector.VectorWrapper):
    """A native vector env under limits; see `constrained`."""

    def __init__(self, env: VectorEnv, at_most: Bounds = None, at_least: Bounds = None) -> None:
        super().__init__(env)
        native = env.unwrapped
        if not (isinstance(native, ServiceVectorEnv) and is_finite(native.single)):
            raise ValueError(
                f"limits go on the native vector env of a finite system, and {native} is not one; "
                "put them on a single env, and pass its spec to gym.make_vec"
            )
        self.limits = _limits_within(env) + _checked(at_most, at_least)
        self._native, self._costs = native, Costs(native.single, self.limits)
        self.cost_limits = self._costs.thresholds.copy()

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, self._with(info, np.zeros((self.num_envs, len(self.limits))))

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        single, running = self._costs.env, ~self._native._finished  # the others only restart
        states = single.states_of(self._native._observe()[running])
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        chosen, costs = np.asarray(actions)[running], np.zeros((self.num_envs, len(self.limits)))
        if running.any():
            if sizes := single.action_space.shape and action_sizes(single.action_space):
                chosen = np.ravel_multi_index(tuple(chosen.T), sizes)
            costs[running] = self._costs.of_states(states, chosen.astype(np.int64))
        if "final_info" in info:
            info["final_info"] |= {"cost": costs.copy(), "_cost": info["_final_info"].copy()}
        return observations, rewards, terminated, truncated, self._with(info, costs)

    def _with(self, info: dict[str, Any], costs: Floats) -> dict[str, Any]:
        return info | {"cost": costs, "_cost": np.ones(self.num_envs, dtype=bool)}


@overload
def constrained(env: Env | str, at_most: Bounds = None, at_least: Bounds = None) -> Constrained: ...
@overload
def constrained(
    env: VectorEnv, at_most: Bounds = None, at_least: Bounds = None
) -> ConstrainedVector: ...
def constrained(env: Any, at_most: Bounds = None, at_least: Bounds = None) -> Any:
    """Put limits on an env's metrics. Scoring, tuning and training then keep to them.

    A limit holds for a metric as `evaluate` reports it. In a finite system each step's
    `info["cost"]` is an array with an entry for each limit: those of `at_most`, then those of
    `at_least`. The limits are met if its mean, or its sum over an episode, is at most
    `env.cost_limits`. An entry is the step's amount of the metric, and for a ratio, numerator −
    limit × denominator. For `at_least` it has the opposite sign.

    Args:
        env: An env from `gym.make` or its name, or a finite system's from `gym.make_vec`. Wrappers
            that change the actions must go around the result.
        at_most: The greatest value allowed, by metric.
        at_least: The least value allowed, by metric.

    Returns:
        The env in a wrapper. Its rewards and dynamics are the same.

    Raises:
        ValueError: A finite system has no such metric, or it is no sum or ratio of sums.

    Examples:
        >>> limited = sg.constrained("LearningServer", at_most={"jobs_0": 1.2})
        >>> best = sg.solve(limited)
        >>> round(best.value, 4), round(best.prices["jobs_0"], 3)
        (-4.6606, 0.208)
    """
    if isinstance(env, gym.vector.VectorEnv):
        return ConstrainedVector(env, at_most, at_least)
    if not isinstance(env, str | gym.Env):
        raise ValueError(f"{env!r} is not an env; pass one from gym.make, or its name")
    return Constrained(make(env) if isinstance(env, str) else env, at_most, at_least)


def make_within(name: str, parameters: dict[str, Any], at_most: Bounds, at_least: Bounds) -> Env:
    """`lookup.make`, under these limits if there are any."""
    return within(make(name, parameters), read_limits(at_most, at_least))


def within(env: Env, limits: Limits) -> Env:
    """The env, under any of these limits that it lacks."""
    own = limits_of_env(env)
    lacking = tuple(limit for limit in limits if limit not in own)
    return Constrained(env, **as_arguments(lacking)) if lacking else env


def limits_of_env(env: Any) -> Limits:
    return limits_of_layers(_layers_of(env))


def limits_of_layers(layers: Any) -> Limits:
    """The limits that these wrappers, innermost first, put on an env."""
    own = (each for each in reversed(layers) if isinstance(each, Constrained | ConstrainedVector))
    return next((each.limits for each in own), ())


def _checked(at_most: Bounds, at_least: Bounds) -> Limits:
    if limits := read_limits(at_most, at_least):
        return limits
    raise ValueError('no limit is given; give at_most or at_least, such as at_most={"wait": 0.5}')


def _limits_within(env: Any) -> Limits:
    """Those that are on the env already. Raise if a wrapper would hide the actions taken."""
    for layer in _layers_of(env):
        recodes = isinstance(layer, gym.ActionWrapper | gym.vector.VectorActionWrapper)
        if (recodes or layer.action_space != layer.env.action_space) and _has_costs(env.unwrapped):
            raise ValueError(
                f"the wrapper {type(layer).__name__} changes the actions, on which costs depend; "
                "put the limits on the env first, and that wrapper around them"
            )
    return limits_of_env(env)


def _layers_of(env: Any) -> list[Any]:
    """Its wrappers, innermost first."""
    is_wrapper = isinstance(env, gym.Wrapper | gym.vector.VectorWrapper)
    return [*_layers_of(env.env), env] if is_wrapper else []


def _has_costs(env: object) -> bool:
    return is_finite(env) or isinstance(env, ServiceVectorEnv)
