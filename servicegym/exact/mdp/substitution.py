"""Solving a chain's equations with the factors of `reduction`, one component after another."""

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
    """x with A x = rewards: what is collected from each state until the chain is killed."""
    order, blocks, pivots, links, others, shares, _ = factors
    values, passed = np.zeros(len(order)), rewards.copy()
    for block in range(len(blocks) - 1):
        for q in range(blocks[block], blocks[block + 1]):
            k = order[q]
            total = passed[k]
            for e in _span(first, k):  # values in this component are still 0
                total += weights[e] * values[np.uint64(targets[e])]
            passed[k] = total
            for e in _span(links, 2 * q):
                passed[others[e]] += shares[e] * total
        for q in range(blocks[block + 1] - 1, blocks[block] - 1, -1):
            total = passed[order[q]] / pivots[q]
            for e in _span(links, 2 * q + 1):
                total += shares[e] * values[others[e]]
            values[order[q]] = total
    return values


@jit
def solve_visits(
    factors: Factors, first: Ints, targets: Ints, weights: Floats, inflow: Floats
) -> Floats:
    """x with x A = inflow: the visits to each state.

    A component that is never left would have infinitely many. It gets its stationary distribution
    instead, scaled to the mass that enters it.
    """
    order, blocks, pivots, links, others, shares, _ = factors
    visits, passed = np.zeros(len(order)), inflow.copy()
    for block in range(len(blocks) - 2, -1, -1):
        begin, end = blocks[block], blocks[block + 1]
        for q in range(begin, end):
            for e in _span(links, 2 * q + 1):
                passed[others[e]] += shares[e] * passed[order[q]]
        endless = pivots[end - 1] == 0
        for q in range(end - 1, begin - 1, -1):
            total = 1.0 * (q == end - 1) if endless else passed[order[q]] / pivots[q]
            for e in _span(links, 2 * q):
                total += shares[e] * visits[others[e]]
            visits[order[q]] = total
            if endless and total > _HUGE:
                for k in order[q:end]:
                    visits[k] /= total
        if endless:
            total = 0.0
            for k in order[begin:end]:
                total += visits[k]
            for k in order[begin:end]:
                visits[k] *= passed[order[end - 1]] / total
        else:
            for k in order[begin:end]:
                for e in _span(first, k):
                    passed[np.uint64(targets[e])] += weights[e] * visits[k]
    return visits
