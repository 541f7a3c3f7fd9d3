"""Forward and back substitution with the factors of `reduction`, one component after another."""

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.jit import jit
from servicegym.exact.mdp.reduction import Factors

_HUGE = 1e100


@jit(refcount=False)
def _span(first: Ints, i: int) -> range:
    return range(np.uint64(first[np.uint64(i)]), np.uint64(first[np.uint64(i + 1)]))


@jit
def solve_values(
    factors: Factors, first: Ints, targets: Ints, weights: Floats, rewards: Floats
) -> Floats:
    """x with A x = rewards: the expected reward from each state until the chain is killed."""
    order, blocks, pivots, links, neighbours, multipliers, _ = factors
    values, rhs = np.zeros(len(order)), rewards.copy()
    for block in range(len(blocks) - 1):
        for q in range(blocks[block], blocks[block + 1]):
            k = order[q]
            total = rhs[k]
            for e in _span(first, k):  # values in this component are still 0
                total += weights[e] * values[np.uint64(targets[e])]
            rhs[k] = total
            for e in _span(links, 2 * q):
                rhs[neighbours[e]] += multipliers[e] * total
        for q in range(blocks[block + 1] - 1, blocks[block] - 1, -1):
            total = rhs[order[q]] / pivots[q]
            for e in _span(links, 2 * q + 1):
                total += multipliers[e] * values[neighbours[e]]
            values[order[q]] = total
    return values


@jit
def solve_visits(
    factors: Factors, first: Ints, targets: Ints, weights: Floats, inflow: Floats
) -> Floats:
    """x with x A = inflow: the visits to each state.

    A recurrent class would have infinitely many. It gets its stationary distribution instead,
    scaled to the mass that enters it.
    """
    order, blocks, pivots, links, neighbours, multipliers, _ = factors
    visits, rhs = np.zeros(len(order)), inflow.copy()
    for block in range(len(blocks) - 2, -1, -1):
        begin, end = blocks[block], blocks[block + 1]
        for q in range(begin, end):
            for e in _span(links, 2 * q + 1):
                rhs[neighbours[e]] += multipliers[e] * rhs[order[q]]
        recurrent = pivots[end - 1] == 0
        for q in range(end - 1, begin - 1, -1):
            total = 1.0 * (q == end - 1) if recurrent else rhs[order[q]] / pivots[q]
            for e in _span(links, 2 * q):
                total += multipliers[e] * visits[neighbours[e]]
            visits[order[q]] = total
            if recurrent and total > _HUGE:
                for k in order[q:end]:
                    visits[k] /= total
        if recurrent:
            total = 0.0
            for k in order[begin:end]:
                total += visits[k]
            for k in order[begin:end]:
                visits[k] *= rhs[order[end - 1]] / total
        else:
            for k in order[begin:end]:
                for e in _span(first, k):
                    rhs[np.uint64(targets[e])] += weights[e] * visits[k]
    return visits
