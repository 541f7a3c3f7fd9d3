"""Compiled Bellman operations on a sparse decision process.

A row's residual at values v is reward + discount·Σ p·v[target] − v[state]. It is computed from the
differences v[target] − v[state], which keep their digits when the values are large.

Indices are unsigned, which spares the check for negative ones.
"""

from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Floats, Index, Ints
from servicegym.common.jit import jit
from servicegym.common.threads import in_parts
from servicegym.systems.mdp import Mdp

ROUNDING = float(np.finfo(float).eps)

_ONE, _TWO = np.uint64(1), np.uint64(2)


class Residuals(NamedTuple):
    """What `improve` finds."""

    best: Floats  # of each state's best row
    held: Floats  # of the row that the policy now takes
    moved: int  # how many states changed their row


def improve(mdp: Mdp, values: Floats, discount: float, policy: Ints) -> Residuals:
    """Move `policy` to each state's best row, unless the gain could be mere rounding."""
    best, held = np.empty(len(values)), np.empty(len(values))
    if not values[-1] and not values.any():  # only the rewards count, so read no entries
        mdp = mdp._replace(first_entry=np.zeros_like(mdp.first_entry))
    arguments = mdp, values, float(discount), policy, best, held
    moved = in_parts(_improve, len(values), int(mdp.first_entry[-1]), *arguments)
    return Residuals(best, held, sum(moved))


def follow(
    mdp: Mdp, policy: Ints, discount: float, kill: float, rewards: Floats, x: Floats, out: Floats
) -> float:
    """One Jacobi sweep of a policy's equations, from x into `out`.

    Returns the span of the change, which is that of x's residual.
    """
    entries = len(mdp.targets) * len(policy) // (len(mdp.first_entry) - 1)
    arguments = mdp, policy, float(discount), float(kill), rewards, x, out
    least, most = zip(*in_parts(_follow, len(x), entries, *arguments), strict=True)
    return float(max(most) - min(least))


def row_residuals(mdp: Mdp, values: Floats, discount: float) -> Floats:
    residuals = np.empty(len(mdp.rewards))
    _row_residuals(mdp, values, float(discount), residuals)
    return residuals


@jit(refcount=False)
def drift(first: Ints, targets: Ints, weights: Floats, row: Index, x: Floats, own: float) -> float:
    """Σ weight·(x[target] − own) over a row, as two sums that the processor adds side by side."""
    e, end = np.uint64(first[row]), np.uint64(first[row + _ONE])
    even = odd = 0.0
    while e + _ONE < end:
        even += weights[e] * (x[np.uint32(targets[e])] - own)
        odd += weights[e + _ONE] * (x[np.uint32(targets[e + _ONE])] - own)
        e += _TWO
    if e < end:
        even += weights[e] * (x[np.uint32(targets[e])] - own)
    return even + odd


@jit(refcount=False)
def _row_residuals(mdp: Mdp, values: Floats, discount: float, residuals: Floats) -> None:
    first_row, first, targets, chances, rewards = mdp
    for state in range(len(values)):
        own = values[state]
        for row in range(np.uint64(first_row[state]), np.uint64(first_row[state + 1])):
            change = drift(first, targets, chances, row, values, own)
            residuals[row] = rewards[row] + discount * change - (1 - discount) * own


@jit(nogil=True, refcount=False)
def _improve(
    begin: int,
    end: int,
    mdp: Mdp,
    values: Floats,
    discount: float,
    policy: Ints,
    best: Floats,
    held: Floats,
) -> int:
    first_row, first, targets, chances, rewards = mdp
    moved = 0
    for state in range(np.uint64(begin), np.uint64(end)):
        own, kept_row = values[state], np.uint64(policy[state])
        top, top_row, kept = -np.inf, kept_row, -np.inf
        for row in range(np.uint64(first_row[state]), np.uint64(first_row[state + _ONE])):
            worth = rewards[row] + discount * drift(first, targets, chances, row, values, own)
            if worth > top:
                top, top_row = worth, np.uint64(row)
            if row == kept_row:
                kept = worth
        if top > kept + 4 * ROUNDING * (abs(own) + abs(top)):
            policy[state], kept = top_row, top
            moved += 1
        best[state], held[state] = top - (1 - discount) * own, kept - (1 - discount) * own
    return moved


@jit(nogil=True, refcount=False)
def prefer_first(mdp: Mdp, values: Floats, discount: float, policy: Ints, least: Floats) -> None:
    """Move `policy` to the first row of each state whose residual is at least `least`."""
    first_row, first, targets, chances, rewards = mdp
    for state in range(len(values)):
        own = values[state]
        for row in range(np.uint64(first_row[state]), np.uint64(policy[state])):
            worth = rewards[row] + discount * drift(first, targets, chances, row, values, own)
            if worth - (1 - discount) * own >= least[state]:
                policy[state] = row
                break


@jit(nogil=True, refcount=False)
def sweep(
    mdp: Mdp, values: Floats, discount: float, level: float, order: Ints, damping: float
) -> None:
    """One pass of Gauss-Seidel value iteration in place, on rewards less `level`.

    Each change is cut by the share `damping`.
    """
    first_row, first, targets, chances, rewards = mdp
    for k in range(len(order)):
        state = np.uint64(order[k])
        own, top = values[state], -np.inf
        for row in range(np.uint64(first_row[state]), np.uint64(first_row[state + _ONE])):
            worth = rewards[row] + discount * drift(first, targets, chances, row, values, own)
            if worth > top:
                top = worth
        values[state] = own + (1 - damping) * (top - level - (1 - discount) * own)


@jit(nogil=True, refcount=False)
def _follow(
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
    _, first, targets, chances, _ = mdp
    least, most = np.inf, -np.inf
    for state in range(np.uint64(begin), np.uint64(end)):
        own = x[state]
        onward = drift(first, targets, chances, np.uint64(policy[state]), x, own)
        change = rewards[state] + discount * onward - kill * own
        out[state] = own + change
        least = change if change < least else least
        most = change if change > most else most
    return least, most
