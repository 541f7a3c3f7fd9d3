"""The equations of a small or thin chain, by state reduction within a band.

This is the method of `reduction` with the states taken in order, from the last. Fill-in then stays
within the band, so the work is a few loops over a dense array, quick to run and to compile.
"""

from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.jit import jit
from servicegym.exact.mdp.chain import Chain

_LARGEST = 1_000_000  # numbers in a band
_WIDEST = 150  # numbers in a band, for each entry of the chain
# The operations allowed for each state, where the alternative is `reduction` or rough iteration.
_ONCE, _OFTEN = 3_000, 500
_TINY, _HUGE = 1e-140, 1e140  # no product of two numbers between these is out of range


class _Band(NamedTuple):
    """The weight from i to j is `weights[i·(down + up) + down + j]`."""

    weights: Floats
    down: int
    up: int


def stationary_in_band(chain: Chain) -> Floats | None:
    """The stationary distribution. None if the band is too wide, or some chance is too small."""
    band, (shares, none) = _band_of(chain), np.zeros((2, chain.n_states))
    if band is None or not _reduce(*band, shares, none, _ONCE):
        return None
    shares[0] = 1
    _substitute(*band, shares, True)
    return shares / shares.sum() if _TINY < shares.min() <= shares.max() < _HUGE else None


def values_in_band(chain: Chain, kill: Floats, rewards: Floats) -> Floats | None:
    """What each state collects until the chain is killed. None if the band is too wide."""
    band, values, left = _band_of(chain), rewards.copy(), kill.copy()
    if band is None or not _reduce(*band, values, left, _OFTEN):
        return None
    values[0] /= left[0]
    _substitute(*band, values, False)
    return values


def _band_of(chain: Chain) -> _Band | None:
    count = chain.n_states
    if len(chain.targets) > _LARGEST:
        return None
    sources = np.repeat(np.arange(count), np.diff(chain.first))
    jumps = chain.targets - sources
    down, up = -int(jumps.min(initial=0)), int(jumps.max(initial=0))
    size = count * (down + up + 1)
    if size > min(_LARGEST, _WIDEST * (count + len(jumps))):
        return None
    weights = np.zeros(size)
    weights[sources * (down + up) + down + chain.targets] = chain.weights
    return _Band(weights, down, up)


@jit(refcount=False)
def _reduce(band: Floats, down: int, up: int, rewards: Floats, kill: Floats, effort: int) -> bool:
    """Remove all states but the first. Links into each are left over its pivot, and 1 / pivot on
    the diagonal."""
    k, budget = len(kill) - 1, 30 * effort
    while k > 0:
        reach, pivot = down if k > down else k, kill[k]
        own = k * (down + up) + down + k - reach
        for j in range(reach):
            pivot += band[np.uint64(own + j)]
        if pivot < _TINY or budget < 0:
            return False
        i, scale = k - up if k > up else 0, 1 / pivot
        while i < k:
            into = i * (down + up) + down + k
            if band[into] > 0:
                share = band[into] = band[into] * scale
                kill[i] += share * kill[k]
                rewards[i] += share * rewards[k]
                budget -= reach
                for j in range(reach):
                    band[np.uint64(into - reach + j)] += share * band[np.uint64(own + j)]
            i += 1
        band[own + reach] = scale
        k, budget = k - 1, budget + effort
    return True


@jit(refcount=False)
def _substitute(band: Floats, down: int, up: int, x: Floats, visits: bool) -> None:
    """Bring the states back in turn: by the links into each for visits, or out of it for values."""
    width, step = (up, down + up) if visits else (down, 1)
    for k in range(1, len(x)):
        total, diagonal, back = x[k], k * (down + up) + down + k, width if k > width else k
        while back:
            total += band[np.uint64(diagonal - back * step)] * x[np.uint64(k - back)]
            back -= 1
        x[k] = total if visits else total * band[diagonal]
