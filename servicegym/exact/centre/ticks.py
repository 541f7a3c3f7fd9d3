"""Backward equations by uniformisation.

Events come at the ticks of a Poisson clock, and each tick is charged the cost rate over the clock's
rate. With T one such step back, a fixed policy's cost over a slice of time is Σ P(n ticks) Tⁿ W.
If T also minimises, that sum is the cost of a controller who is told n, and so it is a floor.
"""

import numpy as np

from servicegym.common.arrays import Floats


def tick_chances(mean: float, tail: float) -> Floats:
    """P(n ticks), from n = 0 until at most `tail` is left. Leaving that out only lowers a cost."""
    from scipy.special import gammaln, pdtrc, xlogy

    counts = np.arange(int(mean + 9 * mean**0.5 + 20))
    counts = counts[: 1 + np.count_nonzero(pdtrc(counts, mean) > tail)]
    return np.asarray(np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1)))
