"""Index rules, which compiled code can follow: each server takes its class of highest index.

An index is a weighted sum of `FEATURES`, with weights of its own for each server and class. The
classic heuristics need only the first three; the rest are for learners.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats, Index, Ints
from servicegym.common.jit import jit
from servicegym.common.streams import uniform
from servicegym.systems.network.events import fill
from servicegym.systems.network.layout import NONE, Layout, State

FEATURES = (
    "bias",
    "jobs",
    "downstream_cost",
    "log_jobs",
    "log_workload",
    "log_next_jobs",
    "log_next_workload",
    "next_empty",
    "next_station_empty",
)
"""`downstream_cost` is cost × jobs of the next classes, weighted by their shares. A log is of 1
plus the amount. A workload is the work queued at a server, in mean times of its quickest class.
"Next" is the likeliest next class and its fastest server; those features are 0 without one."""

BIAS, JOBS, DOWNSTREAM_COST = range(3)
LINEAR, FULL, RANDOM = range(3)

Classic = Literal["c_mu", "max_weight", "max_pressure"]

_TIE = 1e-12  # indices this close, in proportion, differ only by rounding


class Rule(NamedTuple):
    """A policy for compiled code. Make one with `index_rule` or `random_rule`."""

    kind: int
    weights: Floats  # (skills, features)
    idle_below: Floats  # (servers,)


def index_rule(layout: Layout, weights: Floats, idle_below: Floats | None = None) -> Rule:
    """The rule with these weights, (skills, features). Ties go to the server's first class.

    Where idling is allowed, a server idles if its best index is below its `idle_below`.
    """
    weights = np.array(weights, dtype=float, order="C")
    shape, servers = (len(layout.skills), len(FEATURES)), len(layout.servers)
    if weights.shape != shape or not np.isfinite(weights).all():
        raise ValueError(f"the weights of an index must be finite numbers of shape {shape}")
    floors = np.full(servers, -np.inf) if idle_below is None else np.array(idle_below, dtype=float)
    if floors.shape != (servers,):
        raise ValueError(f"idle_below must have a number for each of the {servers} servers")
    return Rule(FULL if weights[:, DOWNSTREAM_COST + 1 :].any() else LINEAR, weights, floors)


def classic_rule(layout: Layout, name: Classic) -> Rule:
    """One of the three standard heuristics, none of which ever idles."""
    rates = layout.skills["rate"]
    weights = np.zeros((len(rates), len(FEATURES)))
    costs = layout.classes["cost"][layout.skills["job_class"]]
    weights[:, BIAS if name == "c_mu" else JOBS] = costs * rates
    if name == "max_pressure":
        weights[:, DOWNSTREAM_COST] = -rates
    return index_rule(layout, weights)


def random_rule(layout: Layout) -> Rule:
    """Each server picks evenly among its allowed choices, afresh at every tick."""
    return index_rule(layout, np.zeros((len(layout.skills), len(FEATURES))))._replace(kind=RANDOM)


@jit(refcount=False)
def choose(layout: Layout, state: State, rule: Rule, s: Index) -> int:
    """The choice of server s under an index rule."""
    server, weights = layout.servers[s], rule.weights
    here = math.log(1.0 + _workload(layout, state, s)) if rule.kind == FULL else 0.0
    best, to_beat = np.int64(server.first_skill), -np.inf
    for skill in range(server.first_skill, server.end_skill):
        k = layout.skills[skill].job_class
        own, jobs = layout.classes[k], state.queues[k].jobs
        index = weights[skill, BIAS] + weights[skill, JOBS] * jobs
        if weights[skill, DOWNSTREAM_COST] != 0:
            index += weights[skill, DOWNSTREAM_COST] * _downstream_cost(layout, state, k)
        if rule.kind == FULL and jobs > 0:
            index += weights[skill, 3] * math.log(1.0 + jobs) + weights[skill, 4] * here
            if own.next != NONE:
                ahead = state.queues[own.next].jobs
                there = _workload(layout, state, layout.classes[own.next].station)
                index += weights[skill, 5] * math.log(1.0 + ahead)
                index += weights[skill, 6] * math.log(1.0 + there)
                index += weights[skill, 7] * (ahead == 0) + weights[skill, 8] * (there == 0)
        better = (jobs > 0) & (index > to_beat)
        best = np.int64(skill) if better else best
        to_beat = index + _TIE * abs(index) if better else to_beat
    if server.idles and to_beat < rule.idle_below[s]:
        best = np.int64(server.end_skill)
    return best - np.int64(server.first_skill)  # type: ignore[return-value]


@jit(refcount=False)
def choose_at_random(layout: Layout, state: State, s: Index, streams: Array) -> int:
    """One of the choices that server s is allowed, drawn from the first of `streams`."""
    server = layout.servers[s]
    idle = np.int64(server.end_skill) - np.int64(server.first_skill)
    allowed = np.int64(server.idles)
    for skill in range(server.first_skill, server.end_skill):
        allowed += state.queues[layout.skills[skill].job_class].jobs > 0
    left = int(uniform(streams, 0) * allowed)
    for choice in range(idle):
        left -= state.queues[layout.skills[server.first_skill + choice].job_class].jobs > 0
        if left < 0:
            return choice
    return int(idle) if server.idles else 0


@jit
def actions_of(layout: Layout, scratch: State, rule: Rule, jobs: Array) -> Ints:
    """An index rule's action, (n, servers), for a batch of job counts."""
    actions = np.empty((len(jobs), len(layout.servers)), np.int64)
    for row in range(len(jobs)):
        fill(scratch, jobs[row])
        for s in range(len(layout.servers)):
            actions[row, s] = choose(layout, scratch, rule, s)
    return actions


@jit(refcount=False)
def _workload(layout: Layout, state: State, s: Index) -> float:
    total = 0.0
    for skill in range(layout.servers[s].first_skill, layout.servers[s].end_skill):
        total += layout.skills[skill].work * state.queues[layout.skills[skill].job_class].jobs
    return total


@jit(refcount=False)
def _downstream_cost(layout: Layout, state: State, k: Index) -> float:
    total = 0.0
    for r in range(layout.classes[k].first_route, layout.classes[k].end_route):
        route = layout.routes[r]
        total += route.share * layout.classes[route.target].cost * state.queues[route.target].jobs
    return total
