"""Sparse state reduction: Gaussian elimination that never subtracts.

Eliminating a state from A passes its weights on to its predecessors, and its pivot is the sum of
its outgoing weights and `kill`, as in Grassmann, Taksar and Heyman, "Regenerative Analysis and
Steady State Distributions for Markov Chains". So a probability of 1e-100 keeps all its digits.

Each strongly connected component is reduced alone, in order of Markowitz cost (predecessors ×
successors). Where fill-in outgrows a budget, small weights are dropped, and the result is then only
a preconditioner.
"""

from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats, Index, Ints
from servicegym.common.errors import NotConvergedError
from servicegym.common.jit import jit
from servicegym.systems.mdp import offsets

_NEGLIGIBLE = 1e-290  # smaller numbers would soon be subnormal, and slow
_SMALL_PIVOT = 1e-100  # a state with a smaller pivot is eliminated last
_MAX_CAPACITY = 2**30

_EXACT, _DROPPED, _GAVE_UP, _FULL = range(4)
_START, _SIZE, _CAPACITY = range(3)


class Factors(NamedTuple):
    """LU factors, whose multipliers are weights divided by a pivot.

    Step q eliminates `order[q]`. Its predecessors begin at `first[2q]` in `neighbours`, and its
    successors at `first[2q + 1]`.
    """

    order: Array  # uint32
    blocks: Ints  # where each component starts in `order`
    pivots: Floats
    first: Ints
    neighbours: Array  # uint32
    multipliers: Floats
    complete: bool


class _Adjacency(NamedTuple):
    """A list for each state, all in one pool. One that outgrows its capacity moves to the end."""

    heads: Array  # (states, 3) uint32: _START, _SIZE and _CAPACITY
    states: Array  # uint32
    weights: Floats  # empty for lists of predecessors
    end: Ints  # (1,)


