"""Fields of a frozen dataclass whose values are worked out when they are first read."""

from dataclasses import field
from typing import Any


class _Lazy:
    def __init__(self, default: Any) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = self._default if value is self else value

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        value = vars(instance).get(self._name, self._default)
        if callable(value):
            value = vars(instance)[self._name] = value()
        return value

    def __repr__(self) -> str:
        return repr(self._default)


def lazy_field(default: Any, *, shown: bool = True) -> Any:
    """A field that may be given a function of no arguments in place of its value.

    Equality leaves it out. Unless the function can be pickled, pickle through `resolved`.
    """
    return field(default=_Lazy(default), compare=False, repr=shown)


def resolved(instance: Any) -> dict[str, Any]:
    """An object's attributes, with every lazy one worked out: a `__getstate__`."""
    return {name: getattr(instance, name) for name in list(vars(instance))}
