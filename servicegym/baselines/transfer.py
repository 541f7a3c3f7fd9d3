"""Moving a policy from the finite system that it was made for to another env."""

from dataclasses import dataclass, field
from typing import Any, Self

import gymnasium as gym
import numpy as np

from servicegym.common.arrays import Array, Bools, Ints
from servicegym.common.caching import cached_property
from servicegym.envs.base import ServiceEnv, action_sizes
from servicegym.envs.finite import FiniteEnv, is_finite
from servicegym.systems.state_index import StateIndex
from servicegym.systems.table_system import TableSystem


class MisfitError(ValueError):
    """A policy cannot act in an env. The message is the reason."""


@dataclass(frozen=True, eq=False)
class Signature:
    """What a policy reads and chooses.

    Attributes:
        variables: The names of the state's variables.
        actions: The names of the actions, in the order of the tables.
        numbered: Whether states and actions are known only by number, as in `from_tables`.
        kind: The same for two systems whose actions do the same under other names.
        count: How many states there are, if that is known.
        states: The state that has each number, if that is known and they are not `numbered`.
    """

    variables: tuple[str, ...]
    actions: tuple[str, ...]
    numbered: bool = False
    kind: str | None = None
    count: int | None = None
    states: Ints | None = field(default=None, repr=False)

    @classmethod
    def of(cls, env: FiniteEnv, *, listed: bool = False) -> Self:
        """With its states if they are to be `listed`, which builds the tables."""
        dynamics, numbered, system = env.dynamics, is_numbered(env), type(env.system)
        kind = str(env.action_meaning or f"{system.__module__}.{system.__qualname__}")
        states = env.tables.states if listed or numbered else None
        count = None if states is None else len(states)
        names = tuple(map(str, dynamics.variables)), tuple(map(str, dynamics.actions))
        return cls(*names, numbered, kind, count, None if numbered else states)


def is_numbered(env: ServiceEnv) -> bool:
    return is_finite(env) and isinstance(env.system, TableSystem)


class Transfer:
    """From a finite env's states to those of a policy, and from the policy's actions to the env's.

    Names are matched where both sides have them. Otherwise numbers are.

    Attributes:
        env: That env.
        renumbered: The env's number for each of the policy's actions, or -1 where it has none.
            None if the numbers are the same.

    Raises:
        MisfitError: The two do not fit.
    """

    def __init__(self, own: Signature, env: FiniteEnv) -> None:
        self._own, self.env, other = own, env, Signature.of(env)
        self._by_number = own.numbered != other.numbered
        self._columns = list(range(len(own.variables)))
        if self._by_number:
            if not own.numbered and own.states is None:
                raise MisfitError(f"it reads {_listed(own.variables)}, not a state's number")
            if own.count is None:
                raise MisfitError("it reads a state's number, and does not say of how many")
            if own.count != (count := len(env.tables.states)):
                raise MisfitError(f"it is for {own.count:,} states, not {count:,}")
        elif sorted(own.variables) == sorted(other.variables):
            self._columns = [other.variables.index(name) for name in own.variables]
        elif len(own.variables) != len(other.variables) or _displaced(own, other):
            raise MisfitError(f"it reads {_listed(own.variables)}, not {_listed(other.variables)}")
        self.renumbered = _renumbered(own, other)

    @property
    def changes_nothing(self) -> bool:
        in_order = self._columns == sorted(self._columns)
        return in_order and not self._by_number and self.renumbered is None

    def states(self, states: Ints) -> Ints:
        if not self._by_number:
            return states[:, self._columns]
        numbers = self.env.tables.find(states).astype(np.int64)
        return numbers[:, None] if self._own.states is None else self._own.states[numbers]

    def actions(self, choices: Array) -> Array:
        """From an action, or a row of probabilities, for each state."""
        if self.renumbered is None:
            return choices
        used = np.unique(choices) if choices.ndim == 1 else np.flatnonzero(choices.any(axis=0))
        used = used.astype(np.int64)
        if (lacking := used[self.renumbered[used] < 0]).size:
            name = self._own.actions[lacking[0]]
            raise MisfitError(f"the policy chooses {name!r}, which is no action of {self.env.name}")
        if choices.ndim == 1:
            return np.asarray(self.renumbered[choices.astype(np.int64)])
        table = np.zeros((len(choices), len(self.env.dynamics.actions)))
        table[:, self.renumbered[used]] = choices[:, used]
        return table


