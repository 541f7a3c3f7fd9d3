"""Simulating the policy that is greedy for a window's table, to learn how its cut would change."""

import numpy as np

from servicegym.common.arrays import Array, Floats, Ints
from servicegym.common.jit import jit
from servicegym.common.streams import uniform
from servicegym.exact.network.sweeps import NONE, Options, allows


@jit(refcount=False)
def _choose(
    options: Options, prices: Floats, table: Floats, state: int, jobs: Ints, chosen: Ints
) -> float:
    """Put each server's best option in `chosen`, and return r. The last price is the toll."""
    total = 0.0
    for server in range(len(chosen)):
        best, chosen[server] = np.inf, options.first[server + 1] - 1  # which is always allowed
        for o in range(options.first[server], options.first[server + 1]):
            source, row = options.source[o], options.action[o]
            if source != NONE and not allows(options, o, jobs[source]):
                continue
            value = prices[row, -1] + (prices[row, source] if options.staying[o] else 0.0)
            for axis in range(len(jobs)):
                value += prices[row, axis] * jobs[axis]
            for move in range(options.first_move[o], options.first_move[o + 1]):
                after = _after(options, o, move, state, jobs)
                value += options.rate[move] * (table[after] - table[state])
            if value < best:
                best, chosen[server] = value, o
        total += best
    return total


@jit(inline=True)
def _after(options: Options, o: int, move: int, state: int, jobs: Ints) -> int:
    source, target = options.source[o], options.target[move]
    left = options.strides[source] if source != NONE and not options.staying[o] else 0
    fits = target != NONE and jobs[target] < options.caps[target]
    return int(state - left + (options.strides[target] if fits else 0))


@jit(nogil=True)
def simulate(
    options: Options,
    prices: Floats,
    table: Floats,
    state: int,
    events: int,
    ways: int,
    rest: float,
    streams: Array,
) -> tuple[float, Floats]:
    """Follow the table's greedy policy from `state`, which has at most `ways` moves anywhere.

    Returns the means of r and of what each price multiplies. The first estimates the policy's gain
    with little noise. The first tenth of the events is a warm-up. Each state leads to itself at
    the small rate `rest`, so that none is without a move.
    """
    axes, servers, most = len(options.caps), len(options.first) - 1, min(len(table), events)
    slots, filled = np.zeros(len(table), np.int32), 0  # a visited state's slot, from 1
    jobs, chosen = np.empty((most, axes), np.int64), np.empty((most, servers), np.int64)
    ends, rates = np.empty((most, ways + 1), np.int32), np.empty((most, ways + 1))
    residuals, times, time = np.empty(most), np.empty(most), 0.0
    for event in range(events):
        if not slots[state]:
            y, times[filled] = jobs[filled], 0.0
            for axis in range(axes):
                y[axis] = state // options.strides[axis] % (options.caps[axis] + 1)
            residuals[filled] = _choose(options, prices, table, state, y, chosen[filled])
            way, rate = 0, 0.0
            for o in chosen[filled]:
                for move in range(options.first_move[o], options.first_move[o + 1]):
                    after = _after(options, o, move, state, y)
                    if after != state:
                        rate += options.rate[move]
                        ends[filled, way], rates[filled, way] = after, rate
                        way += 1
            for unused in range(way, ways + 1):
                ends[filled, unused], rates[filled, unused] = state, rate + rest
            filled += 1
            slots[state] = filled
        slot = slots[state] - 1
        if 10 * event >= events:
            times[slot] += 1 / rates[slot, ways]
            time += 1 / rates[slot, ways]
        draw, way = uniform(streams, 0) * rates[slot, ways], 0
        for each in range(ways):
            way += rates[slot, each] < draw
        state = ends[slot, way]

    gain, moments = 0.0, np.zeros(prices.shape)
    for slot in range(filled):
        share = times[slot] / time
        gain += share * residuals[slot]
        for o in chosen[slot]:
            row = options.action[o]
            moments[row, axes] += share
            if options.staying[o]:
                moments[row, options.source[o]] += share
            for axis in range(axes):
                moments[row, axis] += share * jobs[slot, axis]
    return gain, moments
