"""The policies that compiled code can follow. Each reads only the observation."""

import math
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats, Ints
from servicegym.common.jit import jit
from servicegym.systems.centre.layout import CentreLayout, observation_size, urgencies

RANKS, SCORES, TIMETABLE = range(3)

FEATURES = (
    "bias",
    "longest wait × rate",
    "log waiting",
    "over one free",
    "over two free",
    "log free",
    "log(1 + waiting in the pool's other classes)",
    "nearness of the episode's end",
    "log of the pool's other load, less its mean",
)
"""Saved agents hold a weight for each. The last is known by interval, so it goes into `base`."""

_LOGS = np.log(np.maximum(np.arange(256), 1))
_NO_FLOATS, _NO_INTS = np.zeros((0, 0)), np.zeros(0, np.int64)


class RoutingRule(NamedTuple):
    """One of three kinds of policy, each of which leaves the others' fields empty.

    Attributes:
        kind: `RANKS` starts the pair that is highest in `base`, and among equals the longest
            wait. `SCORES` starts the pair with the highest `base` + `weights` · `FEATURES`, if
            that is above 0. `TIMETABLE` looks the action up.
        base: (listed intervals, pairs).
        least_free: Under `RANKS`, a pair is passed over unless its pool has this many free,
        least_waiting: or its class this many waiting.
        weights: (pairs, features).
        strides: A state's code is the product of these and the observation.
        codes: Those of all the states, in rising order.
        actions: (equal slices of the episode, states).
    """

    kind: int
    base: Floats = _NO_FLOATS
    least_free: Ints = _NO_INTS
    least_waiting: Ints = _NO_INTS
    weights: Floats = _NO_FLOATS
    strides: Ints = _NO_INTS
    codes: Ints = _NO_INTS
    actions: Array = np.zeros((0, 0), np.uint8)


def c_mu_indices(layout: CentreLayout) -> Floats:
    """(waiting cost + abandonment cost / patience) × rate, by interval and pair."""
    urgency = urgencies(layout)[:, layout.pairs["served"][0]]
    return np.ascontiguousarray(urgency * layout.pairs["rate"])


def fifo_rule(layout: CentreLayout) -> RoutingRule:
    always = np.ones(layout.pairs.shape[1], np.int64)
    return RoutingRule(RANKS, -layout.pairs["cost"], always, always)


def c_mu_rule(layout: CentreLayout) -> RoutingRule:
    order = np.lexsort((-c_mu_indices(layout), layout.pairs["cost"]))
    return fifo_rule(layout)._replace(base=-np.ascontiguousarray(order.argsort(), dtype=float))


def score_rule(layout: CentreLayout, weights: Floats) -> RoutingRule:
    """With no weights it starts any pair that costs nothing, in the order of `c_mu`."""
    indices = c_mu_indices(layout)
    logs = np.log(np.maximum(indices, 1e-3 * (indices.max() or 1)))
    base = np.where(layout.pairs["cost"] > 0, logs - logs.max(), logs - logs.min() + 1)
    pools, served = layout.pairs["pool"][0], layout.pairs["served"][0]
    work = layout.classes["arrival_rate"][:, served] / layout.pairs["rate"]
    others = np.add.reduceat(work, layout.pools["begin"][0].astype(int), axis=1)[:, pools] - work
    loads = np.log(0.1 + np.maximum(others, 0) / np.maximum(layout.pools["servers"][:, pools], 1))
    base = np.ascontiguousarray(base + weights[:, -1] * 3 * (loads - loads.mean(axis=0)))
    return RoutingRule(SCORES, base, weights=np.ascontiguousarray(weights, dtype=float))


@jit(refcount=False)
def choose(layout: CentreLayout, rule: RoutingRule, observation: Floats) -> int:
    day = layout.day[0]
    clock = min(observation[0] / day.interval, day.periods * (1 - 1e-12))
    if rule.kind == TIMETABLE:
        return _look_up(layout, rule, observation, clock)
    row = int(clock)
    if row >= len(layout.pairs):
        row %= len(layout.pairs)
    classes, pairs = layout.classes.shape[1], layout.pairs.shape[1]
    action, best, longest = pairs, 0.0 if rule.kind == SCORES else -np.inf, -1.0
    for p in range(pairs):
        pair = layout.pairs[row, p]
        k, j = np.int64(pair.served), np.int64(pair.pool)
        waiting, free = observation[1 + k], observation[1 + 2 * classes + pairs + j]
        if not (waiting > 0) & (free > 0):
            continue
        wait, score = observation[1 + classes + k], rule.base[row, p]
        if rule.kind == SCORES:
            others = -waiting
            for other in range(layout.pools[0, j].begin, layout.pools[0, j].end):
                others += observation[1 + np.int64(layout.pairs[0, other].served)]
            w = rule.weights[p]
            score += w[0] + w[1] * wait * pair.rate + w[2] * _log(waiting) + w[3] * (free > 1)
            score += w[4] * (free > 2) + w[5] * _log(free) + w[6] * _log(1 + others)
            score += w[7] * 4 / (1 + 2 * pair.rate * day.interval * (day.periods - clock))
        elif free < rule.least_free[p] and waiting < rule.least_waiting[p]:
            continue
        if score > best or (score == best and action < pairs and wait > longest):
            action, best, longest = p, score, wait
    return action


@jit(refcount=False)
def _log(count: float) -> float:
    return _LOGS[int(count)] if 0 <= count < len(_LOGS) else math.log(count)


@jit(refcount=False, nogil=True)
def _look_up(layout: CentreLayout, rule: RoutingRule, observation: Floats, clock: float) -> int:
    code = 0
    for i in range(len(observation)):
        code += rule.strides[i] * int(observation[i])
    low, high = 0, len(rule.codes) - 1
    while low < high:
        middle = (low + high) // 2
        if rule.codes[middle] < code:
            low = middle + 1
        else:
            high = middle
    slices = len(rule.actions) // layout.day[0].periods
    return int(rule.actions[int(clock) * slices + int(clock % 1 * slices), low])


def actions_of(layout: CentreLayout, rule: RoutingRule, observations: Array) -> Ints:
    values, size = np.array(observations, dtype=np.float32, order="C"), observation_size(layout)
    if values.shape[1:] != (size,) or not ((values >= 0) & (values < 2**40)).all():
        raise ValueError(f"an observation of this centre has {size} numbers, none below 0")
    actions = np.empty(len(values), np.int64)
    _choose_all(layout, rule, values, actions)
    return actions


@jit(refcount=False)
def _choose_all(
    layout: CentreLayout, rule: RoutingRule, observations: Floats, actions: Ints
) -> None:
    for i in range(len(observations)):
        actions[i] = choose(layout, rule, observations[i])
