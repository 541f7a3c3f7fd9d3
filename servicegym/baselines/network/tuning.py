"""The search for a good static priority order."""

import functools
import itertools
from collections.abc import Callable, Iterator
from math import factorial, prod

import numpy as np

from servicegym.baselines.finite import exact_value
from servicegym.common.arrays import Floats
from servicegym.exact.mdp.policy_value import Criterion
from servicegym.systems.network.description import Network
from servicegym.systems.network.layout import Layout, layout_of, new_state
from servicegym.systems.network.rules import BIAS, FEATURES, Rule, actions_of, index_rule
from servicegym.systems.network.simulation import mean_costs, steps_to_settle
from servicegym.systems.network.system import NetworkSystem
from servicegym.systems.tables import Tables, tabulate

Order = tuple[tuple[int, ...], ...]
"""For each server, its choices from the highest priority to the lowest."""

ALL_ORDERS = 36
"""Up to this many orders are all tried. Beyond, one class is moved at a time."""

EXACT_STATES = 100_000
"""Orders are compared exactly in tables up to this size, and otherwise by simulation."""

_BUDGET = 300_000_000  # ticks simulated, after which the search stops
_STATE_BUDGET = 4_000_000  # the same for states evaluated
_SEED = 2**40  # scoring draws its seeds below 2**32
_HEATS = ((0.5, 1.25), (2, 1.05), (6, 1.005), (16, 0.998))
"""A challenger runs for each multiple of `steps_to_settle` in turn, on fresh random numbers,
and goes on only while its cost is below that multiple of the holder's."""


def priority_rule(layout: Layout, order: Order) -> Rule:
    weights = np.zeros((len(layout.skills), len(FEATURES)))
    weights[:, BIAS] = -np.concatenate([np.argsort(own) for own in order])
    return index_rule(layout, weights)


def best_order(system: NetworkSystem, limited: Criterion | None = None) -> Order:
    """The cheapest order found, which is remembered for equal networks.

    A criterion with limits, which needs tables, makes it the cheapest within them.
    """
    network = system.description
    if system.finite and (limited or system.size() <= EXACT_STATES):
        tables = tabulate(system)
        cheaper = _ExactComparison(network, tables, limited or Criterion())
        return tables.derived(("priority", limited), functools.partial(_search, network, cheaper))
    return _by_simulation(network.model_dump_json())


@functools.lru_cache(maxsize=32)
def _by_simulation(described: str) -> Order:
    network = Network.model_validate_json(described)
    return _search(network, _SimulatedComparison(network))


class _ExactComparison:
    """Says whether one order is cheaper than another, from the tables."""

    def __init__(self, network: Network, tables: Tables, criterion: Criterion) -> None:
        self._criterion = criterion
        self._counts, self._layout, self._tables = network.choices, layout_of(network), tables
        self._values: dict[Order, float] = {}

    def __call__(self, challenger: Order, holder: Order) -> bool:
        if len(self._values) * len(self._tables.states) > _STATE_BUDGET:
            return False
        return self._value(challenger) > self._value(holder) * (1 - 1e-10)

    def _value(self, order: Order) -> float:
        if order not in self._values:
            layout, rule = self._layout, priority_rule(self._layout, order)
            actions = actions_of(layout, new_state(layout), rule, self._tables.states)
            joint = np.ravel_multi_index(tuple(actions.T), self._counts)
            self._values[order] = exact_value(self._tables, np.asarray(joint), self._criterion)
        return self._values[order]


class _SimulatedComparison:
    """Says the same by simulation on common random numbers, dropping clear losers early."""

    def __init__(self, network: Network) -> None:
        self._layout, self._steps = layout_of(network), min(steps_to_settle(network), 500_000)
        self._costs: dict[tuple[Order, int], float] = {}
        self._spent = 0

    def __call__(self, challenger: Order, holder: Order) -> bool:
        return self._spent < _BUDGET and all(
            self._cost(challenger, heat) < margin * self._cost(holder, heat)
            for heat, (_, margin) in enumerate(_HEATS)
        )

    def _cost(self, order: Order, heat: int) -> float:
        if (order, heat) not in self._costs:
            rule, steps = priority_rule(self._layout, order), int(_HEATS[heat][0] * self._steps)
            self._costs[order, heat] = mean_costs(self._layout, [rule], _SEED + heat, steps)[0][0]
            self._spent += steps
        return self._costs[order, heat]


def _search(network: Network, cheaper: Callable[[Order, Order], bool]) -> Order:
    best, *others = _starts(network)
    if prod(factorial(len(own)) for own in best) <= ALL_ORDERS:
        others += itertools.product(*map(itertools.permutations, best))
    for order in others:
        if order != best and cheaper(order, best):
            best = order
    # Servers with the same rates move together first, since that shows more clearly than one does.
    rates = [tuple(server.rates.values()) for server in network.servers.values()]
    twins = [[s for s, own in enumerate(rates) if own == each] for each in dict.fromkeys(rates)]
    groups = [group for group in twins if len(group) > 1] + [[s] for s in range(len(best))]
    before = None
    while best != before:
        before = best
        for group in groups:
            for moved in _moves(best[group[0]]):
                order = tuple(moved if s in group else own for s, own in enumerate(best))
                if order != best and cheaper(order, best):
                    best = order
    return best


def _starts(network: Network) -> list[Order]:
    """The orders by cost × rate, by the fall in cost × rate, and by fewest visits to come."""
    layout, routing, costs = layout_of(network), network.routing, network.costs
    served, rates = layout.skills["job_class"], layout.skills["rate"]
    visits = np.linalg.solve(np.eye(len(costs)) - routing, np.ones(len(costs)))

    def by(scores: Floats) -> Order:
        each = np.split(scores, layout.servers["first_skill"][1:])
        return tuple(tuple(np.argsort(-own, kind="stable").tolist()) for own in each)

    falls = (costs - routing @ costs)[served] + 1e-6 * costs[served]
    return [by(costs[served] * rates), by(falls * rates), by(-visits[served])]


def _moves(own: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Each order that takes one class out and puts it back elsewhere, the nearest first."""
    for distance in range(1, min(len(own), 8)):
        for i in range(len(own) - distance):
            before, part, after = own[:i], own[i : i + distance + 1], own[i + distance + 1 :]
            yield (*before, *part[1:], part[0], *after)
            yield (*before, part[-1], *part[:-1], *after)
