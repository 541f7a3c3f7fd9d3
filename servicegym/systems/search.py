"""The search for a system's reachable states, which asks for each transition once."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from math import prod
from typing import Any

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.jit import jit
from servicegym.common.progress import working
from servicegym.systems.dynamics import Dynamics
from servicegym.systems.finite import FiniteSystem
from servicegym.systems.mdp import offsets
from servicegym.systems.state_index import StateIndex
from servicegym.systems.transitions import Moves, joined, spans

_FIRST_BATCH, _LARGEST_BATCH = 16, 2**14  # states
_ENTRIES = 2**21  # in a batch; a system that is not vectorized takes an eighth of them
_PAIRS = 2**23  # of a state and an action, allowed or not, in a batch
_THIN, _PATIENCE = 500, 1_000  # the search guesses after 1,000 levels of under 500 states
_STRETCH = 10


class GrowingArray:
    """An array that grows at its end, without copying where the platform allows."""

    def __init__(self, dtype: type) -> None:
        self._dtype: np.dtype[Any] = np.dtype(dtype)
        self._bytes = bytearray()

    def __len__(self) -> int:
        return len(self._bytes) // self._dtype.itemsize

    def extend(self, values: Array) -> None:
        self._bytes += np.ascontiguousarray(values, self._dtype).data

    def array(self) -> Array:
        """A view, which must be dropped before the column grows again."""
        return np.frombuffer(self._bytes, self._dtype)


class Entries:
    """Moves whose targets are states' numbers, gathered a batch at a time."""

    def __init__(self) -> None:
        self._counts, self._targets = GrowingArray(np.int32), GrowingArray(np.int32)
        self._weights, self._rewards = GrowingArray(np.float64), GrowingArray(np.float64)

    def __len__(self) -> int:
        return len(self._weights)

    @property
    def rows(self) -> int:
        return len(self._counts)

    @property
    def rewarded(self) -> bool:
        return len(self._rewards) > 0

    def extend(self, moves: Moves) -> None:
        if moves.rewards is not None:
            self._rewards.extend(np.zeros(len(self) - len(self._rewards)))
            self._rewards.extend(moves.rewards)
        elif self.rewarded:
            self._rewards.extend(np.zeros(len(moves.weights)))
        self._counts.extend(moves.counts)
        self._weights.extend(moves.weights)
        self._targets.extend(moves.targets)

    def moves(self) -> Moves:
        rewards = self._rewards.array() if self.rewarded else None
        return Moves(self._counts.array(), self._weights.array(), self._targets.array(), rewards)


