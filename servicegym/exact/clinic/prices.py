"""Prices on each station's servers through the day, and the dual value that they give."""

from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats, Ints
from servicegym.common.jit import jit
from servicegym.exact.clinic.trees import SLACK

CELLS = 1_536
"""The grid points in a day."""

MAX_WORK = 4e8
"""Fewer rounds are taken on a day so crowded that they would fill more cells than this."""

_MOMENTUM, _STEP = 0.8, 0.12


class Problem(NamedTuple):
    nodes: Array  # (customers, stations + 1) NODE, in cells
    sizes: Ints  # (customers,): how many nodes each has; the last is leaving
    arrivals: Floats  # (customers,), in minutes from the first arrival
    earliest: Floats  # (customers,): the shortest stay, alone in the clinic
    red_stay: Floats  # (customers,): any longer stay includes a red face
    visits: Ints  # (customers,)
    red_face: tuple[float, float]  # the limit in minutes, and the power
    cell: float
    costs: tuple[float, float, float, float]  # of a minute, a tardy customer, a red face; target


@jit
def ascend(problem: Problem, servers: Floats, stays: Floats, rounds: int) -> float:
    """The best dual value that some subgradient steps find. `stays` are a real schedule's."""
    stations, cells = servers.shape
    prices, direction = np.zeros((stations, cells)), np.zeros((stations, cells))
    paid_before = np.zeros((stations, 3 * cells + 4))  # prices are zero beyond the grid
    changes = np.zeros((stations, 3 * cells + 4))
    table, chosen = np.zeros((stations + 1, 2 * cells + 2)), np.zeros(stations + 1, np.int64)
    priced = np.unique(np.array([each.station for each in problem.nodes.ravel() if each.length]))
    known = best = 0.0
    for i in range(len(stays)):
        known += _cost(problem, i, stays[i])
    work = 0
    for done in range(rounds + 1):
        value = 0.0
        for j in priced:
            changes[j], total = 0, 0.0
            for g in range(cells):
                total += prices[j, g]
                paid_before[j, g + 1] = total
                value -= prices[j, g] * servers[j, g]
            paid_before[j, cells + 1 :] = total
        for i in range(len(stays)):
            cheapest, filled = _cheapest(problem, i, paid_before, table, chosen, changes)
            value, work = value + cheapest, work + filled
        best = max(best, value)
        norm = 0.0
        for j in priced:
            busy = 0.0
            for g in range(cells):
                busy += changes[j, g]
                slope = _MOMENTUM * direction[j, g] + (1 - _MOMENTUM) * (busy - servers[j, g])
                direction[j, g] = slope
                norm += slope * slope * (slope > 0 or prices[j, g] > 0)
        if norm == 0 or work > MAX_WORK:
            break
        step = _STEP * (1 - done / (rounds + 1)) * max(known - best, 0.0) / max(norm, 1.0)
        for j in priced:
            for g in range(cells):
                prices[j, g] = max(prices[j, g] + step * direction[j, g], 0.0)
    return best


@jit(refcount=False)
def _cost(problem: Problem, i: int, stay: float) -> float:
    minute, tardy, red_face, target = problem.costs
    stay = max(stay, problem.earliest[i])
    cost = minute * stay + tardy * (stay > target + SLACK)
    excess = stay - problem.red_stay[i] - SLACK
    if excess > 0:
        cost += red_face * least_severity(excess, problem.visits[i], *problem.red_face)
    return float(cost)


@jit(refcount=False)
def least_severity(excess: float, visits: int, limit: float, power: float) -> float:
    """The least that waits cost in red faces, if they add up to `visits` × `limit` + `excess`.

    With k red faces, it is best that they are equal and the other waits just at the limit. That
    costs k (1 + excess / (k limit)) ** power, which is least near k = (power - 1) excess / limit.
    """
    if power == 0:
        return 1.0
    few = min(max(np.floor((power - 1) * excess / limit), 1.0), visits)
    more = min(few + 1, visits)
    return float(
        min(
            few * (1 + excess / (few * limit)) ** power,
            more * (1 + excess / (more * limit)) ** power,
        )
    )


@jit(refcount=False)
def _cheapest(
    problem: Problem, i: int, paid_before: Floats, table: Floats, chosen: Ints, changes: Floats
) -> tuple[float, int]:
    """Customer i's least cost plus prices, and the cells filled. Adds the visits to `changes`."""
    nodes, root = problem.nodes[i], problem.sizes[i] - 1
    first = nodes[root].first

    # Leaving later than `last` costs more than all the prices that the earliest visits pay.
    paid = 0.0
    for n in range(root):
        node = nodes[n]
        before = paid_before[node.station]
        paid += before[node.first + node.length + 1] - before[node.first + 1]
    latest = problem.arrivals[i] + problem.earliest[i] + paid / problem.costs[0]
    chosen[root] = max(first, int(min(latest / problem.cell, 2 * CELLS)))
    filled = 0
    for n in range(root, -1, -1):
        if n < root:
            chosen[n] = chosen[nodes[n].parent] - nodes[n].lag
        table[n, nodes[n].first : chosen[n] + 1] = 0
        filled += chosen[n] + 1 - nodes[n].first

    # table[n, g] becomes the least that n and the visits before it pay, if n starts by cell g.
    for n in range(root):
        node, least = nodes[n], np.inf
        row = table[n, node.first : chosen[n] + 1]
        at_start = paid_before[node.station, node.first + 1 :]
        at_end = at_start[node.length :]
        for g in range(len(row)):
            least = min(least, row[g] + at_end[g] - at_start[g])
            row[g] = least
        above = table[node.parent, nodes[node.parent].first : chosen[node.parent] + 1]
        row = row[len(row) - len(above) :]
        for g in range(len(above)):
            above[g] += row[g]

    least, last = np.inf, chosen[root]
    for g in range(first, last + 1):
        total = table[root, g] + _cost(problem, i, g * problem.cell - problem.arrivals[i])
        if total < least:
            least, chosen[root] = total, g
    for n in range(root - 1, -1, -1):
        node = nodes[n]
        g = chosen[node.parent] - node.lag
        while g > node.first and table[n, g - 1] == table[n, g]:
            g -= 1
        chosen[n] = g
        changes[node.station, g + 1] += 1
        changes[node.station, g + node.length + 1] -= 1
    return least, filled
