"""Noticing that a system's methods draw random numbers, which tables would freeze at one draw."""

import pickle
import random
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import FunctionType
from typing import Any

import numpy as np

from servicegym.common.arrays import Bools, Ints
from servicegym.systems.dynamics import Dynamics
from servicegym.systems.finite import FiniteSystem
from servicegym.systems.table_system import TableSystem

_ROUNDS = 8  # of asking the same questions, at most
_ENTRIES = 40_000  # in all rounds together, unless there is cause for suspicion
_ACTIONS = 16

_LIST_THEM = "yield every outcome with its probability, and the env will draw one"
_CURES = {
    "start": "return each start with its probability, as [(0.5, state), (0.5, other)]",
    "transitions": f"{_LIST_THEM}: `for demand, p in enumerate(pmf): yield p, next_state, reward`",
    "reward": "return the mean, or give each transition its own reward, as "
    "`yield probability, next_state, reward`",
}


class Generators:
    """The random generators that a system's methods can be seen to reach, and their states."""

    def __init__(self, system: FiniteSystem) -> None:
        reached = [*vars(system).values(), *(system.__pydantic_private__ or {}).values()]
        for kind in type(system).__mro__[: type(system).__mro__.index(FiniteSystem)]:
            for member in vars(kind).values():
                reached += _named_by(member) if isinstance(member, FunctionType) else [member]
        kinds = (random.Random, np.random.RandomState, np.random.Generator)
        own = [each for each in reached if isinstance(each, kinds)]
        self._own = [each for each in own if not isinstance(each, random.SystemRandom)]
        self._before = self._states()

    def moved(self) -> bool:
        """Whether any has been drawn from since the last call."""
        before, self._before = self._before, self._states()
        return before != self._before

    def _states(self) -> bytes:
        return pickle.dumps((random.getstate(), np.random.get_state(), self._own))


def check_start(dynamics: Dynamics) -> None:
    """Raise if `start` gives different answers."""
    start, first = dynamics.system.start, tuple(dynamics.starts.states[0].tolist())
    if isinstance(dynamics.system, TableSystem):
        return
    answers = (start() for _ in range(8 * _ROUNDS))
    if not dynamics.starts.random and all(type(a) is tuple and a == first for a in answers):
        return  # the usual case, at a hundredth of the cost
    rounds = min(8 * _ROUNDS, max(_ENTRIES // len(dynamics.starts.chances) // 10, 1))
    for _ in range(rounds):
        if not all(map(np.array_equal, dynamics.read_starts(), dynamics.starts)):
            raise _random(dynamics.name, "start")


def check_methods(
    dynamics: Dynamics, states: Ints, masks: Bools, entries: int, generators: Generators
) -> None:
    """Ask again about some of the pairs that `masks` allows, and raise if an answer changes.

    If one of the `generators` has moved since the search began, many more are asked about, and
    there is a warning even if the answers hold.
    """
    suspect, chooser = generators.moved(), np.random.default_rng(0)
    budget = _ENTRIES * (50 if suspect else 1)
    actions = np.flatnonzero(masks.any(axis=0))
    if not suspect and len(actions) > _ACTIONS:
        actions = chooser.choice(actions, _ACTIONS, replace=False)
    width = max(entries // int(masks.sum()), 1) + 4  # a call costs as much as a few entries
    count = max(budget // (2 * width * len(actions)), 1)
    running = np.flatnonzero(masks[:, actions].any(axis=1))
    rows = chooser.choice(running, min(count, len(running)), replace=False)
    columns, owners = masks[np.ix_(rows, actions)].T.nonzero()
    asked, chosen = states[rows[owners]], actions[columns]
    rounds = min(max(budget // (width * len(asked)), 2), _ROUNDS)
    for method, ask in _questions(dynamics, asked, chosen):
        first = ask()
        for _ in range(rounds - 1):
            if not all(map(np.array_equal, ask(), first)):
                raise _random(dynamics.name, method)
    if suspect and _is_to_blame(generators):
        warnings.warn(
            f"random numbers were drawn while the methods of {dynamics.name} ran. The tables keep "
            f"one draw, so the results are exact only for that draw. Instead, {_LIST_THEM}",
            stacklevel=2,
        )


def _questions(
    dynamics: Dynamics, states: Ints, actions: Ints
) -> Iterator[tuple[str, Callable[[], Any]]]:
    yield "terminal", lambda: [dynamics.terminal(states)]
    if dynamics.defines("allowed"):
        yield "allowed", lambda: [dynamics.allowed(states, actions)]
    if dynamics.continuous and dynamics.defines("after"):
        yield "after", lambda: [dynamics.after(states, actions)]
    yield "transitions", lambda: dynamics.moves(states, actions)
    yield "reward", lambda: [dynamics.rewards(states, actions)]


def _random(name: str, method: str) -> ValueError:
    cure = _CURES.get(
        method, f"make the chance part of the state, and in transitions() {_LIST_THEM}"
    )
    return ValueError(
        f"{name}.{method}() gave different answers to the same question, so it seems to draw "
        f"random numbers. A system's methods describe chance and must not sample it: {cure}"
    )


def _is_to_blame(generators: Generators) -> bool:
    """Whether it was the system that drew. With other threads about, it must have drawn again
    when asked again, and nothing may draw while it rests."""
    if threading.active_count() == 1:
        return True
    again = generators.moved()
    time.sleep(0.05)
    return again and not generators.moved()


def _named_by(function: FunctionType) -> list[Any]:
    """The globals and the enclosed variables that a function mentions."""
    found = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            found.append(cell.cell_contents)
    return found
