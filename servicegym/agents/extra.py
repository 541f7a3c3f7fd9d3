"""Importing the modules that need the `agents` extra."""

import importlib
from types import ModuleType

from servicegym.common.errors import MissingExtraError

_PACKAGES = ("sb3_contrib", "stable_baselines3", "tensorboard", "torch")


def torch_module(name: str, purpose: str) -> ModuleType:
    """A module of this package, or an error that says what `purpose` needs installed."""
    try:
        return importlib.import_module(f"servicegym.agents.{name}")
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] in _PACKAGES:
            raise MissingExtraError.of("agents", purpose) from None
        raise
