"""Finding an env by the name that a user types."""

import re
import warnings
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from servicegym.common.compatibility import FIRST_BASELINES
from servicegym.common.errors import unknown
from servicegym.common.loading import load_module
from servicegym.envs.registry import ENV_ARGUMENTS, NAMESPACE, REGISTRY


def env_id(name: str) -> str:
    """The full id of an env named with or without its namespace and version, in any case.

    As in Gymnasium, "module:name" imports the module first, so that it can register the env;
    "folder/file.py:name" does the same for a file.

    Without a version, a user's name means its newest and ours means its first, so that a script
    keeps its numbers. A user's env wins over any that we added after the first release.
    """
    module, _, name = name.rpartition(":")
    if module:
        load_module(module)
    specs = [spec for spec in gym.registry.values() if is_scorable(spec)]
    named = [spec for spec in specs if _is_named(spec, name)]
    # Any other Gymnasium env, such as FrozenLake-v1, can be scored if it has a toy-text P.
    others = (spec for spec in gym.registry.values() if _may_have_tables(spec))
    named = named or [spec for spec in others if _is_named(spec, name)]
    if not named:
        raise ValueError(unknown("env", name, dict.fromkeys(spec.name for spec in specs)))
    chosen = max(reversed(named), key=_precedence)
    versions = [spec for spec in named if spec.namespace == chosen.namespace == NAMESPACE]
    if len(versions) > 1:
        newest = max(spec.version or 0 for spec in versions)
        warnings.warn(
            f"{name!r} means {chosen.name}-v{chosen.version}; a newer version exists, "
            f"{chosen.name}-v{newest}. Give the version to choose one",
            stacklevel=2,
        )
    return chosen.id


def is_scorable(spec: EnvSpec) -> bool:
    """Whether an id is in our registry, or is a user's own id for one of our env classes."""
    entry = spec.entry_point
    module = entry if isinstance(entry, str) else getattr(entry, "__module__", "")
    return spec.id in REGISTRY or module.startswith("servicegym.envs.")


def make(name: str, parameters: dict[str, Any] | None = None) -> gym.Env[Any, Any]:
    """`gym.make`, for a name that `env_id` understands and parameters from a user's file."""
    for reserved in ("id", "disable_env_checker", *ENV_ARGUMENTS):
        if reserved in (parameters or {}) and reserved != "observation":
            raise ValueError(f"unknown parameter {reserved!r}: it is no parameter of the system")
    spec = gym.registry[env_id(name)]
    try:
        # Given the spec, Gymnasium does not warn of newer versions: `env_id` does that.
        return gym.make(spec, **parameters or {})
    except TypeError as error:
        if "unexpected keyword argument" not in str(error):
            raise
        raise ValueError(f"unknown parameter of {spec.id}: {error}") from None


def _may_have_tables(spec: EnvSpec) -> bool:
    """Of Gymnasium's own envs only the toy-text ones do, and others need further packages."""
    entry = str(spec.entry_point)
    return entry.startswith("gymnasium.envs.toy_text.") or not entry.startswith("gymnasium.")


def _is_named(spec: EnvSpec, name: str) -> bool:
    pattern = f"({re.escape(spec.namespace or '')}/)?{re.escape(spec.name)}(-v{spec.version})?"
    return bool(re.fullmatch(pattern, name.strip(), re.IGNORECASE))


def _precedence(spec: EnvSpec) -> tuple[bool, bool, int]:
    ours, version = spec.namespace == NAMESPACE, spec.version or 0
    return spec.id in FIRST_BASELINES, not ours, -version if ours else version
