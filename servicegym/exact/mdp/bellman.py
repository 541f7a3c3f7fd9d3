"""Compiled Bellman operators on a sparse decision process.

Residuals are computed from the differences v[target] − v[state], which keep their digits when the
values are large. Indices are unsigned, which spares the check for negative ones.
"""

from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Floats, Index, Ints
from servicegym.common.jit import jit
from servicegym.common.threads import in_parts
from servicegym.systems.mdp import Mdp

EPS = float(np.finfo(float).eps)

_ONE, _TWO = np.uint64(1), np.uint64(2)


class Residuals(NamedTuple):
    """What `improve` finds."""

    best: Floats  # of each state's best row
    current: Floats  # of the row that the policy now takes
    n_changed: int  # how many states changed their row


def improve(mdp: Mdp, values: Floats, discount: float, policy: Ints) -> Residuals:
    """Make `policy` greedy. A state keeps its row unless another is better beyond rounding."""
    best, current = np.empty(len(values)), np.empty(len(values))
    if not values[-1] and not values.any():  # only the rewards count, so read no entries
        mdp = mdp._replace(first_entry=np.zeros_like(mdp.first_entry))
    arguments = mdp, values, float(discount), policy, best, current
    n_changed = in_parts(_improve, len(values), int(mdp.first_entry[-1]), *arguments)
    return Residuals(best, current, sum(n_changed))


def jacobi_sweep(
    mdp: Mdp, policy: Ints, discount: float, kill: float, rewards: Floats, x: Floats, out: Floats
) -> float:
    """One Jacobi sweep of a policy's equations, from x into `out`.

    Returns the span of the change, which is that of x's residual.
    """
    entries = len(mdp.targets) * len(policy) // (len(mdp.first_entry) - 1)
    arguments = mdp, policy, float(discount), float(kill), rewards, x, out
    low, high = zip(*in_parts(_jacobi_sweep, len(x), entries, *arguments), strict=True)
    return float(max(high) - min(low))


def row_residuals(mdp: Mdp, values: Floats, discount: float) -> Floats:
    residuals = np.empty(len(mdp.rewards))
    _row_residuals(mdp, values, float(discount), residuals)
    return residuals


@jit(refcount=False)
def expected_change(
    first: Ints, targets: Ints, weights: Floats, row: Index, x: Floats, value: float
) -> float:
    """Σ weight·(x[target] − value) over a row, as two sums that the processor adds in parallel."""
    e, end = np.uint64(first[row]), np.uint64(first[row + _ONE])
    even = odd = 0.0
    while e + _ONE < end:
        even += weights[e] * (x[np.uint32(targets[e])] - value)
        odd += weights[e + _ONE] * (x[np.uint32(targets[e + _ONE])] - value)
        e += _TWO
    if e < end:
        even += weights[e] * (x[np.uint32(targets[e])] - value)
    return even + odd


@jit(refcount=False)
def _row_residuals(mdp: Mdp, values: Floats, discount: float, residuals: Floats) -> None:
    first_row, first, targets, probs, rewards = mdp
    for state in range(len(values)):
        value = values[state]
        for row in range(np.uint64(first_row[state]), np.uint64(first_row[state + 1])):
            change = expected_change(first, targets, probs, row, values, value)
            residuals[row] = rewards[row] + discount * change - (1 - discount) * value


@jit(nogil=True, refcount=False)
def _improve(
    begin: int,
    end: int,
    mdp: Mdp,
    values: Floats,
    discount: float,
    policy: Ints,
    best: Floats,
    current: Floats,
) -> int:
    first_row, first, targets, probs, rewards = mdp
    n_changed = 0
    for state in range(np.uint64(begin), np.uint64(end)):
        value, current_row = values[state], np.uint64(policy[state])
        best_q, best_row, current_q = -np.inf, current_row, -np.inf
        for row in range(np.uint64(first_row[state]), np.uint64(first_row[state + _ONE])):
            q = rewards[row] + discount * expected_change(first, targets, probs, row, values, value)
            if q > best_q:
                best_q, best_row = q, np.uint64(row)
            if row == current_row:
                current_q = q
        if best_q > current_q + 4 * EPS * (abs(value) + abs(best_q)):
            policy[state], current_q = best_row, best_q
            n_changed += 1
        best[state] = best_q - (1 - discount) * value
        current[state] = current_q - (1 - discount) * value
    return n_changed


@jit(nogil=True, refcount=False)
def break_ties(mdp: Mdp, values: Floats, discount: float, policy: Ints, least: Floats) -> None:
    """Set `policy` to the first row of each state whose residual is at least `least`."""
    first_row, first, targets, probs, rewards = mdp
    for state in range(len(values)):
        value = values[state]
        for row in range(np.uint64(first_row[state]), np.uint64(policy[state])):
            q = rewards[row] + discount * expected_change(first, targets, probs, row, values, value)
            if q - (1 - discount) * value >= least[state]:
                policy[state] = row
                break


@jit(nogil=True, refcount=False)
def gauss_seidel_sweep(
    mdp: Mdp, values: Floats, discount: float, gain: float, order: Ints, shrinkage: float
) -> None:
    """One pass of Gauss-Seidel value iteration in place, on rewards less `gain`.

    The relaxation factor is 1 − `shrinkage`.
    """
    first_row, first, targets, probs, rewards = mdp
    for k in range(len(order)):
        state = np.uint64(order[k])
        value, best_q = values[state], -np.inf
        for row in range(np.uint64(first_row[state]), np.uint64(first_row[state + _ONE])):
            q = rewards[row] + discount * expected_change(first, targets, probs, row, values, value)
            if q > best_q:
                best_q = q
        values[state] = value + (1 - shrinkage) * (best_q - gain - (1 - discount) * value)


@jit(nogil=True, refcount=False)
def _jacobi_sweep(
    begin: int,
    end: int,
    mdp: Mdp,
    policy: Ints,
    discount: float,
    kill: float,
    rewards: Floats,
    x: Floats,
    out: Floats,
) -> tuple[float, float]:
    _, first, targets, probs, _ = mdp
    low, high = np.inf, -np.inf
    for state in range(np.uint64(begin), np.uint64(end)):
        value = x[state]
        expected = expected_change(first, targets, probs, np.uint64(policy[state]), x, value)
        change = rewards[state] + discount * expected - kill * value
        out[state] = value + change
        low = change if change < low else low
        high = change if change > high else high
    return low, high
