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

from servicegym.common.arrays import Array, Floats, Ints
from servicegym.common.jit import inline, jit

_NEGLIGIBLE = 1e-290  # smaller numbers would soon be subnormal, and slow
_TRAPPED = 1e-100  # a state that is left this rarely is removed last
_HUGE = 1e100


class Factors(NamedTuple):
    """Step q removes state `order[q]`. Its links are `first[2q]` to `first[2q + 1]` for the states
    that lead to it, and on to `first[2q + 2]` for those it leads to, both over its pivot."""

    order: Ints
    blocks: Ints  # where each component starts in `order`
    pivots: Floats
    first: Ints
    others: Ints
    shares: Floats
    complete: bool


@jit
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
    count = len(kill)
    blocks, members = _group(labels)
    kill = kill.copy()
    # Each state's successors and predecessors are lists in a pool, moved to its end to grow.
    out_at, out_size, out_room = np.zeros((3, count), dtype=np.int64)
    in_at, in_size, in_room = np.zeros((3, count), dtype=np.int64)
    for i in range(count):
        for e in range(first[i], first[i + 1]):
            if labels[targets[e]] == labels[i]:
                out_room[i] += 2
                in_room[targets[e]] += 2
            else:
                kill[i] += weights[e]
    out_end = in_end = 0
    for i in range(count):
        out_at[i], in_at[i] = out_end, in_end
        out_end, in_end = out_end + out_room[i], in_end + in_room[i]
    out_state, out_weight = np.empty(2 * out_end, np.int32), np.empty(2 * out_end)
    in_state = np.empty(2 * in_end, np.int32)
    for i in range(count):
        for e in range(first[i], first[i + 1]):
            j = targets[e]
            if labels[j] == labels[i]:
                out_state[out_at[i] + out_size[i]] = j
                out_weight[out_at[i] + out_size[i]] = weights[e]
                in_state[in_at[j] + in_size[j]] = i
                out_size[i] += 1
                in_size[j] += 1

    order, pivots = np.empty(count, np.int32), np.empty(count)
    links = np.zeros(2 * count + 1, np.int64)
    others, shares = np.empty(out_end + 1, np.int32), np.empty(out_end + 1)
    removed = np.zeros(count, np.bool_)
    slot = np.full(count, -1, np.int32)  # a state's place among the pivot's successors
    matched = np.full(count, -1, np.int32)
    step, work, complete = 0, 0.0, True
    for block in range(len(blocks) - 1):
        left = members[blocks[block] : blocks[block + 1]]
        remaining, ceiling, floor = len(left), 1.0, _TRAPPED
        while remaining:
            kept, cheapest, loosest = 0, np.inf, 0.0
            for k in left[:remaining]:
                pivot = kill[k]
                cost = in_size[k] * out_size[k]
                if cost <= ceiling:
                    for e in range(out_at[k], out_at[k] + out_size[k]):
                        pivot += out_weight[e]
                if cost > ceiling or (pivot < floor and in_size[k] > 0):
                    if cost > ceiling:
                        cheapest = min(cheapest, cost)
                    loosest = max(loosest, pivot)
                    left[kept] = k
                    kept += 1
                    continue

                # Record the step, and take k out of its successors' lists.
                at = links[2 * step]
                onward, width = at + in_size[k], out_size[k]
                if onward + width > len(others):
                    others, shares = _grown(others, onward + width), _grown(shares, onward + width)
                order[step], pivots[step], removed[k] = k, pivot, True
                links[2 * step + 1], links[2 * step + 2] = onward, onward + width
                step += 1
                for m in range(width):
                    j = out_state[out_at[k] + m]
                    others[onward + m], shares[onward + m] = j, out_weight[out_at[k] + m] / pivot
                    slot[j], matched[m] = m, -1
                    _discard(in_state, in_at, in_size, j, k)

                # Each predecessor i inherits k's successors.
                dropping = work > budget
                work += cost
                if dropping and tolerance == 0:
                    return Factors(order, blocks, pivots, links, others, shares, False)
                for p in range(in_size[k]):
                    i = in_state[in_at[k] + p]
                    weight = _take(out_state, out_weight, out_at, out_size, i, k)
                    others[at + p], shares[at + p] = i, weight / pivot
                    kill[i] += weight * (kill[k] / pivot)
                    total, found = kill[i], 0
                    for e in range(out_at[i], out_at[i] + out_size[i]):
                        m = slot[out_state[e]]
                        if m >= 0:
                            out_weight[e] += weight * shares[onward + m]
                            matched[m] = p
                            found += 1
                        total += out_weight[e]
                    least = max(tolerance * (total + weight) * dropping, _NEGLIGIBLE)
                    for m in range(width if found < width else 0):
                        j, new = others[onward + m], weight * shares[onward + m]
                        if matched[m] == p or j == i:
                            continue
                        if new < least:
                            complete &= not dropping
                            continue
                        if out_size[i] == out_room[i]:
                            needed = out_end + 2 * out_size[i] + 4
                            if needed > len(out_state):
                                out_state = _grown(out_state, needed)
                                out_weight = _grown(out_weight, needed)
                            _move(out_state, out_at[i], out_end, out_size[i])
                            _move(out_weight, out_at[i], out_end, out_size[i])
                            out_at[i], out_room[i], out_end = out_end, needed - out_end, needed
                        if in_size[j] == in_room[j]:
                            needed = in_end + 2 * in_size[j] + 4
                            if needed > len(in_state):
                                in_state = _grown(in_state, needed)
                            _move(in_state, in_at[j], in_end, in_size[j])
                            in_at[j], in_room[j], in_end = in_end, needed - in_end, needed
                        out_state[out_at[i] + out_size[i]] = j
                        out_weight[out_at[i] + out_size[i]] = new
                        in_state[in_at[j] + in_size[j]] = i
                        out_size[i] += 1
                        in_size[j] += 1
                for m in range(width):
                    slot[others[onward + m]] = -1
            if kept == remaining and cheapest == np.inf:
                floor = loosest
            if cheapest < np.inf:
                ceiling = max(cheapest, ceiling * (1.0 if 8 * kept < 7 * remaining else 1.4))
            remaining = kept
    return Factors(order, blocks, pivots, links, others, shares, complete)


