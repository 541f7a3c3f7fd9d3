"""A hash table from states to their numbers."""

import numpy as np

from servicegym.common.arrays import Ints
from servicegym.common.jit import inline, jit


class StateIndex:
    """Numbers distinct int64 rows in the order in which they are added."""

    def __init__(self, variables: int) -> None:
        self._rows = np.empty((0, variables), dtype=np.int64)
        self._slots = np.full(1, -1, dtype=np.int32)
        self.count = 0

    @property
    def states(self) -> Ints:
        return self._rows[: self.count]

    def add(self, states: Ints) -> None:
        needed = self.count + len(states)
        if needed > len(self._rows):
            known = self.states
            room = 1 << max(needed - 1, 1).bit_length()
            self._rows = np.empty((room, known.shape[1]), dtype=np.int64)
            self._slots = np.full(2 * room, -1, dtype=np.int32)
            _add(known, self._rows, self._slots, 0)
        self.count = _add(np.ascontiguousarray(states), self._rows, self._slots, self.count)

    def find(self, states: Ints) -> Ints:
        """Each state's number, or -1."""
        return _find(np.ascontiguousarray(states, dtype=np.int64), self._rows, self._slots)


@inline
def _slot(states: Ints, i: int, rows: Ints, slots: Ints) -> int:
    """The slot that holds state i, or the empty one where it belongs."""
    mixed = np.uint64(0)
    for v in range(states.shape[1]):
        mixed = (mixed ^ np.uint64(states[i, v])) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    slot = int(np.int64(mixed >> np.uint64(1))) & (len(slots) - 1)
    while slots[slot] >= 0:
        same = True
        for v in range(states.shape[1]):
            same &= rows[slots[slot], v] == states[i, v]
        if same:
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@jit
def _add(states: Ints, rows: Ints, slots: Ints, count: int) -> int:
    for i in range(len(states)):
        slot = _slot(states, i, rows, slots)
        if slots[slot] < 0:
            slots[slot] = count
            for v in range(states.shape[1]):
                rows[count, v] = states[i, v]
            count += 1
    return count


@jit
def _find(states: Ints, rows: Ints, slots: Ints) -> Ints:
    found = np.empty(len(states), dtype=np.int32)
    for i in range(len(states)):
        found[i] = slots[_slot(states, i, rows, slots)]
    return found