class StateSearch:
    """A breadth-first search from the start. It also finds the clock rate, if none is given.

    A long queue has as many levels as places, and each level costs a round of calls. So after many
    thin levels the search guesses a whole box of states ahead, and in the end drops those that
    nothing leads to. If the system fails in a state after that, it starts again without guessing.

    `check_size(states, entries)` is called after each batch, and may raise.

    Attributes:
        index: The states, in lexicographic order.
        masks: (states, actions).
        terminal: (states,).
    """

    def __init__(self, dynamics: Dynamics, check_size: Callable[[int, Entries], None]) -> None:
        self._dynamics, self._check_size, self._guessed = dynamics, check_size, False
        try:
            self._run(may_guess=dynamics.system.size() == FiniteSystem.size(dynamics.system))
        except Exception:
            if not self._guessed:
                raise
            self._run(may_guess=False)
        masks = self._masks.array().reshape(self.index.count, -1)
        self._first_place = offsets(masks.sum(axis=1))
        self._order, self._numbers = self.index.sort(self._reachable() if self._guessed else None)
        if dynamics.needs_clock:
            dynamics.clock = float(self._rates.array()[self._order].max()) or 1.0
        self.masks: Bools = masks.take(self._order, axis=0)
        self.terminal: Bools = self._terminal.array()[self._order]
        del self._masks, self._terminal, self._rates

    def blocks(self) -> Iterator[tuple[slice, Moves, Floats]]:
        """Runs of states in order, each with the moves of one step and the reward of each row.

        The rewards are without those of the transitions.
        """
        dynamics, found, places = self._dynamics, self._entries.moves(), self._places.array()
        first_entry, size = offsets(found.counts), self._batch
        for first in range(0, self.index.count, size):
            block = slice(first, first + size)
            states, masks = self.index.states[block], self.masks[block]
            rows = places[spans(self._first_place[self._order[block]], masks.sum(axis=1))]
            entries = spans(first_entry[rows], found.counts[rows])
            moves = Moves(
                found.counts[rows],
                found.weights[entries],
                self._numbers[found.targets[entries]],
                None if found.rewards is None else found.rewards[entries],
            )
            if dynamics.continuous:
                owners, actions = masks.nonzero()
                moves = dynamics.step(states.take(owners, axis=0), actions, moves)
            rewards = np.zeros(masks.shape)
            actions, owners = np.nonzero(masks.T & ~self.terminal[block])
            rewards[owners, actions] = dynamics.rewards(states.take(owners, axis=0), actions)
            yield block, moves, rewards[masks]

    def _run(self, may_guess: bool) -> None:
        self._entries, self._places, self._rates = (
            Entries(),
            GrowingArray(np.int32),
            GrowingArray(np.float64),
        )
        self._masks, self._terminal = GrowingArray(bool), GrowingArray(bool)
        self._batch, self._guessed, thin = _FIRST_BATCH, False, 0
        self.index = StateIndex(len(self._dynamics.variables))
        self.index.add(self._dynamics.starts.states)
        with working("finding states", unit="states") as task, ExitStack() as stack:
            while (done := len(self._terminal)) < self.index.count:
                thin = thin % _PATIENCE + 1 if self.index.count - done < _THIN else 0
                if may_guess and thin == _PATIENCE and len(ahead := self._ahead(done)):
                    stack.enter_context(np.errstate(all="ignore"))
                    self._guessed = True
                    self.index.add(ahead)
                self._expand(self.index.states[done : done + self._batch])
                self._check_size(self.index.count, self._entries)
                task.done = len(self._terminal)

    def _ahead(self, done: int) -> Ints:
        """The box around the states, stretched where the newest lie beyond the older half.

        It is empty if that would be over a hundred times as many states.
        """
        states, dynamics = self.index.states, self._dynamics
        low, high, older = states.min(axis=0), states.max(axis=0), states[: done // 2]
        stretch = _STRETCH * (high - low)
        lowest = np.maximum(low - stretch * (low < older.min(axis=0)), dynamics.low)
        highest = np.minimum(high + stretch * (high > older.max(axis=0)), dynamics.high)
        widths = (highest - lowest + 1).tolist()
        if prod(widths) > 10 * _STRETCH * len(states):
            return states[:0]
        return np.asarray(np.indices(widths).reshape(len(widths), -1).T + lowest)

    def _reachable(self) -> Ints:
        moves, places = self._entries.moves(), self._places.array()
        roots = len(self._dynamics.starts.states)
        return _reached(roots, self._first_place, places, offsets(moves.counts), moves.targets)

    def _expand(self, states: Ints) -> None:
        """Record the rows of these states, and number the states that they lead to."""
        dynamics, parts = self._dynamics, []
        masks, ended = dynamics.masks(states), dynamics.terminal(states)
        places = np.empty(masks.shape, dtype=np.int32)  # of each row among the entries' rows
        actions, owners = np.nonzero(masks.T & ~ended)
        places[owners, actions] = self._entries.rows + np.arange(len(owners))
        if len(owners):
            parts.append(dynamics.moves(states.take(owners, axis=0), actions))
        if dynamics.needs_clock:
            rates = np.zeros(len(states))  # the largest total of each state
            np.maximum.at(rates, owners, parts[0].sums(parts[0].weights) if parts else 0)
            self._rates.extend(rates)
        if count := np.count_nonzero(ended):  # a terminal state stays put
            places[ended, 0] = self._entries.rows + len(owners) + np.arange(count)
            weights = np.full(count, 0.0 if dynamics.continuous else 1.0)
            parts.append(Moves(np.ones(count, dtype=int), weights, states[ended], None))
        moves = joined(parts)
        self._entries.extend(moves._replace(targets=self.index.add(moves.targets)))
        self._places.extend(places[masks])
        self._masks.extend(masks)
        self._terminal.extend(ended)
        room = _ENTRIES if dynamics.system.vectorized else _ENTRIES // 8
        listed = max(len(moves.weights), dynamics.widest * len(owners))
        fitting = min(room * len(states) // listed, _PAIRS // masks.shape[1])
        self._batch = max(min(fitting, 8 * self._batch, _LARGEST_BATCH), 1)


@jit
def _reached(roots: int, first_place: Ints, places: Ints, first_entry: Ints, targets: Ints) -> Ints:
    """The states that can be reached from the first `roots`."""
    queue = np.arange(len(first_place) - 1).astype(np.int32)
    seen, done, count = queue < roots, 0, roots
    while done < count:
        state = queue[done]
        done += 1
        for row in places[first_place[state] : first_place[state + 1]]:
            for target in targets[first_entry[row] : first_entry[row + 1]]:
                if not seen[target]:
                    queue[count], seen[target] = target, True
                    count += 1
    return queue[:count]
