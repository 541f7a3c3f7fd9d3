"""Reachability and components in the transition graph of a chain or a decision process."""

import numpy as np

from servicegym.common.arrays import Array, Bools, Ints
from servicegym.common.jit import jit
from servicegym.systems.mdp import Mdp, offsets

_NUMBER, _LOW, _NEXT_EDGE, _PATH, _STACK = range(5)


def reachable(first: Ints, targets: Ints, start: int) -> Ints:
    """The nodes that can be reached from `start`, in rising order."""
    return np.flatnonzero(_label(first, targets, start, start + 1) >= 0)


def components(first: Ints, targets: Ints) -> Ints:
    """Each node's strongly connected component.

    No edge leads to a component with a higher number. SciPy promises no such order, and does not
    take repeated edges.
    """
    return _label(first, targets, 0, len(first) - 1)


def _label(first: Ints, targets: Ints, first_root: int, end_root: int) -> Ints:
    label = np.full(len(first) - 1, -1, dtype=np.int32)
    scratch = np.zeros((5, len(label)), dtype=np.uint32)
    _tarjan(first, targets, int(first_root), int(end_root), label, scratch)
    return label


@jit(nogil=True, refcount=False)
def _tarjan(
    first: Ints, targets: Ints, first_root: int, end_root: int, label: Ints, scratch: Array
) -> None:
    """Label the components that can be reached from the roots, by Tarjan's method."""
    visited = labels = stack_size = 0
    for root in range(first_root, end_root):
        scratch[_PATH, 0], depth = root, 0 if label[root] < 0 else -1
        while depth >= 0:
            node = scratch[_PATH, depth]
            if not scratch[_NUMBER, node]:
                visited += 1
                scratch[_NUMBER, node] = scratch[_LOW, node] = visited
                scratch[_NEXT_EDGE, node], scratch[_STACK, stack_size] = first[node], node
                stack_size += 1
            edge, low = np.int64(scratch[_NEXT_EDGE, node]), scratch[_LOW, node]
            while edge < first[node + 1]:
                target = np.uint32(targets[edge])
                if not scratch[_NUMBER, target]:
                    break
                if scratch[_LOW, target] < low and label[target] < 0:
                    low = scratch[_LOW, target]
                edge += 1
            scratch[_NEXT_EDGE, node], scratch[_LOW, node] = edge, low
            if edge < first[node + 1]:
                depth += 1
                scratch[_PATH, depth] = targets[edge]
                continue
            depth -= 1
            if low == scratch[_NUMBER, node]:
                while label[node] < 0:
                    stack_size -= 1
                    label[scratch[_STACK, stack_size]] = labels
                labels += 1


def closed(first: Ints, targets: Ints, labels: Ints) -> Bools:
    """For each component, whether no edge leaves it."""
    sources = np.repeat(labels, np.diff(first))
    is_closed = np.ones(labels.max() + 1, dtype=bool)
    is_closed[sources[sources != labels[targets]]] = False
    return is_closed


def state_graph(mdp: Mdp, usable: Bools | None = None) -> tuple[Ints, Ints]:
    """An edge for every entry of every row, or of the `usable` ones."""
    if usable is None:
        return mdp.first_entry[mdp.first_row], mdp.targets
    lengths = np.diff(mdp.first_entry)
    return offsets(lengths * usable)[mdp.first_row], mdp.targets[np.repeat(usable, lengths)]


def end_components(mdp: Mdp) -> tuple[Ints, Bools]:
    """The maximal end components: sets of states that some policy makes closed and irreducible.

    Returns a label for each state, shared within such a set, and the rows that stay in one.
    """
    lengths = np.diff(mdp.first_entry)
    sources = np.repeat(mdp.row_states(), lengths)
    staying = np.ones(len(lengths), dtype=bool)
    while True:
        labels = components(*state_graph(mdp, staying))
        leaving = np.logical_or.reduceat(
            labels[sources] != labels[mdp.targets], mdp.first_entry[:-1]
        )
        if not (staying & leaving).any():
            return labels, staying
        staying &= ~leaving


