"""The optimum of a small centre, between a floor and the cost of a policy that can be played."""

import functools
from typing import NamedTuple

from servicegym.exact.centre.chain import CentreChain, count_states, count_work
from servicegym.systems.centre.description import Centre
from servicegym.systems.centre.layout import layout_of
from servicegym.systems.centre.rules import RoutingRule

MAX_STATES = 500_000
MAX_WORK = 2e10
"""The transitions that one pass may read."""

WIDTH = 1e-4
"""Slices of time are halved until the certificate is this narrow, or `MAX_WORK` is reached."""

_TICKS_IN_SLICE, _TAIL = 2.0, 1e-11
_MOST_HALVINGS = 6


class CentreOptimum(NamedTuple):
    """floor <= the least expected cost <= ceiling, and `rule` costs `cost`."""

    cost: float
    floor: float
    ceiling: float
    rule: RoutingRule


def optimum_of(centre: Centre) -> CentreOptimum | None:
    """None unless every class has a cap, there is no busyness, and the chain is small."""
    if centre.busyness_cv or not all(each.cap for each in centre.classes.values()):
        return None
    return _optimum_of(centre.model_dump_json())


@functools.lru_cache(maxsize=4)
def _optimum_of(described: str) -> CentreOptimum | None:
    layout = layout_of(Centre.model_validate_json(described))
    caps, ticks = layout.classes["cap"][0], _TICKS_IN_SLICE
    if count_states(layout, caps) > MAX_STATES or count_work(layout, caps, ticks, _TAIL) > MAX_WORK:
        return None
    if layout.pairs.shape[1] > 255:  # an action is one byte
        return None
    chain = CentreChain(layout, caps)
    for _ in range(_MOST_HALVINGS + 1):
        floor, actions = chain.least_cost(ticks, _TAIL)
        cost, error = chain.cost_of(actions, _TAIL)
        ticks /= 2
        if cost - floor <= WIDTH * cost or count_work(layout, caps, ticks, _TAIL) > MAX_WORK:
            break
    return CentreOptimum(cost, min(floor, cost), cost + error, chain.rule(actions))
