"""Which windows a network has, and their caps."""

import math

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.exact.network.model import Model, Window

MAX_WINDOW_CLASSES = 8

_RARE = 1e-6  # a cap is not raised once a geometric queue would pass it this seldom


def first_windows(model: Model) -> list[Window]:
    """Windows with small caps, whose prices share out each class's cost."""
    groups, windows = _groups(model), []
    holders = np.bincount([j for group in groups for j in group], minlength=len(model.costs))
    for classes in groups:
        actions = model.actions(classes)
        chosen = actions < len(model.server) - 1  # all but the arrivals
        costs = model.relative_costs[list(classes)] / holders[list(classes)]
        prices = np.outer(chosen, costs) / len(np.unique(model.server[actions[chosen]]))
        caps = (_least_cap(len(classes)),) * len(classes)
        windows.append(Window(classes, caps, prices, np.zeros(len(actions))))
    return windows


def caps_for(means: Floats, states: float) -> tuple[int, ...]:
    """Caps within so many states for classes with these mean jobs, about as their cube roots."""
    means = means + 0.2
    caps, useful = np.full(len(means), _least_cap(len(means))), -np.log(_RARE) / np.log1p(1 / means)
    while (fits := (caps < useful) & ((caps + 1).prod() / (caps + 1) * (caps + 2) <= states)).any():
        caps[np.argmax(fits * means**0.35 / (caps + 1.5))] += 1
    return tuple(caps.tolist())


def _least_cap(classes: int) -> int:
    return 3 if classes <= 6 else 2


def _groups(model: Model) -> list[tuple[int, ...]]:
    """The classes of each pair of servers that a route joins, upstream first.

    Only the busiest pairs count, at most two for each server. A pair with too many classes is
    split into groups that exchange the most jobs.
    """
    count = len(model.costs)
    flows = model.flows[:count, :count]
    serves = np.eye(model.server.max())[model.server[:count]]
    between = np.triu(serves.T @ (flows + flows.T) @ serves, 1)
    pairs = sorted(zip(*np.nonzero(between), strict=True), key=lambda pair: -between[pair].round(9))
    visits_left = np.linalg.solve(model.steps[:count], -model.moves[:count].sum(axis=1)).round(6)
    groups = []
    for pair in sorted(pairs[: 2 * len(between)]):
        left = np.flatnonzero(np.isin(model.server[:count], pair)).tolist()
        for parts in range(math.ceil(len(left) / MAX_WINDOW_CLASSES), 0, -1):
            group: list[int] = []
            for _ in range(math.ceil(len(left) / parts)):
                links = (flows + flows.T)[np.ix_(group, left)].sum(axis=0)
                group.append(left.pop(int(links.argmax())))
            groups.append(tuple(sorted(group, key=lambda j: -visits_left[j])))
    return groups
