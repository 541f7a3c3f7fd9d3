"""A finite system's actions: their numbers, their names, and what its methods are given."""

import itertools
import warnings
from collections import namedtuple
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from math import isfinite, prod
from numbers import Integral, Number, Real
from typing import Any

import numpy as np

from servicegym.common.arrays import Array, Ints
from servicegym.common.caching import cached_property
from servicegym.common.errors import TooLargeError

MAX_ACTIONS = 1_000_000

VALUES_ADVICE = (
    "It must be two whole numbers (least, greatest), a range, or a set of numbers such as {2.5, 3}"
)


class Actions:
    """The named `actions`, or else every combination of the `action_variables()`.

    Attributes:
        variables: The values of each action variable, in order. It is empty for named actions.
        count: How many actions there are.
    """

    def __init__(self, system: Any) -> None:
        self._owner = type(system).__name__
        self._named = tuple(getattr(system, "actions", ()))
        self.variables: dict[str, Sequence[Any]] = {}
        # With `actions`, a field or method called action_variables is the user's own.
        if not self._named:
            self.variables = _read_variables(system)
        self.count = len(self._named) or prod(map(len, self.variables.values()))
        if self.variables and self.count > MAX_ACTIONS:
            raise TooLargeError(
                f"{self._owner}.action_variables() makes {self.count:,} actions, and the limit is "
                f"{MAX_ACTIONS:,}; narrow the ranges, or take the decisions one after another"
            )

    @cached_property
    def arguments(self) -> Sequence[Any]:
        """What the system's methods are given for each action."""
        if not self.variables:
            return range(self.count)
        kind = _action_class(tuple(self.variables))
        return [kind(*values) for values in itertools.product(*self.variables.values())]

    @cached_property
    def names(self) -> tuple[str, ...]:
        words = ([f"{name}={v}" for v in values] for name, values in self.variables.items())
        return self._named or tuple(map(", ".join, itertools.product(*words)))

    def decode(self, numbers: Array) -> Any:
        """The action variables of an array of actions, as a named tuple of arrays."""
        places = np.unravel_index(numbers, [len(values) for values in self.variables.values()])
        columns = (v[i] for v, i in zip(self._arrays.values(), places, strict=True))
        return _action_class(tuple(self.variables))(*columns)

    def encode(self, values: Any) -> int | Ints:
        """The actions that have these values, given by name or in order. Each may be an array."""
        if isinstance(values, Mapping):
            values = [values[n] for n in self.variables] if set(values) == {*self.variables} else []
        elif len(self.variables) == 1 and not isinstance(values, tuple):
            values = [values]
        if not isinstance(values, tuple | list) or len(values) != len(self.variables):
            raise ValueError(f"an action of {self._owner} must give {', '.join(self.variables)}")
        with suppress(KeyError, TypeError):  # single values, as they were listed
            return self._numbers[tuple(values)]
        numbers: Any = 0
        for (name, choices), given in zip(self.variables.items(), values, strict=True):
            known, wanted = self._arrays[name], np.asarray(given)
            if wanted.dtype.kind not in "biuf":
                raise ValueError(f"{name}={given!r}: must be a number")
            # The nearest value, so that 0.1 + 0.2 finds 0.3.
            places = np.searchsorted((known[1:] + known[:-1]) / 2, wanted)
            tolerance = 1e-7 if wanted.dtype == np.float32 else 1e-12
            missed = ~(np.abs(known[places] - wanted) <= tolerance * np.abs(known).max())
            if missed.any():
                shown = ", ".join(map(str, choices))
                if len(choices) > 6:
                    shown = f"{choices[0]}, {choices[1]}, ..., {choices[-1]}"
                raise ValueError(f"{name}={wanted[missed].flat[0]}: must be one of {shown}")
            numbers = numbers * len(known) + places
        return np.asarray(numbers) if np.ndim(numbers) else int(numbers)

    def warn_of_values(self) -> None:
        """Warn if `actions` holds values, since the methods are given their places instead."""
        if any(not (isinstance(a, str) or np.array_equal(a, i)) for i, a in enumerate(self._named)):
            shown = ", ".join(map(str, self._named[:5])) + (", ..." if self.count > 5 else "")
            warnings.warn(
                f"{self._owner}.actions = ({shown}) only names the actions: the methods get each "
                f"action's index, 0 to {self.count - 1}, and not these values. To get values, "
                "replace `actions` with action_variables(), such as {'order': range(0, 11, 5)}, "
                "and read action.order. To keep the indices, write the names as strings.",
                stacklevel=3,
            )

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        return {name: np.asarray(values) for name, values in self.variables.items()}

    @cached_property
    def _numbers(self) -> dict[tuple[Any, ...], int]:
        return {values: i for i, values in enumerate(itertools.product(*self.variables.values()))}


def _read_variables(system: Any) -> dict[str, Sequence[Any]]:
    owner, method = type(system).__name__, getattr(system, "action_variables", None)
    if not callable(method):
        raise ValueError(
            f"{owner} must name its actions, as in actions = ('wait', 'serve'), or define the "
            "method action_variables()"
        )
    given = method()
    if not (isinstance(given, Mapping) and given):
        raise ValueError(
            f"{owner}.action_variables() gives {given!r}: must be a dict such as "
            "{'order': (0, 20)}"
        )
    variables = {name: values_of(span) for name, span in given.items()}
    for name, values in variables.items():
        if not values:
            raise ValueError(
                f"{owner}.action_variables() gives {name}: {given[name]!r}. {VALUES_ADVICE}"
            )
    try:
        _action_class(tuple(variables))
    except ValueError as error:
        raise ValueError(f"{owner}.action_variables(): {error}") from None
    return variables


def values_of(span: Any) -> Sequence[Any]:
    """The values in rising order, or none if `span` has no known form.

    A longer tuple or list is not read as values: it would change meaning at a length of two.
    """
    if isinstance(span, range):
        return span if span.step > 0 else span[::-1]
    if isinstance(span, Set) and all(isinstance(v, Real) and isfinite(v) for v in span):
        return np.array(sorted(span)).tolist()
    is_pair = isinstance(span, tuple | list | np.ndarray) and len(span) == 2
    if is_pair and all(isinstance(end, Integral) for end in span):
        return range(span[0], span[1] + 1)
    return ()


_classes: dict[tuple[str, ...], Any] = {}


def _action_class(names: tuple[str, ...]) -> Any:
    """A named tuple that refuses to pass for a number, where a plain one would answer wrongly."""

    def refuse(*_: Any) -> Any:
        raise TypeError(f"the action is a named tuple, not a number: write action.{names[0]}")

    def equals(action: Any, other: Any) -> Any:
        return refuse() if isinstance(other, Number) else tuple.__eq__(action, other)

    def differs(action: Any, other: Any) -> Any:
        return refuse() if isinstance(other, Number) else tuple.__ne__(action, other)

    if names not in _classes:
        arithmetic = ("bool", "add", "radd", "sub", "rsub", "mul", "rmul", "neg")
        members = {f"__{name}__": refuse for name in arithmetic} | {
            "__slots__": (),
            "__eq__": equals,
            "__ne__": differs,
            "__hash__": tuple.__hash__,
            "__reduce__": lambda action: (_rebuild, (names, tuple(action))),
        }
        _classes[names] = type("Action", (namedtuple("Action", names),), members)
    return _classes[names]


def _rebuild(names: tuple[str, ...], values: tuple[Any, ...]) -> Any:
    return _action_class(names)(*values)