def rows_towards(mdp: Mdp, usable: Bools, goals: Bools) -> Ints:
    """For each state, a usable row that may bring it nearer to a goal; -1 at goals, or if none."""
    return Predecessors(mdp, usable).search(np.flatnonzero(goals))[1]


def rows_sure_to_reach(mdp: Mdp, goals: Bools) -> tuple[Bools, Ints]:
    """The rows after which some policy reaches a goal with probability 1, and such a policy.

    That is -1 at the goals, which must be absorbing, and where there is none.
    """
    usable, lost = np.ones(len(mdp.rewards), dtype=bool), np.zeros(mdp.n_states, dtype=bool)
    while True:
        predecessors = Predecessors(mdp, usable)
        policy = predecessors.search(np.flatnonzero(goals))[1]
        if not (newly_lost := (policy < 0) & ~goals & ~lost).any():
            return usable, policy
        row_states = mdp.row_states()
        moving = mdp.targets != row_states.repeat(np.diff(mdp.first_entry))
        ways_on = usable & np.logical_or.reduceat(moving, mdp.first_entry[:-1])
        lost[predecessors.forbid(newly_lost, usable, ways_on)] = True


class Predecessors:
    """The usable rows that lead to each state."""

    def __init__(self, mdp: Mdp, usable: Bools) -> None:
        self._row_states, self._first = mdp.row_states(), np.zeros(mdp.n_states + 1, np.int32)
        self._rows = np.empty(len(mdp.targets), np.int32)
        _reverse(mdp.first_entry, mdp.targets, usable, self._first, self._rows)

    def search(self, goals: Ints) -> tuple[Ints, Ints]:
        """The states that can reach `goals`, breadth first, and the rows of `rows_towards`."""
        order, chosen = np.full((2, len(self._first) - 1), -1, np.int32)
        order[: len(goals)], chosen[goals] = goals, 0
        count = _search(self._first, self._rows, self._row_states, len(goals), order, chosen)
        chosen[goals] = -1
        return order[:count], chosen

    def forbid(self, lost: Bools, usable: Bools, ways_on: Bools) -> Ints:
        """Make the rows that may lead to `lost` states not `usable`, and go on likewise from each
        state that this leaves without `ways_on`. Returns all those states."""
        left = np.bincount(self._row_states[ways_on], minlength=len(lost)) * ~lost
        order, count = np.argsort(~lost, kind="stable"), int(lost.sum())
        count = _forbid(self._first, self._rows, self._row_states, count, order, usable, left)
        return order[:count]


@jit(nogil=True, refcount=False)
def _reverse(first_entry: Ints, targets: Ints, usable: Bools, first: Ints, rows: Ints) -> None:
    for e in range(len(targets)):
        first[np.uint32(targets[e])] += 1
    for state in range(1, len(first)):
        first[state] += first[state - 1]
    for row in range(len(usable) - 1, -1, -1):
        for e in range(np.uint64(first_entry[row]), np.uint64(first_entry[row + 1])):
            target = np.uint32(targets[e])
            first[target] -= 1
            rows[np.uint32(first[target])] = row if usable[row] else -1


@jit(nogil=True, refcount=False)
def _search(
    first: Ints, rows: Ints, row_states: Ints, count: int, order: Ints, chosen: Ints
) -> int:
    done = 0
    while done < count:
        for e in range(np.uint64(first[order[done]]), np.uint64(first[order[done] + 1])):
            row = rows[e]
            if row >= 0 and chosen[np.uint32(row_states[row])] < 0:
                order[count], chosen[row_states[row]] = row_states[row], row
                count += 1
        done += 1
    return count


@jit(nogil=True, refcount=False)
def _forbid(
    first: Ints, rows: Ints, row_states: Ints, count: int, order: Ints, usable: Bools, left: Ints
) -> int:
    done = 0
    while done < count:
        for e in range(first[order[done]], first[order[done] + 1]):
            if rows[e] >= 0 and usable[rows[e]]:
                state, usable[rows[e]] = row_states[rows[e]], False
                left[state] -= 1
                if left[state] == 0:
                    order[count] = state
                    count += 1
        done += 1
    return count
