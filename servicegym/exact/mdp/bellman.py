"""Compiled Bellman operations on a sparse decision process.

A row's residual at values v is reward + discount·Σ p·v[target] − v[state]. It is computed from the
differences v[target] − v[state], which keep their digits when the values are large.
"""

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.jit import jit, lean
from servicegym.systems.mdp import Mdp

ROUNDING = float(np.finfo(float).eps)


@lean
def _rows(mdp: Mdp, state: int) -> range:
    """Unsigned, which spares the check for negative indices."""
    return range(np.uint64(mdp.first_row[state]), np.uint64(mdp.first_row[state + 1]))


@lean
def _residual(mdp: Mdp, row: int, values: Floats, own: float, discount: float) -> float:
    drift = 0.0
    for e in range(np.uint64(mdp.first_entry[row]), np.uint64(mdp.first_entry[row + np.uint64(1)])):
        drift += mdp.probabilities[e] * (values[np.uint64(mdp.targets[e])] - own)
    return float(mdp.rewards[row] + discount * drift - (1 - discount) * own)


@jit
def row_residuals(mdp: Mdp, values: Floats, discount: float) -> Floats:
    residuals = np.empty(len(mdp.rewards))
    for state in range(len(values)):
        for row in _rows(mdp, state):
            residuals[row] = _residual(mdp, row, values, values[state], discount)
    return residuals


@jit
def improve(mdp: Mdp, values: Floats, discount: float, policy: Ints) -> tuple[Floats, Floats, int]:
    """Move `policy` to each state's best row, unless the gain could be mere rounding.

    Returns each state's best residual, that of the policy's row, and how many states moved.
    """
    best, held, moved = np.empty(len(values)), np.empty(len(values)), 0
    for state in range(len(values)):
        top, top_row, own = -np.inf, policy[state], -np.inf
        for row in _rows(mdp, state):
            residual = _residual(mdp, row, values, values[state], discount)
            if residual > top:
                top, top_row = residual, np.int32(row)
            if row == policy[state]:
                own = residual
        if top > own + 4 * ROUNDING * (abs(values[state]) + abs(top)):
            policy[state], own = top_row, top
            moved += 1
        best[state], held[state] = top, own
    return best, held, moved


@lean
def sweep(mdp: Mdp, values: Floats, discount: float, level: float, passes: int) -> None:
    """Gauss-Seidel value iteration in place, up and down in turn, on rewards less `level`."""
    count = len(values)
    for turn in range(passes):
        for k in range(count):
            state = count - 1 - k if turn % 2 else k
            own, top = values[state], -np.inf
            for row in _rows(mdp, state):
                top = max(top, _residual(mdp, row, values, own, discount))
            values[state] = own + top - level
