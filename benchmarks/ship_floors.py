"""`python -m benchmarks.ship_floors`: search for the prices and caps that the standard lines ship.

A line is written as it finishes, if its floor is above the shipped one: searches that differ only
slightly can end 2% apart on the largest tables. The floor that is printed comes from solving the
windows afresh, as `solve` does, and from the checker. Each cut is also held against simulated
policies, and its least slack is printed. With --check, nothing is searched or written.
"""

import argparse
import json
import time

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.files import write_bytes
from servicegym.common.jit import jit
from servicegym.exact.network import solve, store
from servicegym.exact.network.certificate import Cut, checked_cut
from servicegym.exact.network.model import Model, Window, model_of
from servicegym.exact.network.search import search
from servicegym.exact.network.table import tables_for
from servicegym.systems.network.description import Network
from servicegym.systems.network.families import Reentrant

LINES = [f"{kind}:{stations}" for kind in (1, 2) for stations in range(2, 11)]

SIZES = {
    "1:2": (1_800_000, 1),
    "1:3": (300_000, 1.5),
    "1:5": (100_000, 2),
    "1:10": (60_000, 2),
    "2:2": (300_000, 2),
}
"""A window's states in the search, and the factor by which it is then widened.

More states give a higher floor, and a longer wait the first time that it is needed.
"""
OTHER_SIZE = (36_000, 4)


def widened(window: Window, factor: float) -> Window:
    """The same prices with up to `factor` times the states. Wider caps never weaken a cut."""
    sizes = np.add(window.caps, 1)
    first, most = sizes.copy(), factor * sizes.prod()
    while (fits := sizes.prod() / sizes * (sizes + 1) <= most).any():
        sizes[np.argmax(fits * first / (sizes + 0.5))] += 1
    return window._replace(caps=tuple((sizes - 1).tolist()))


def ship(name: str, model: Model, windows: list[Window]) -> None:
    """Put one network in the file, with a line of text for each window."""
    networks = json.loads(store.SHIPPED.read_text())["networks"]
    networks = {key: entry for key, entry in networks.items() if entry["name"] != name}
    own = [json.loads(store.window_to_json(window)) for window in windows]
    networks[store.fingerprint(model)] = {"name": name, "windows": own}
    ordered = dict(sorted(networks.items(), key=lambda item: item[1]["name"]))
    text = json.dumps({"version": store.VERSION, "networks": ordered}, separators=(",", ":"))
    write_bytes(store.SHIPPED, (text.replace('{"classes"', '\n{"classes"') + "\n").encode())


def slacks(network: Network, cuts: list[Cut], ticks: int = 4_000_000) -> Floats:
    """By how much each cut holds under c-mu, MaxWeight and last buffer first, (3, cuts)."""
    model, rates, count = model_of(network), network.rates, len(network.classes)
    lateness = -np.linalg.solve(np.eye(count) - network.routing, np.ones(count))
    policies = [(rates.sum(axis=0), 0.0), (0 * lateness, 1.0), (lateness, 0.0)]
    generator, found = np.random.default_rng(0), []
    for priorities, by_jobs in policies:
        parts = network.arrival_rates, rates, network.routing.cumsum(axis=1)
        means = _simulate(*parts, priorities, by_jobs, ticks, generator)
        for window, gain in cuts:
            own = means[model.actions(window.classes)]
            jobs, shares = own[:, list(window.classes)], own[:, -1]
            found.append((window.prices * jobs).sum() + window.tolls @ shares - gain)
    return np.reshape(found, (len(policies), -1))


@jit(refcount=False)
def _action(rule: tuple[Floats, Floats, float], jobs: Floats, server: int) -> int:
    rates, priorities, by_jobs = rule
    best, chosen = -np.inf, len(priorities) + server
    for k in range(len(priorities)):
        if rates[server, k] and jobs[k]:
            index = priorities[k] + by_jobs * jobs[k] * rates[server, k]
            if index > best:
                best, chosen = index, k
    return chosen


@jit
def _simulate(
    arrivals: Floats,
    rates: Floats,
    routes: Floats,
    priorities: Floats,
    by_jobs: float,
    ticks: int,
    generator: np.random.Generator,
) -> Floats:
    """The means of each class's jobs and of 1, while each of a `Model`'s actions is taken."""
    servers, count = rates.shape
    jobs, means = np.zeros(count + 1), np.zeros((count + servers + 1, count + 1))
    jobs[count], fastest = 1, rates.max()
    rule = rates, priorities, by_jobs
    for tick in range(ticks):
        for server in range(servers + 1 if tick % 100 == 0 else 0):
            taken = _action(rule, jobs, server) if server < servers else count + servers
            for k in range(count + 1):
                means[taken, k] += jobs[k] * 100 / ticks
        server, draw = int(generator.random() * (servers + 1)), generator.random() * fastest
        if server == servers:
            for k in range(count):
                jobs[k] += generator.random() * fastest < arrivals[k]
            continue
        served = _action(rule, jobs, server)
        if served < count and draw < rates[server, served]:
            jobs[served] -= 1
            draw = generator.random()
            for k in range(count):
                if draw < routes[served, k]:
                    jobs[k] += 1
                    break
    return means


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lines", nargs="*", metavar="KIND:STATIONS", help="default: all 18")
    parser.add_argument("--check", action="store_true", help="use the prices that are shipped")
    arguments = parser.parse_args()
    for line in arguments.lines or LINES:
        kind, stations = map(int, line.split(":"))
        network = Reentrant(stations=stations, kind=kind).describe()
        model, began = model_of(network), time.process_time()
        shipped = store.shipped_windows(model)
        solved = shipped and solve(model, tables_for(model, shipped))
        if not arguments.check:
            states, factor = SIZES.get(line, OTHER_SIZE)
            found = [widened(table.window, factor) for table in search(model, states)]
            windows = [w._replace(prices=w.prices.round(4), tolls=w.tolls.round(4)) for w in found]
            rival = solve(model, tables_for(model, windows))
            if not solved or rival.floor > solved.floor:
                solved = rival
                ship(f"Reentrant, kind {kind}, {stations:2} stations", model, windows)
        seconds = time.process_time() - began
        pairs = zip(solved.windows, solved.tables, strict=True)
        slack = slacks(network, [checked_cut(model, *pair) for pair in pairs]).min()
        print(
            f"kind {kind}, {stations} stations: floor {solved.floor:.3f} in {seconds:.1f} s of "
            f"processor time, least slack {slack:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
