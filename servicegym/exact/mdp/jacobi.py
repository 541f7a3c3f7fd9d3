"""A quickly mixing chain's equations, by Jacobi sweeps.

What is left of the error after a few sweeps is nearly constant, and a constant changes neither the
greedy policy nor the width of the certificate. So the span of the residual is what has to fall.
"""

import math
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats, Ints
from servicegym.common.jit import jit
from servicegym.common.threads import in_parts
from servicegym.exact.mdp.bellman import jacobi_sweep
from servicegym.systems.mdp import Mdp

_WINDOW = 10  # sweeps, over which the rate of convergence is measured
_MAX_COPIED_ROW_LENGTH = 50  # mean entries, above which rows are read in place
_ONE, _TWO, _THREE, _FOUR = np.arange(1, 5, dtype=np.uint64)


class _Slices(NamedTuple):
    """The discounted rows of a policy, four states at a time with their entries interleaved.

    The processor then works on four sums at once. Shorter rows are padded with weights of 0, and
    the last slice with copies of the last state.
    """

    begin: Array  # (slices,) uint64, with room for the longest rows
    end: Array  # (slices,) uint64
    targets: Array  # uint32
    weights: Floats
    rows: Ints  # (4·slices,): the rows that have been copied


class JacobiSolver:
    """Solves x = rewards + discount·P x, for one policy after another."""

    def __init__(self, mdp: Mdp, discount: float) -> None:
        self._mdp, self._discount = mdp, float(discount)
        self._slices = (
            None if len(mdp.targets) > _MAX_COPIED_ROW_LENGTH * len(mdp.rewards) else _allocate(mdp)
        )

    def solve(
        self, policy: Ints, rewards: Floats, accuracy: float, max_cost: float
    ) -> tuple[Floats, float]:
        """x, and the cost: how many of the latest sweeps it took to divide the residual by e.

        It stops when the residual has fallen by the factor `accuracy`, or the cost exceeds
        `max_cost`.
        """
        cost, spans = 0.0, [float(rewards.max() - rewards.min())]
        if self._slices:
            _copy_changes(self._mdp, policy, self._discount, self._slices)
            rewards = _padded(rewards)
        x, other = rewards.copy(), np.empty(len(rewards))
        while spans[-1] > accuracy * spans[0]:
            if len(spans) > _WINDOW:
                cost = _WINDOW / max(math.log(spans[-1 - _WINDOW] / spans[-1]), 1e-9)
                if cost > max_cost:
                    break
            spans.append(self._one_sweep(policy, rewards, x, other))
            x, other = other, x
        return x[: len(policy)], cost

    def _one_sweep(self, policy: Ints, rewards: Floats, x: Floats, out: Floats) -> float:
        """From x into `out`. Returns the span of x's residual."""
        if self._slices is None:
            return jacobi_sweep(
                self._mdp, policy, self._discount, 1 - self._discount, rewards, x, out
            )
        begin, end, targets, weights, _ = self._slices
        parts = in_parts(
            _sweep, len(begin), len(weights), begin, end, targets, weights, rewards, x, out
        )
        return max(most for _, most in parts) - min(least for least, _ in parts)


def _padded(by_state: Array) -> Array:
    return np.concatenate([by_state, *[by_state[-1:]] * (-len(by_state) % 4)])


def _allocate(mdp: Mdp) -> _Slices:
    longest = _padded(mdp.longest_rows())
    capacity = 4 * np.maximum.reduce([longest[k::4] for k in range(4)]).astype(np.uint64)
    end, rows = capacity.cumsum(), np.full(len(longest), -1, np.int32)
    return _Slices(end - capacity, end, np.empty(end[-1], np.uint32), np.empty(end[-1]), rows)


@jit(refcount=False)
def _copy_changes(mdp: Mdp, policy: Ints, discount: float, slices: _Slices) -> None:
    _, first, targets, probs, _ = mdp
    for k in range(len(slices.begin)):
        longest, same = 0, True
        for state in range(4 * k, 4 * k + 4):
            row = policy[min(state, len(policy) - 1)]
            longest = max(longest, first[row + 1] - first[row])
            same &= row == slices.rows[state]
            slices.rows[state] = row
        if same:
            continue
        end = slices.end[k] = slices.begin[k] + np.uint64(4 * longest)
        for lane in range(4):
            row, to = slices.rows[4 * k + lane], slices.begin[k] + np.uint64(lane)
            e, last = np.uint64(first[row]), np.uint64(first[row + 1])
            while e < last:
                slices.targets[to], slices.weights[to] = targets[e], discount * probs[e]
                e, to = e + _ONE, to + _FOUR
            while to < end:
                slices.targets[to], slices.weights[to] = 0, 0
                to += _FOUR


@jit(nogil=True, refcount=False, fastmath=True)
def _sweep(
    first: int,
    last: int,
    begin: Array,
    end: Array,
    targets: Array,
    weights: Floats,
    rewards: Floats,
    x: Floats,
    out: Floats,
) -> tuple[float, float]:
    """From x into `out`, over some slices. Returns the least and the greatest change."""
    least, most = np.inf, -np.inf
    for k in range(np.uint64(first), np.uint64(last)):
        s, e = _FOUR * k, begin[k]
        a, b, c, d = rewards[s], rewards[s + _ONE], rewards[s + _TWO], rewards[s + _THREE]
        while e < end[k]:
            a += weights[e] * x[targets[e]]
            b += weights[e + _ONE] * x[targets[e + _ONE]]
            c += weights[e + _TWO] * x[targets[e + _TWO]]
            d += weights[e + _THREE] * x[targets[e + _THREE]]
            e += _FOUR
        for value in (a, b, c, d):
            out[s], change = value, value - x[s]
            least = change if change < least else least
            most = change if change > most else most
            s += _ONE
    return least, most
