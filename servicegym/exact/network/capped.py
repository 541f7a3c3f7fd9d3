"""Floors from the same network with smaller caps and with idling.

That network can copy any policy of the given one, and then never holds more in any class. A cap
may be 0, which drops the class.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from servicegym.exact.mdp.iteration import gain_ceiling
from servicegym.systems.network.description import Network
from servicegym.systems.network.system import NetworkSystem
from servicegym.systems.tables import tabulate

TABLE_SIZES = (6_000, 50_000, 400_000)
"""The states × joint actions of the capped networks that are solved, one after another."""

PART_SIZE = 50_000
"""The same, for each network of first classes."""

MAX_STEPS = 100  # of policy iteration

_MAX_CAP = 2_000


class Capped(NamedTuple):
    floor: float
    settled: bool  # whether wider caps have stopped raising it


def widest_floor(network: Network, rival: float) -> Capped:
    """Widen the caps until the cost settles, or has no hope of passing the `rival` floor."""
    found, last = 0.0, None
    for cap in sorted({_largest_cap(network, size) for size in TABLE_SIZES} - {0}):
        found = capped_floor(network, cap) or 0.0
        if last is not None:
            if abs(found - last) < 1e-3 * found:
                return Capped(max(found, last), True)
            if found < last or 4 * found - 3 * last < rival:
                return Capped(max(found, last), False)
        last = found
    return Capped(found, False)


def upstream_floor(network: Network) -> float:
    """The best floor from the first few classes that jobs reach, for a network with many."""
    best = 0.0
    for part in _upstream_parts(network):
        cap = _largest_cap(part, PART_SIZE)
        found = capped_floor(part, cap) if cap else None
        if found is None or found < 0.8 * best:
            break
        best = max(best, found)
    return best


def capped_floor(network: Network, cap: int) -> float | None:
    """A floor from no cap above `cap`; None unless that network has tables.

    It is that network's optimum, or what policy iteration has certified when its steps run out.
    """
    caps = [min(cap, own or cap) for own in network.caps]
    system = _Described(network=network.with_caps(caps).replace(idling=True))
    if not system.finite:
        return None
    tables = tabulate(system)
    return max(-gain_ceiling(tables.mdp, tables.start, MAX_STEPS) * system.clock_rate(), 0.0)


class _Described(NetworkSystem):
    network: Network

    def describe(self) -> Network:
        return self.network


def _largest_cap(network: Network, size: int) -> int:
    """The largest cap that changes anything and keeps states × joint actions within `size`."""
    own = np.array([cap or _MAX_CAP for cap in network.caps])[network.visited]
    room = np.log(size) - np.log(network.replace(idling=True).choices).sum()
    caps = np.arange(1, min(own.max(), _MAX_CAP) + 1)
    return int(np.count_nonzero(np.log1p(np.minimum(caps[:, None], own)).sum(axis=1) <= room))


def _upstream_parts(network: Network) -> Iterator[Network]:
    """The network with one class, then two, and so on: next is the class that gets most jobs."""
    names, inflows, routing = list(network.classes), network.arrival_rates, network.routing
    kept: list[int] = []
    while inflows.any():
        kept.append(newest := int(inflows.argmax()))
        inflows = inflows + inflows[newest] * routing[newest] * 0.99  # of equals, the nearer first
        inflows[kept] = 0
        yield _part(network, [names[k] for k in kept])


def _part(network: Network, names: list[str]) -> Network:
    """The network in which a job leaves, where it would join a class that is not named."""

    def within(table: dict[str, float]) -> dict[str, float]:
        return {name: value for name, value in table.items() if name in names}

    classes = {name: network.classes[name] for name in names}
    rates = {name: within(server.rates) for name, server in network.servers.items()}
    return network.replace(
        classes={name: own.replace(next=within(own.next)) for name, own in classes.items()},
        servers={name: {"rates": own} for name, own in rates.items() if own},
    )
