"""Sparse state reduction: Gaussian elimination that never subtracts.

The matrix is diag(kill + row sums) − W, for weights W between distinct states. Removing a state
passes its weights on to the states that lead to it, and a pivot is the sum of what leaves, as in
Grassmann, Taksar and Heyman, "Regenerative Analysis and Steady State Distributions for Markov
Chains". So a chance of 1e-100 keeps all its digits, where a general sparse LU would lose them.

Each strongly connected component is reduced alone, the states with the fewest paths through them
first. Where fill-in outgrows a budget, small weights are dropped, and the result is then only a
preconditioner.
"""

from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats, Index, Ints
from servicegym.common.errors import NotConvergedError
from servicegym.common.jit import jit
from servicegym.systems.mdp import offsets

_NEGLIGIBLE = 1e-290  # smaller numbers would soon be subnormal, and slow
_TRAPPED = 1e-100  # a state that is left this rarely is removed last
_MOST_ROOM = 2**30

_EXACT, _DROPPED, _GAVE_UP, _NO_ROOM = range(4)
_AT, _SIZE, _ROOM = range(3)


class Factors(NamedTuple):
    """Step q removes state `order[q]`. Its links are `first[2q]` to `first[2q + 1]` for the states
    that lead to it, and on to `first[2q + 2]` for those it leads to, both over its pivot."""

    order: Array  # uint32
    blocks: Ints  # where each component starts in `order`
    pivots: Floats
    first: Ints
    others: Array  # uint32
    shares: Floats
    complete: bool


class _Lists(NamedTuple):
    """A list for each state, all in one pool. One that outgrows its room moves to the end."""

    heads: Array  # (states, 3) uint32: _AT, _SIZE and _ROOM
    states: Array  # uint32
    weights: Floats  # empty for lists of predecessors
    end: Ints  # (1,)


class _Graph(NamedTuple):
    successors: _Lists
    predecessors: _Lists
    kill: Floats
    slot: Ints  # a state's place among the successors of the pivot, or -1
    matched: Ints  # by that place: the last predecessor that already led there


