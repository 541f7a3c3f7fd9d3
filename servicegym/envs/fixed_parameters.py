"""Refusing to set a parameter on a live env, whose tables and spaces were built from it."""

import functools
import inspect
from abc import ABCMeta
from typing import Any

from servicegym.common.parameters import Parameters


class MarksBuilt(ABCMeta):
    """Sets `_built` on an env once every `__init__` has returned, a user's subclass's too."""

    def __call__(cls, /, *arguments: Any, **keywords: Any) -> Any:
        env = super().__call__(*arguments, **keywords)
        # A new dict, since Python 3.11 finds attributes slowly in the one that `vars` exposed.
        env.__dict__ = dict(vars(env), _built=True)
        return env

    @property
    def __signature__(cls: Any) -> inspect.Signature:
        """That of `__init__`, which `__call__` would hide."""
        return inspect.signature(functools.partial(cls.__init__, None))


class FixedParameters(metaclass=MarksBuilt):
    """A mixin for an env whose `system`, and the parameters of that, cannot be set once built.

    An assignment to any attribute costs a call, so a quick `step` avoids them.
    """

    _built = False

    def __setattr__(self, name: str, value: Any) -> None:
        known = name != "system" and (name in self.__dict__ or hasattr(type(self), name))
        if self._built and not known:
            refuse_parameter(self, name)
        super().__setattr__(name, value)


def is_parameter(env: Any, name: str) -> bool:
    """Whether `name` is a parameter of the env's system, and no attribute of the env's own."""
    system = vars(env).get("system")
    if not isinstance(system, Parameters):
        return False
    return name == "system" or (name in type(system).model_fields and name not in vars(env))


def refuse_parameter(env: Any, name: str) -> None:
    if is_parameter(env, name):
        example = "..." if name == "system" else f"{name}=..."
        raise AttributeError(
            f"cannot set {name!r} on a live env: its parameters are fixed when it is made. "
            f"Make another with gym.make(id, {example})"
        )
