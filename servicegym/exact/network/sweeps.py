"""Value iteration on a window's table. It only proposes: nothing here is part of a proof."""

from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.jit import jit

NONE = -1


class Options(NamedTuple):
    """What each server may do in a window: its actions, and staying full."""

    first: Ints  # (servers + 1): each server's range of options
    action: Ints  # (options): the row of its prices
    source: Ints  # (options): the axis of the class that it serves, or NONE
    staying: Bools  # (options)
    first_move: Ints  # (options + 1): each option's range of moves, of which there is at least one
    target: Ints  # (moves): the axis that gains a job, or NONE
    rate: Floats  # (moves)
    caps: Ints  # (axes)
    strides: Ints  # (axes)
    fastest: float  # the highest rate of one option


class Scratch(NamedTuple):
    """For each state of one block."""

    best: Array  # the value of a server's best option so far, less the latest outer cost
    best_rate: Array  # the rate at which that option changes the state
    best_fast: Array  # the value of the server's best fast option
    headroom: Array  # the least by which a server's fast options lose
    total: Array  # the sum of `best` over the servers, which is r
    total_rate: Array
    partial: Array  # two rows, for the sums over an option's earlier moves


class Blocks(NamedTuple):
    """A table whose last, inner axes form blocks. A block's arrays are padded to one width."""

    table: Array  # flat, with a margin of that width at each end
    outer_jobs: Ints  # (blocks, outer axes)
    room: Array  # (axes + 1, width): 0 where an inner axis is at its cap, and else 1
    scratch: Scratch


def new_scratch(width: int, dtype: np.dtype) -> Scratch:
    best, best_fast, headroom = np.full((3, width), np.inf, dtype)
    best_rate, total, total_rate = np.zeros((3, width), dtype)
    partial = np.zeros((2, width), dtype)
    return Scratch(best, best_rate, best_fast, headroom, total, total_rate, partial)


@jit(inline=True)
def allows(options: Options, o: int, jobs: int) -> bool:
    """Whether option o may be taken when its class holds `jobs`."""
    return bool(jobs == options.caps[options.source[o]] if options.staying[o] else jobs > 0)


@jit(nogil=True, refcount=False, fastmath=True)
def sweep(
    options: Options,
    blocks: Blocks,
    outer_costs: Array,
    inner_costs: Array,
    gain: float,
    least_rate: float,
    sweeps: int,
) -> float:
    """Gauss-Seidel sweeps of f += (r − gain) / (the best options' rate), one block at a time.

    r is the sum whose least value the checker takes. The gain follows its mean, and is returned.
    A rise stops where a much faster option would take over, or it would overshoot and oscillate.

    Args:
        options: The window's options.
        blocks: Its table.
        outer_costs: (blocks, options): the cost rate of the toll and the outer axes.
        inner_costs: (options, width): that of the inner axes; infinite where they forbid it.
        gain: The estimate to begin with.
        least_rate: The least divisor, which keeps a step short where the best option is to idle.
        sweeps: How many.
    """
    table, outer_jobs = blocks.table, blocks.outer_jobs
    best, best_rate, best_fast, headroom, total, total_rate = blocks.scratch[:6]
    (count, outer), width, real = outer_jobs.shape, len(best), table.dtype.type
    size, fast = (len(table) - 2 * width) // count, real(1.5 * least_rate)
    fast_width = width if options.fastest > fast else 0
    for _ in range(sweeps):
        excess = 0.0
        for block in range(count):
            start, jobs = width + block * size, outer_jobs[block]
            for server in range(len(options.first) - 1):
                cost = real(0)
                for o in range(options.first[server], options.first[server + 1]):
                    source = options.source[o]
                    if not 0 <= source < outer or allows(options, o, jobs[source]):
                        last, cost = cost, outer_costs[block, o]
                        _offer(options, o, blocks, start, jobs, inner_costs[o], cost, last, fast)
                for i in range(fast_width):
                    headroom[i] = min(headroom[i], best_fast[i] - best[i] - cost)
                    best_fast[i] = np.inf
                for i in range(width):
                    total[i] += best[i] + cost
                    total_rate[i] += best_rate[i]
                    best[i] = np.inf
            for i in range(fast_width):
                rise = total[i] - gain
                if rise > 0:
                    total_rate[i] = max(total_rate[i], options.fastest / (1 + headroom[i] / rise))
                headroom[i] = np.inf
            here, own = table[start:], real(0)
            for i in range(size):
                divisor = max(real(1.05) * total_rate[i], real(least_rate))
                step = (total[i] - real(gain)) / divisor
                here[i] += step
                own += step * min(divisor, fast + fast)  # fast moves magnify the errors in r
            excess += own
            for i in range(width):
                total[i] = total_rate[i] = 0
        gain += 0.02 * excess / (count * size)
    return gain


@jit(refcount=False, fastmath=True)
def _offer(
    options: Options,
    o: int,
    blocks: Blocks,
    start: int,
    jobs: Ints,
    costs: Array,
    outer_cost: float,
    last_outer_cost: float,
    fast: float,
) -> None:
    """Let option o compete in each state of the block that begins at `start`.

    The loops select by multiplying, and change every entry that they store: LLVM vectorises a
    conditional load or store into code that is several times slower.
    """
    table, rooms, partials = blocks.table, blocks.room, blocks.scratch.partial
    best, best_rate, best_fast = blocks.scratch[:3]
    real, width, source = table.dtype.type, len(best), options.source[o]
    leaves = source != NONE and not options.staying[o]
    here, left = table[start:], table[start - options.strides[source] if leaves else start :]
    earlier, shift = 0.0, last_outer_cost - outer_cost
    for move in range(options.first_move[o], options.first_move[o + 1]):
        target, rate = options.target[move], real(options.rate[move])
        joins = target >= len(jobs) or (target != NONE and jobs[target] < options.caps[target])
        joined, room = left[options.strides[target] if joins else 0 :], rooms[target]
        if move < options.first_move[o + 1] - 1:
            partial = partials[move % 2]
            for i in range(width):
                partial[i] = costs[i] + rate * (left[i] - here[i] + room[i] * (joined[i] - left[i]))
            costs, earlier = partial, earlier + rate
            continue
        sure, unsure = real(earlier + rate * leaves), real(rate * (joins and not leaves))
        for i in range(width):
            value = costs[i] + rate * (left[i] - here[i] + room[i] * (joined[i] - left[i]))
            old = best[i] + shift
            best_rate[i] += real(value < old) * (sure + room[i] * unsure - best_rate[i])
            best[i] = min(value, old)
        for i in range(width if sure + unsure > fast else 0):
            value = costs[i] + rate * (left[i] - here[i] + room[i] * (joined[i] - left[i]))
            if sure + room[i] * unsure > fast:
                best_fast[i] = min(best_fast[i], value + outer_cost)
