"""The equations of a small chain of narrow bandwidth, by banded Gaussian elimination.

This is the method of `reduction` with the states taken in order, from the last. Fill-in then stays
within the band, so the work is a few loops over a dense array, quick to run and to compile.
"""

from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.jit import jit
from servicegym.exact.mdp.chain import Chain

_MAX_SIZE = 1_000_000  # numbers in a band
_MAX_SIZE_PER_ENTRY = 150  # numbers in a band, for each entry of the chain
# The operations allowed for each state. Values are solved for at every step, so they get fewer.
_STATIONARY_WORK, _VALUES_WORK = 3_000, 500
_TINY, _HUGE = 1e-140, 1e140  # no product of two numbers between these is out of range


class _Band(NamedTuple):
    """The bandwidths, and W[i, j] as `weights[i·(lower + upper) + lower + j]`."""

    weights: Floats
    lower: int
    upper: int


def stationary_in_band(chain: Chain) -> Floats | None:
    """The stationary distribution. None if the band is too wide or a probability too small."""
    band, (pi, no_kill) = _band_of(chain), np.zeros((2, chain.n_states))
    if band is None or not _eliminate(*band, pi, no_kill, _STATIONARY_WORK):
        return None
    pi[0] = 1
    _substitute(*band, pi, True)
    return pi / pi.sum() if _TINY < pi.min() <= pi.max() < _HUGE else None


def values_in_band(chain: Chain, kill: Floats, rewards: Floats) -> Floats | None:
    """x with A x = rewards. None if the band is too wide."""
    band, values, killing = _band_of(chain), rewards.copy(), kill.copy()
    if band is None or not _eliminate(*band, values, killing, _VALUES_WORK):
        return None
    values[0] /= killing[0]
    _substitute(*band, values, False)
    return values


def _band_of(chain: Chain) -> _Band | None:
    count = chain.n_states
    if len(chain.targets) > _MAX_SIZE:
        return None
    sources = np.repeat(np.arange(count), np.diff(chain.first))
    distances = chain.targets - sources
    lower, upper = -int(distances.min(initial=0)), int(distances.max(initial=0))
    size = count * (lower + upper + 1)
    if size > min(_MAX_SIZE, _MAX_SIZE_PER_ENTRY * (count + len(distances))):
        return None
    weights = np.zeros(size)
    weights[sources * (lower + upper) + lower + chain.targets] = chain.weights
    return _Band(weights, lower, upper)


@jit(refcount=False)
def _eliminate(
    band: Floats, lower: int, upper: int, rewards: Floats, kill: Floats, work: int
) -> bool:
    """Eliminate all states but the first, leaving multipliers above the diagonal and 1 / pivot on
    it. False if a pivot is too small, or if it takes over `work` operations for each state."""
    k, budget = len(kill) - 1, 30 * work
    while k > 0:
        width, pivot = lower if k > lower else k, kill[k]
        row = k * (lower + upper) + lower + k - width
        for j in range(width):
            pivot += band[np.uint64(row + j)]
        if pivot < _TINY or budget < 0:
            return False
        i, scale = k - upper if k > upper else 0, 1 / pivot
        while i < k:
            into = i * (lower + upper) + lower + k
            if band[into] > 0:
                factor = band[into] = band[into] * scale
                kill[i] += factor * kill[k]
                rewards[i] += factor * rewards[k]
                budget -= width
                for j in range(width):
                    band[np.uint64(into - width + j)] += factor * band[np.uint64(row + j)]
            i += 1
        band[row + width] = scale
        k, budget = k - 1, budget + work
    return True


@jit(refcount=False)
def _substitute(band: Floats, lower: int, upper: int, x: Floats, transposed: bool) -> None:
    """Back substitution in place: for values, or for visits if `transposed`."""
    width, step = (upper, lower + upper) if transposed else (lower, 1)
    for k in range(1, len(x)):
        total, diagonal, back = x[k], k * (lower + upper) + lower + k, width if k > width else k
        while back:
            total += band[np.uint64(diagonal - back * step)] * x[np.uint64(k - back)]
            back -= 1
        x[k] = total if transposed else total * band[diagonal]
