"""Networks for the tests, and a separate, plain reading of their rules."""

import itertools

import gymnasium as gym
import numpy as np

import servicegym  # noqa: F401


def make(name="Network", **parameters):
    return gym.make(f"servicegym/{name}-v0", **parameters).unwrapped


def one_queue(arrival_rate=0.5, rates=(1,), **keys):
    servers = {f"s{s}": {"rates": {"q": rate}} for s, rate in enumerate(rates)}
    return {"classes": {"q": {"arrival_rate": arrival_rate, **keys}}, "servers": servers}


def tandem(arrival_rate, rates, **keys):
    """Queues in a row, named from "0", each with a server of its own."""
    classes = {str(k): {"next": str(k + 1), **keys} for k in range(len(rates))}
    classes["0"]["arrival_rate"] = arrival_rate
    del classes[str(len(rates) - 1)]["next"]
    servers = {f"s{k}": {"rates": {str(k): rate}} for k, rate in enumerate(rates)}
    return {"classes": classes, "servers": servers}


def rybko_stolyar():
    """Loads of 0.7, yet unstable if each server prefers its second step: "b" and "d"."""
    return {
        "classes": {
            "a": {"arrival_rate": 1, "next": "b"},
            "b": {},
            "c": {"arrival_rate": 1, "next": "d"},
            "d": {},
        },
        "servers": {
            "left": {"rates": {"a": 10, "d": 1 / 0.6}},
            "right": {"rates": {"c": 10, "b": 1 / 0.6}},
        },
    }


def random_network(seed, flexible=True, load=0.5):
    """Two or three classes with rework, and rates scaled so that no load need pass `load`."""
    chance = np.random.default_rng(seed)
    count, servers = chance.integers(2, 4), chance.integers(1, 4)
    routing = chance.dirichlet(np.ones(count + 2), count)[:, :count]
    routing *= chance.random((count, count)) < 0.6
    arrivals = chance.uniform(0.1, 1, count) * [1, *(chance.random(count - 1) < 0.6)]
    home = np.eye(servers)[:, chance.integers(servers, size=count)] > 0
    rates = chance.uniform(0.5, 2, home.shape) * (
        home | flexible & (chance.random(home.shape) < 0.5)
    )
    flows = np.linalg.solve(np.eye(count) - routing.T, arrivals)
    arrivals *= load / (home * flows / np.where(home, rates, 1)).sum(axis=1).max()

    def table(row):
        return {f"class {k}": row[k] for k in chance.permutation(count) if row[k]}

    classes = {
        f"class {k}": {
            "arrival_rate": arrivals[k],
            "cost": chance.uniform(0.2, 3),
            "next": table(routing[k]),
        }
        for k in range(count)
    }
    servers = {f"s{s}": {"rates": table(row)} for s, row in enumerate(rates) if row.any()}
    return {"classes": classes, "servers": servers}


def plain_rates(network, jobs, action):
    """The rate of each change of state, from dicts alone."""
    jobs = dict(zip(network.classes, jobs, strict=True))
    left, rates = dict(jobs), {}

    def add(rate, source, target):
        after = dict(jobs)
        if source:
            after[source] -= 1
        if target and after[target] < network.classes[target].cap:
            after[target] += 1
        if after != jobs and rate > 1e-12:
            rates[tuple(after.values())] = rates.get(tuple(after.values()), 0) + rate

    for name, own in network.classes.items():
        add(own.arrival_rate, None, name)
    for server, choice in zip(network.servers.values(), action, strict=True):
        names = list(server.rates)
        taken = [] if choice == len(names) else [k for k in [names[choice], *names] if left[k]]
        for name in taken[:1]:
            left[name] -= 1
            shares = network.classes[name].next
            for target, share in [*shares.items(), (None, 1 - sum(shares.values()))]:
                add(server.rates[name] * share, name, target)
    return rates


def all_actions(env):
    return list(itertools.product(*map(range, env.action_space.nvec)))
