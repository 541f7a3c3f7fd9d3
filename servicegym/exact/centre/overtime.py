"""How many servers can be at work beyond a head count that has fallen."""

import math

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.jit import jit
from servicegym.systems.centre.layout import CentreLayout

_NEGLIGIBLE = 1e-12


def overtime(layout: CentreLayout, parts: int = 1) -> Floats:
    """The most that any policy has on average, by equal part of an interval and by pool.

    No pool is busier than one that is always full of its slowest customers.
    """
    day, pools = layout.day[0], layout.pools
    rows = np.arange(day["periods"]).repeat(parts) % len(pools)
    slowest = np.minimum.reduceat(layout.pairs["rate"], pools["begin"][0].astype(int), axis=1)
    finishing = slowest[rows] * day["interval"] / parts
    columns = zip(pools["servers"][rows].T.copy(), finishing.T.copy(), strict=True)
    return np.column_stack([_of_full_pool(servers, rates) for servers, rates in columns])


@jit(nogil=True)
def _of_full_pool(servers: Ints, rates: Floats) -> Floats:
    """`rates` are those of one server, with a part as the unit of time.

    Above the head count nobody starts, so the number busy is a binomial thinning. The mean time
    at a count is the chance of passing down from it, over its rate.
    """
    means, chances, top = np.zeros(len(servers)), np.zeros(servers.max() + 1), 0
    for t, least in enumerate(servers):
        if top <= least:
            chances[: least + 1], top = 0.0, least
            chances[least] = 1.0
            continue
        before = chances[: top + 1].copy()
        chances[: top + 1] = 0.0
        stays, leaves = -rates[t], math.log(-math.expm1(-rates[t]))
        for busy in range(least + 1, top + 1):
            if before[busy] > _NEGLIGIBLE:
                mean, reach = int(busy * math.exp(stays)), int(4 * math.sqrt(busy)) + 2
                for left in range(max(least + 1, mean - reach), min(busy, mean + reach) + 1):
                    ways = math.lgamma(busy + 1) - math.lgamma(left + 1)
                    ways -= math.lgamma(busy - left + 1)
                    log_chance = ways + left * stays + (busy - left) * leaves
                    chances[left] += before[busy] * math.exp(log_chance)
        passed = 0.0
        for busy in range(top, least, -1):
            passed += before[busy] - chances[busy]
            means[t] += min(max(passed, 0.0) / (busy * rates[t]), 1.0) * (busy - least)
        means[t] = min(means[t], top - least)
        chances[least] = max(1 - chances[least + 1 : top + 1].sum(), 0.0)
        while top > least and chances[top] < _NEGLIGIBLE:
            top -= 1
    return means