def reduce(
    first: Ints,
    targets: Ints,
    weights: Floats,
    kill: Floats,
    labels: Ints,
    budget: float,
    tolerance: float,
) -> Factors:
    """Factorise. After `budget` operations, drop new weights below `tolerance` of their row's
    sum; or, if `tolerance` is 0, give up and return factors that are of no use."""
    count, blocks = len(kill), offsets(np.bincount(labels))
    # Memory that is never touched costs nothing.
    room = min(16 * len(targets), max(3 * len(targets), _MOST_ROOM // 4)) + 100_000
    while room < _MOST_ROOM:
        factors = Factors(
            np.empty(count, np.uint32),
            blocks,
            np.empty(count),
            np.zeros(2 * count + 1, np.int32),
            np.empty(room // 2, np.uint32),
            np.empty(room // 2),
            False,
        )
        graph = _Graph(
            _new_lists(count, room, room),
            _new_lists(count, room, 0),
            kill.copy(),
            np.full(count, -1, np.int32),
            np.empty(count, np.int32),
        )
        _sort_by_label(labels, blocks.copy(), factors.order)
        outcome = _reduce(first, targets, weights, labels, budget, tolerance, graph, factors)
        if outcome != _NO_ROOM:
            return factors._replace(complete=outcome == _EXACT)
        room *= 4
    raise NotConvergedError("the factors of a policy's equations would not fit in memory")


def _new_lists(count: int, room: int, weights: int) -> _Lists:
    heads = np.zeros((count, 3), np.uint32)
    return _Lists(heads, np.empty(room, np.uint32), np.empty(weights), np.zeros(1, np.int64))


@jit(refcount=False)
def _sort_by_label(labels: Ints, cursors: Ints, order: Array) -> None:
    for state in range(len(labels)):
        order[cursors[labels[state]]] = state
        cursors[labels[state]] += 1


@jit(nogil=True, refcount=False)
def _reduce(
    first: Ints,
    targets: Ints,
    weights: Floats,
    labels: Ints,
    budget: float,
    tolerance: float,
    graph: _Graph,
    factors: Factors,
) -> int:
    order, outs, ins = factors.order, graph.successors.heads, graph.predecessors.heads
    work, outcome = 0.0, _EXACT
    for block in range(len(factors.blocks) - 1):
        step, end = np.int64(factors.blocks[block]), np.int64(factors.blocks[block + 1])
        _load(first, targets, weights, labels, graph, order[step:end])
        ceiling, floor = 1.0, _TRAPPED
        while step < end:  # one pass over the states left, which removes those that are cheap
            before, cheapest, loosest = step, np.inf, 0.0
            for place in range(step, end):
                k = order[place]
                cost = float(ins[k, _SIZE]) * outs[k, _SIZE]
                if cost > ceiling:
                    cheapest = min(cheapest, cost)
                    continue
                pivot = graph.kill[k]
                for e in _entries(graph.successors, k):
                    pivot += graph.successors.weights[e]
                if pivot < floor and ins[k, _SIZE] > 0:
                    loosest = max(loosest, pivot)
                    continue
                if work > budget and tolerance == 0:
                    return _GAVE_UP
                order[place], order[step], factors.pivots[step] = order[step], k, pivot
                outcome = max(outcome, _remove(graph, factors, step, tolerance * (work > budget)))
                if outcome == _NO_ROOM:
                    return outcome
                step, work = step + 1, work + cost
            if cheapest < np.inf:
                slow = 8 * (step - before) <= end - before
                ceiling = max(cheapest, ceiling * (1.4 if slow else 1.0))
            elif step == before:
                floor = loosest
    return outcome


@jit(refcount=False)
def _load(
    first: Ints, targets: Ints, weights: Floats, labels: Ints, graph: _Graph, members: Array
) -> None:
    """Fill the lists with one component. A weight that leaves it counts as kill."""
    successors, predecessors = graph.successors, graph.predecessors
    successors.end[0] = predecessors.end[0] = 0
    for i in members:
        for e in range(first[i], first[i + 1]):
            if labels[targets[e]] == labels[i]:
                successors.heads[i, _ROOM] += 2
                predecessors.heads[targets[e], _ROOM] += 2
            else:
                graph.kill[i] += weights[e]
    for i in members:
        successors.heads[i, _AT], predecessors.heads[i, _AT] = (
            successors.end[0],
            predecessors.end[0],
        )
        successors.end[0] += successors.heads[i, _ROOM]
        predecessors.end[0] += predecessors.heads[i, _ROOM]
    for i in members:
        for e in range(first[i], first[i + 1]):
            if labels[targets[e]] == labels[i]:
                _link(graph, i, np.uint32(targets[e]), weights[e])


@jit(refcount=False)
def _remove(graph: _Graph, factors: Factors, step: Index, tolerance: float) -> int:
    """Record the step, and let each predecessor of its state inherit the successors."""
    successors, predecessors, kill, slot, matched = graph
    others, shares = factors.others, factors.shares
    k, pivot = factors.order[step], factors.pivots[step]
    at = np.int64(factors.first[2 * step])
    onward = at + np.int64(predecessors.heads[k, _SIZE])
    end = onward + np.int64(successors.heads[k, _SIZE])
    if end > len(others):
        return _NO_ROOM
    factors.first[2 * step + 1], factors.first[2 * step + 2] = onward, end
    heirs, shares_of_heirs = others[onward:end], shares[onward:end]
    for m, e in enumerate(_entries(successors, k)):
        j = heirs[m] = successors.states[e]
        shares_of_heirs[m], slot[j], matched[m] = successors.weights[e] / pivot, m, -1
        _unlink(predecessors, j, k)
    outcome = _EXACT
    for p, entry in enumerate(_entries(predecessors, k)):
        i = predecessors.states[entry]
        weight = _unlink(successors, i, k)
        others[at + p], shares[at + p] = i, weight / pivot
        kill[i] += weight * (kill[k] / pivot)
        total = kill[i] + weight
        for e in _entries(successors, i):
            total += successors.weights[e]
            m = slot[successors.states[e]]
            if m >= 0:
                successors.weights[e] += weight * shares_of_heirs[m]
                matched[m] = p
        for m in range(len(heirs)):
            new = weight * shares_of_heirs[m]
            if matched[m] == p or heirs[m] == i or new < _NEGLIGIBLE:
                continue
            if new < tolerance * total:
                outcome = _DROPPED
            elif not _link(graph, i, heirs[m], new):
                return _NO_ROOM
    for j in heirs:
        slot[j] = -1
    return outcome


@jit(refcount=False)
def _entries(lists: _Lists, owner: Index) -> range:
    at = np.uint64(lists.heads[owner, _AT])
    return range(at, at + lists.heads[owner, _SIZE])


@jit(refcount=False)
def _link(graph: _Graph, source: Index, target: Index, weight: float) -> bool:
    """Add an edge. False if there is no room."""
    return _append(graph.successors, source, target, weight) and _append(
        graph.predecessors, target, source, weight
    )


@jit(refcount=False)
def _append(lists: _Lists, owner: Index, state: Index, weight: float) -> bool:
    heads, states, weights, end = lists
    size = heads[owner, _SIZE]
    if size == heads[owner, _ROOM]:
        room = 2 * np.int64(size) + 4
        if end[0] + room > len(states):
            return False
        for offset, e in enumerate(_entries(lists, owner)):
            states[end[0] + offset] = states[e]
            if len(weights):
                weights[end[0] + offset] = weights[e]
        heads[owner, _AT], heads[owner, _ROOM] = end[0], room
        end[0] += room
    states[heads[owner, _AT] + size] = state
    if len(weights):
        weights[heads[owner, _AT] + size] = weight
    heads[owner, _SIZE] += 1
    return True


@jit(refcount=False)
def _unlink(lists: _Lists, owner: Index, state: Index) -> float:
    """Take a state out of a list, and return its weight."""
    heads, states, weights, _ = lists
    e = np.uint64(heads[owner, _AT])
    while states[e] != state:
        e += np.uint64(1)
    heads[owner, _SIZE] -= 1
    last, weight = heads[owner, _AT] + heads[owner, _SIZE], 0.0
    states[e] = states[last]
    if len(weights):
        weight, weights[e] = weights[e], weights[last]
    return weight