class _Subgraph(NamedTuple):
    successors: _Adjacency
    predecessors: _Adjacency
    kill: Floats
    slot: Ints  # a state's index among the successors of the pivot, or -1
    matched: Ints  # by that index: the last predecessor that already led there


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
    capacity = min(16 * len(targets), max(3 * len(targets), _MAX_CAPACITY // 4)) + 100_000
    while capacity < _MAX_CAPACITY:
        factors = Factors(
            np.empty(count, np.uint32),
            blocks,
            np.empty(count),
            np.zeros(2 * count + 1, np.int32),
            np.empty(capacity // 2, np.uint32),
            np.empty(capacity // 2),
            False,
        )
        graph = _Subgraph(
            _new_lists(count, capacity, capacity),
            _new_lists(count, capacity, 0),
            kill.copy(),
            np.full(count, -1, np.int32),
            np.empty(count, np.int32),
        )
        _sort_by_label(labels, blocks.copy(), factors.order)
        outcome = _reduce(first, targets, weights, labels, budget, tolerance, graph, factors)
        if outcome != _FULL:
            return factors._replace(complete=outcome == _EXACT)
        capacity *= 4
    raise NotConvergedError("the factors of a policy's equations would not fit in memory")


def _new_lists(count: int, size: int, weights: int) -> _Adjacency:
    heads = np.zeros((count, 3), np.uint32)
    return _Adjacency(heads, np.empty(size, np.uint32), np.empty(weights), np.zeros(1, np.int64))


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
    graph: _Subgraph,
    factors: Factors,
) -> int:
    order, outs, ins = factors.order, graph.successors.heads, graph.predecessors.heads
    work, outcome = 0.0, _EXACT
    for block in range(len(factors.blocks) - 1):
        step, end = np.int64(factors.blocks[block]), np.int64(factors.blocks[block + 1])
        _load(first, targets, weights, labels, graph, order[step:end])
        max_cost, min_pivot = 1.0, _SMALL_PIVOT
        while step < end:  # one pass over the states left, eliminating those of low cost
            before, cheapest, largest_pivot = step, np.inf, 0.0
            for place in range(step, end):
                k = order[place]
                cost = float(ins[k, _SIZE]) * outs[k, _SIZE]
                if cost > max_cost:
                    cheapest = min(cheapest, cost)
                    continue
                pivot = graph.kill[k]
                for e in _entries(graph.successors, k):
                    pivot += graph.successors.weights[e]
                if pivot < min_pivot and ins[k, _SIZE] > 0:
                    largest_pivot = max(largest_pivot, pivot)
                    continue
                if work > budget and tolerance == 0:
                    return _GAVE_UP
                order[place], order[step], factors.pivots[step] = order[step], k, pivot
                outcome = max(outcome, _remove(graph, factors, step, tolerance * (work > budget)))
                if outcome == _FULL:
                    return outcome
                step, work = step + 1, work + cost
            if cheapest < np.inf:
                slow = 8 * (step - before) <= end - before
                max_cost = max(cheapest, max_cost * (1.4 if slow else 1.0))
            elif step == before:
                min_pivot = largest_pivot
    return outcome


@jit(refcount=False)
def _load(
    first: Ints, targets: Ints, weights: Floats, labels: Ints, graph: _Subgraph, members: Array
) -> None:
    """Fill the lists with one component. A weight that leaves it counts as kill."""
    successors, predecessors = graph.successors, graph.predecessors
    successors.end[0] = predecessors.end[0] = 0
    for i in members:
        for e in range(first[i], first[i + 1]):
            if labels[targets[e]] == labels[i]:
                successors.heads[i, _CAPACITY] += 2
                predecessors.heads[targets[e], _CAPACITY] += 2
            else:
                graph.kill[i] += weights[e]
    for i in members:
        successors.heads[i, _START] = successors.end[0]
        predecessors.heads[i, _START] = predecessors.end[0]
        successors.end[0] += successors.heads[i, _CAPACITY]
        predecessors.end[0] += predecessors.heads[i, _CAPACITY]
    for i in members:
        for e in range(first[i], first[i + 1]):
            if labels[targets[e]] == labels[i]:
                _link(graph, i, np.uint32(targets[e]), weights[e])


@jit(refcount=False)
def _remove(graph: _Subgraph, factors: Factors, step: Index, tolerance: float) -> int:
    """Record the step's multipliers, and link each predecessor of its state to each successor."""
    successors, predecessors, kill, slot, matched = graph
    neighbours, multipliers = factors.neighbours, factors.multipliers
    k, pivot = factors.order[step], factors.pivots[step]
    at = np.int64(factors.first[2 * step])
    middle = at + np.int64(predecessors.heads[k, _SIZE])
    end = middle + np.int64(successors.heads[k, _SIZE])
    if end > len(neighbours):
        return _FULL
    factors.first[2 * step + 1], factors.first[2 * step + 2] = middle, end
    row, row_multipliers = neighbours[middle:end], multipliers[middle:end]
    for m, e in enumerate(_entries(successors, k)):
        j = row[m] = successors.states[e]
        row_multipliers[m], slot[j], matched[m] = successors.weights[e] / pivot, m, -1
        _unlink(predecessors, j, k)
    outcome = _EXACT
    for p, entry in enumerate(_entries(predecessors, k)):
        i = predecessors.states[entry]
        weight = _unlink(successors, i, k)
        neighbours[at + p], multipliers[at + p] = i, weight / pivot
        kill[i] += weight * (kill[k] / pivot)
        total = kill[i] + weight
        for e in _entries(successors, i):
            total += successors.weights[e]
            m = slot[successors.states[e]]
            if m >= 0:
                successors.weights[e] += weight * row_multipliers[m]
                matched[m] = p
        for m in range(len(row)):
            new = weight * row_multipliers[m]
            if matched[m] == p or row[m] == i or new < _NEGLIGIBLE:
                continue
            if new < tolerance * total:
                outcome = _DROPPED
            elif not _link(graph, i, row[m], new):
                return _FULL
    for j in row:
        slot[j] = -1
    return outcome


@jit(refcount=False)
def _entries(lists: _Adjacency, owner: Index) -> range:
    at = np.uint64(lists.heads[owner, _START])
    return range(at, at + lists.heads[owner, _SIZE])


@jit(refcount=False)
def _link(graph: _Subgraph, source: Index, target: Index, weight: float) -> bool:
    """Add an edge. False if the pool is full."""
    return _append(graph.successors, source, target, weight) and _append(
        graph.predecessors, target, source, weight
    )


@jit(refcount=False)
def _append(lists: _Adjacency, owner: Index, state: Index, weight: float) -> bool:
    heads, states, weights, end = lists
    size = heads[owner, _SIZE]
    if size == heads[owner, _CAPACITY]:
        capacity = 2 * np.int64(size) + 4
        if end[0] + capacity > len(states):
            return False
        for offset, e in enumerate(_entries(lists, owner)):
            states[end[0] + offset] = states[e]
            if len(weights):
                weights[end[0] + offset] = weights[e]
        heads[owner, _START], heads[owner, _CAPACITY] = end[0], capacity
        end[0] += capacity
    states[heads[owner, _START] + size] = state
    if len(weights):
        weights[heads[owner, _START] + size] = weight
    heads[owner, _SIZE] += 1
    return True


@jit(refcount=False)
def _unlink(lists: _Adjacency, owner: Index, state: Index) -> float:
    """Take a state out of a list, and return its weight."""
    heads, states, weights, _ = lists
    e = np.uint64(heads[owner, _START])
    while states[e] != state:
        e += np.uint64(1)
    heads[owner, _SIZE] -= 1
    last, weight = heads[owner, _START] + heads[owner, _SIZE], 0.0
    states[e] = states[last]
    if len(weights):
        weight, weights[e] = weights[e], weights[last]
    return weight