def transfer_between(own: FiniteEnv, env: ServiceEnv) -> Transfer | None:
    """For a policy of the env `own`. None if `env` is no finite system, but has the same spaces."""
    try:
        if is_finite(env):
            return Transfer(Signature.of(own, listed=is_numbered(env) and own.tabular), env)
        check_spaces(env, own.observation_space.shape, own.action_space, own.action_meaning)
    except MisfitError as reason:
        raise ValueError(
            f"this policy was made for {own.name} and cannot act in this {env.name}: {reason}"
        ) from None
    return None


def check_spaces(
    env: ServiceEnv, shape: tuple[int, ...] | None, actions: gym.Space[Any], meaning: object
) -> None:
    """An env that is no finite system has no names to match, so its spaces must do."""
    if env.observation_space.shape != shape:
        raise MisfitError(
            f"it takes observations of shape {shape}, not {env.observation_space.shape}"
        )
    space = env.action_space
    if (action_sizes(space), space.shape) != (action_sizes(actions), actions.shape):
        raise MisfitError(f"it acts in {actions}, not {space}")
    if None not in (meaning, env.action_meaning) and meaning != env.action_meaning:
        raise MisfitError("its actions mean something else")


class StateTable:
    """An entry for each of some states. Any other state gets that of the nearest of them.

    Distance is Euclidean, with each variable in units of its range among those states. One that
    `ends` an episode holds no decision: it counts as unknown, and lends its entry to no other.
    """

    def __init__(self, index: StateIndex, entries: Array, ends: Bools | None = None) -> None:
        self._index, self._entries = index, entries
        self._ends = np.zeros(index.count, dtype=bool) if ends is None else ends

    def __call__(self, states: Array) -> Array:
        return np.asarray(self._entries[self._numbers(states)])

    def nearest(self, states: Array) -> Ints:
        return self._index.states[self._numbers(states)]

    def unknown(self, states: Ints) -> Bools:
        found = self._index.find(states)
        return np.asarray((found < 0) | self._ends[found])

    def _numbers(self, states: Array) -> Ints:
        if states.dtype.kind == "f":
            whole = (np.isfinite(states) & (states == np.floor(states))).all(axis=1)
            if not whole.all():
                raise ValueError(f"{states[whole.argmin()]} is no state: it must be whole numbers")
        found = self._index.find(states)
        if (unknown := found < 0).any():
            tree, scale, numbers = self._tree
            found[unknown] = numbers[tree.query(states[unknown] / scale)[1]]
        return found

    @cached_property
    def _tree(self) -> tuple[Any, Array, Ints]:
        from scipy.spatial import KDTree

        numbers = np.flatnonzero(~self._ends)
        states = self._index.states[numbers]
        scale = np.maximum(np.ptp(states, axis=0), 1)
        return KDTree(states / scale), scale, numbers


def _displaced(own: Signature, other: Signature) -> bool:
    """Whether a variable that both have stands in another place."""
    shared = set(own.variables) & set(other.variables)
    return any(own.variables.index(name) != other.variables.index(name) for name in shared)


def _renumbered(own: Signature, other: Signature) -> Ints | None:
    if own.actions == other.actions:
        return None
    numbers = {name: number for number, name in enumerate(other.actions)}
    found = np.array([numbers.get(name, -1) for name in own.actions])
    alike, unnamed = own.kind == other.kind, own.numbered or other.numbered
    if len(own.actions) == len(other.actions) and (unnamed or (alike and (found < 0).all())):
        return None
    if (found >= 0).all() or (alike and (found >= 0).any()):
        return found
    raise MisfitError(f"its actions are {_listed(own.actions)}, not {_listed(other.actions)}")


def _listed(names: tuple[str, ...]) -> str:
    shown = names if len(names) <= 5 else (*names[:3], "...", names[-1])
    return f"({'; '.join(shown) if any(',' in name for name in names) else ', '.join(shown)})"