@jit
def _group(labels: Ints) -> tuple[Ints, Ints]:
    """Where each label's states start, and the states sorted by label."""
    starts = np.zeros(labels.max() + 2, np.int64)
    for label in labels:
        starts[label + 1] += 1
    for label in range(1, len(starts)):
        starts[label] += starts[label - 1]
    members, cursor = np.empty(len(labels), np.int32), starts.copy()
    for state, label in enumerate(labels):
        members[cursor[label]] = state
        cursor[label] += 1
    return starts, members


@jit
def _grown(pool: Array, needed: int) -> Array:
    larger = np.empty(2 * needed, pool.dtype)
    for e in range(len(pool)):
        larger[e] = pool[e]
    return larger


@inline
def _move(pool: Array, source: int, target: int, size: int) -> None:
    for e in range(size):
        pool[target + e] = pool[source + e]


@inline
def _discard(pool: Ints, at: Ints, size: Ints, owner: int, state: int) -> None:
    e = at[owner]
    while pool[e] != state:
        e += 1
    size[owner] -= 1
    pool[e] = pool[at[owner] + size[owner]]


@inline
def _take(pool: Ints, weights: Floats, at: Ints, size: Ints, owner: int, state: int) -> float:
    e = at[owner]
    while pool[e] != state:
        e += 1
    size[owner] -= 1
    weight, last = weights[e], at[owner] + size[owner]
    pool[e], weights[e] = pool[last], weights[last]
    return float(weight)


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
            for e in range(first[k], first[k + 1]):  # values in this component are still 0
                total += weights[e] * values[targets[e]]
            passed[k] = total
            for e in range(links[2 * q], links[2 * q + 1]):
                passed[others[e]] += shares[e] * total
        for q in range(blocks[block + 1] - 1, blocks[block] - 1, -1):
            total = passed[order[q]] / pivots[q]
            for e in range(links[2 * q + 1], links[2 * q + 2]):
                total += shares[e] * values[others[e]]
            values[order[q]] = total
    return values


@jit
def solve_visits(
    factors: Factors, first: Ints, targets: Ints, weights: Floats, inflow: Floats
) -> Floats:
    """x with x A = inflow: the visits to each state.

    A component that is never left would have infinitely many. It gets its stationary law instead,
    scaled to the mass that enters it.
    """
    order, blocks, pivots, links, others, shares, _ = factors
    visits, passed = np.zeros(len(order)), inflow.copy()
    for block in range(len(blocks) - 2, -1, -1):
        begin, end = blocks[block], blocks[block + 1]
        for q in range(begin, end):
            for e in range(links[2 * q + 1], links[2 * q + 2]):
                passed[others[e]] += shares[e] * passed[order[q]]
        endless = pivots[end - 1] == 0
        for q in range(end - 1, begin - 1, -1):
            total = 1.0 * (q == end - 1) if endless else passed[order[q]] / pivots[q]
            for e in range(links[2 * q], links[2 * q + 1]):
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
                for e in range(first[k], first[k + 1]):
                    passed[targets[e]] += weights[e] * visits[k]
    return visits
