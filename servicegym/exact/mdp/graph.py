"""The graph of a chain or a decision process: what reaches what."""

import numpy as np

from servicegym.common.arrays import Bools, Ints
from servicegym.common.jit import jit
from servicegym.systems.mdp import Mdp, offsets


@jit
def reachable(first: Ints, targets: Ints, start: int) -> Ints:
    """The nodes that can be reached from `start`, in rising order."""
    seen = np.zeros(len(first) - 1, dtype=np.bool_)
    queue = np.empty(len(seen), dtype=np.int32)
    queue[0], seen[start] = start, True
    done, count = 0, 1
    while done < count:
        node = queue[done]
        done += 1
        for target in targets[first[node] : first[node + 1]]:
            if not seen[target]:
                queue[count], seen[target] = target, True
                count += 1
    return np.flatnonzero(seen)


@jit
def components(first: Ints, targets: Ints) -> Ints:
    """Each node's strongly connected component, by Tarjan's method.

    No edge leads to a component with a higher number. SciPy promises no such order, and does not
    take repeated edges.
    """
    count = len(first) - 1
    label = np.full(count, -1, dtype=np.int32)
    number = np.full(count, -1, dtype=np.int32)
    low = np.empty(count, dtype=np.int32)
    cursor = first[:-1].copy()
    path = np.empty(count, dtype=np.int32)
    unlabelled = np.empty(count, dtype=np.int32)
    visited = labels = waiting = 0
    for root in range(count):
        if number[root] >= 0:
            continue
        path[0], depth = root, 0
        while depth >= 0:
            node = path[depth]
            if number[node] < 0:
                number[node] = low[node] = visited
                unlabelled[waiting] = node
                visited, waiting = visited + 1, waiting + 1
            edge = cursor[node]
            while edge < first[node + 1] and number[targets[edge]] >= 0:
                if label[targets[edge]] < 0:
                    low[node] = min(low[node], low[targets[edge]])
                edge += 1
            cursor[node] = edge
            if edge < first[node + 1]:
                depth += 1
                path[depth] = targets[edge]
                continue
            depth -= 1
            if low[node] == number[node]:
                while label[node] < 0:
                    waiting -= 1
                    label[unlabelled[waiting]] = labels
                labels += 1
    return label


def closed(first: Ints, targets: Ints, labels: Ints) -> Bools:
    """For each component, whether no edge leaves it."""
    sources = np.repeat(labels, np.diff(first))
    is_closed = np.ones(labels.max() + 1, dtype=bool)
    is_closed[sources[sources != labels[targets]]] = False
    return is_closed


def state_graph(mdp: Mdp) -> tuple[Ints, Ints]:
    """An edge for every entry of every row."""
    return mdp.first_entry[mdp.first_row], mdp.targets


def end_components(mdp: Mdp) -> tuple[Ints, Bools]:
    """The largest sets of states in which a policy can stay for ever, and reach them all.

    Returns a label for each state, shared within such a set, and the rows that stay in one.
    """
    lengths = np.diff(mdp.first_entry)
    sources = np.repeat(mdp.row_states(), lengths)
    staying = np.ones(len(lengths), dtype=bool)
    while True:
        first = offsets(lengths * staying)[mdp.first_row]
        labels = components(first, mdp.targets[np.repeat(staying, lengths)])
        leaving = np.logical_or.reduceat(
            labels[sources] != labels[mdp.targets], mdp.first_entry[:-1]
        )
        if not (staying & leaving).any():
            return labels, staying
        staying &= ~leaving


def rows_towards(mdp: Mdp, usable: Bools, goals: Bools) -> Ints:
    """For each state, a usable row that may bring it nearer to a goal; -1 at goals, or if none."""
    entry_rows = np.repeat(np.arange(len(usable), dtype=np.int32), np.diff(mdp.first_entry))
    kept = usable[entry_rows]
    targets = mdp.targets[kept]
    first = offsets(np.bincount(targets, minlength=mdp.n_states))
    rows_into = entry_rows[kept][np.argsort(targets, kind="stable")]
    return _search_backwards(first, rows_into, mdp.row_states(), goals)


@jit
def _search_backwards(first: Ints, rows_into: Ints, row_states: Ints, goals: Bools) -> Ints:
    chosen = np.full(len(goals), -1, dtype=np.int32)
    queue = [state for state in range(len(goals)) if goals[state]]
    done = 0
    while done < len(queue):
        target = queue[done]
        done += 1
        for row in rows_into[first[target] : first[target + 1]]:
            state = row_states[row]
            if chosen[state] < 0 and not goals[state]:
                chosen[state] = row
                queue.append(state)
    return chosen
