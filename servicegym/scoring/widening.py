"""Widening a cap until the optimum no longer depends on it."""

import warnings
from dataclasses import dataclass
from math import ceil, inf
from numbers import Real
from typing import Any

import gymnasium as gym

from servicegym.common.errors import NotConvergedError, TooLargeError, unknown
from servicegym.common.parameters import given_values, plain
from servicegym.common.progress import working
from servicegym.envs.finite import FiniteEnv
from servicegym.envs.lookup import make
from servicegym.scoring.api import solve
from servicegym.scoring.evaluators.overflow import OverflowWarning
from servicegym.scoring.play.wrapped_env import wrapped_env_of
from servicegym.scoring.results import Solution

_GROWTH = 1.25
_ROUNDS = 30


@dataclass(frozen=True)
class Widening:
    """What `widen` found.

    Attributes:
        value: The optimum at the last setting.
        setting: The parameter's last value.
        env: The env with that setting.
        solution: Its solution.
        history: Each setting that was tried, with its optimum.

    Examples:
        >>> found = sg.widen("DiscretionaryRelease", "capacity")
        >>> found.history[-1] == (found.setting, found.value)
        True
    """

    value: float
    setting: Any
    env: gym.Env[Any, Any]
    solution: Solution
    history: list[tuple[Any, float]]


def widen(
    env: Any,
    parameter: str,
    *,
    tolerance: float = 1e-4,
    discount: float | None = None,
    horizon: int | None = None,
) -> Widening:
    """Raise a cap, by a quarter at a time, until the optimum settles.

    A settled value is evidence, and no proof, that the system without the cap has that optimum.

    Args:
        env: A finite env from `gym.make`, or its name. The search begins at its setting.
        parameter: The cap's name. It holds a whole number, or several, which all grow.
        tolerance: The value has settled when it changes by at most this share of itself.
        discount: As for `solve`.
        horizon: As for `solve`.

    Returns:
        The last env with its optimum, and the values on the way.

    Raises:
        ValueError: The parameter is no cap, or the system grew too large first.
        RuntimeError: The value was still moving after 30 rounds, as in an unstable queue.

    Examples:
        >>> small = gym.make("servicegym/DiscretionaryRelease-v0", capacity=4)
        >>> round(sg.widen(small, "capacity").value, 2)
        23.14
    """
    if not (isinstance(tolerance, Real) and 0 < tolerance < inf):
        raise ValueError(f"tolerance={tolerance!r}: must be a positive number")
    env = make(env) if isinstance(env, str) else env
    system = wrapped_env_of(env).finite_env("widen").system
    names = {info.alias or name: name for name, info in type(system).model_fields.items()}
    if parameter not in names:
        raise ValueError(unknown("parameter", parameter, names))
    setting = getattr(system, names[parameter])
    wider = _wider(parameter, setting)
    if _with(env, parameter, wider).unwrapped.system.variables() == system.variables():
        raise ValueError(f"{parameter} is no cap: raising it widens none of the state's variables")
    history: list[tuple[Any, float]] = []
    with working(f"widening {parameter}") as task, warnings.catch_warnings():
        warnings.simplefilter("ignore", OverflowWarning)
        for _ in range(_ROUNDS):
            task.detail = f"at {setting}"
            try:
                env = _with(env, parameter, setting) if history else env
                best = solve(env, discount=discount, horizon=horizon)
            except TooLargeError as error:
                raise TooLargeError(f"{_so_far(parameter, history)}{error}") from None
            history.append((setting, best.value))
            slack = tolerance * abs(best.value) + (best.upper - best.lower)
            if len(history) > 1 and abs(best.value - history[-2][1]) <= slack:
                return Widening(best.value, setting, env, best, history)
            setting = _wider(parameter, setting)
    raise NotConvergedError(
        f"{_so_far(parameter, history)}Without the cap, every policy may be unstable"
    )


def _wider(name: str, setting: Any) -> Any:
    if isinstance(setting, tuple | list) and setting:
        return tuple(_wider(name, each) for each in setting)
    if isinstance(setting, dict) and setting:
        return {key: _wider(name, each) for key, each in setting.items()}
    if isinstance(setting, bool) or not isinstance(setting, int):
        raise ValueError(f"{name} holds {setting!r}: only a whole number can be widened")
    size = max(ceil(_GROWTH * abs(setting)), abs(setting) + 2)
    return -size if setting < 0 else size


def _with(env: Any, parameter: str, setting: Any) -> gym.Env[Any, Any]:
    """An env like this one, with one parameter changed."""
    if isinstance(env, gym.Env) and env.spec is not None:
        return gym.make(env.spec, **{parameter: plain(setting)})
    own = wrapped_env_of(env).finite_env("widen")
    arguments = given_values(own.system) | {parameter: setting}
    if type(own) is FiniteEnv:
        arguments["system_class"] = type(own.system)
    return type(own)(observation="index" if own.indexed else "vector", **arguments)


def _so_far(parameter: str, history: list[tuple[Any, float]]) -> str:
    tried = ", ".join(f"{value:.6g} at {parameter}={setting}" for setting, value in history[-3:])
    return f"The optimum has not settled: {tried}. " if history else ""
