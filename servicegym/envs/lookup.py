"""Naming envs, and registering users' own systems."""

import importlib
import re
import sys
from pathlib import Path
from typing import Any

import gymnasium as gym

from servicegym.common.errors import unknown
from servicegym.envs.registration import NAMESPACE

_ENV_ARGUMENTS = ("render_mode", "observation", "system_class", "num_envs", "max_episode_steps")


def env_id(name: str) -> str:
    """The full id of an env named with or without its namespace and version, in any case.

    As in Gymnasium, "module:name" imports the module first, so that it can register the env;
    "folder/file.py:name" does the same for a file.
    """
    module, _, name = name.rpartition(":")
    if module:
        _import(module)
    specs = [spec for spec in gym.registry.values() if is_ours(spec)]
    # The newest version wins, and our own namespace.
    specs.sort(key=lambda spec: (spec.namespace == NAMESPACE, spec.version or 0))
    for spec in reversed(specs):
        pattern = f"({re.escape(spec.namespace or '')}/)?{re.escape(spec.name)}(-v{spec.version})?"
        if re.fullmatch(pattern, name.strip(), re.IGNORECASE):
            return spec.id
    raise ValueError(unknown("env", name, dict.fromkeys(spec.name for spec in specs)))


def _import(module: str) -> None:
    """Import a module, also from the current folder, which a console script does not search."""
    folder, name = Path(module).parent, module
    if module.endswith(".py"):
        name = Path(module).stem
    if str(folder.resolve()) not in sys.path:
        sys.path.append(str(folder.resolve()))
    try:
        importlib.import_module(name)
    except (ImportError, SyntaxError, TypeError) as error:
        raise ValueError(f"cannot import {module!r}: {error}") from None


def is_ours(spec: gym.envs.registration.EnvSpec) -> bool:
    """Whether an id leads to one of our env classes."""
    entry = spec.entry_point
    return (entry if isinstance(entry, str) else getattr(entry, "__module__", "")).startswith(
        "servicegym.envs."
    )


def make(name: str, parameters: dict[str, Any] | None = None) -> gym.Env[Any, Any]:
    """`gym.make`, for a name that `env_id` understands and parameters from a user's file."""
    for reserved in ("id", "disable_env_checker", *_ENV_ARGUMENTS):
        if reserved in (parameters or {}) and reserved != "observation":
            raise ValueError(f"unknown parameter {reserved!r}: it is no parameter of the system")
    return gym.make(env_id(name), **parameters or {})


def register(
    id: str, system: type, *, max_episode_steps: int | None = None, **defaults: Any
) -> None:
    """Register your own system as an env, with its native vector env.

    Args:
        id: Such as "myproject/Repair-v0".
        system: A subclass of `FiniteSystem` or `ContinuousTimeSystem`.
        max_episode_steps: Where episodes are cut: by default at 2,000 steps, or never if the
            system is episodic.
        defaults: Parameters that differ from the class's own defaults.
    """
    from servicegym.common.parameters import plain
    from servicegym.systems.finite import FiniteSystem

    if not (isinstance(system, type) and issubclass(system, FiniteSystem)):
        raise ValueError(f"system={system!r}: must be a subclass of servicegym.FiniteSystem")
    if id.startswith(f"{NAMESPACE}/"):
        raise ValueError(f"id={id!r}: choose a namespace of your own, such as 'myproject/'")
    for name in _ENV_ARGUMENTS:
        if name in system.model_fields:
            raise ValueError(f"{system.__name__}: {name!r} is an argument of every env; rename it")
    # A name keeps the spec fit for JSON, but only a class at the top of its module has one.
    named = getattr(sys.modules.get(system.__module__), system.__name__, None) is system
    system_class = f"{system.__module__}:{system.__name__}" if named else system
    gym.register(
        id,
        entry_point="servicegym.envs.finite:FiniteEnv",
        vector_entry_point="servicegym.envs.finite_vector:FiniteVectorEnv",
        max_episode_steps=max_episode_steps or (None if system.episodic else 2_000),
        kwargs={"system_class": system_class, **plain(defaults)},
    )
