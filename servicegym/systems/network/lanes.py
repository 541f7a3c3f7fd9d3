"""Many index rules run side by side in one network, in the lanes of the processor's vectors.

All the rules meet the same ticks, so each tick is one pass over the lanes, without branches. That
is several times quicker than `simulation.mean_costs`, whose paths it follows; a test holds it to
them. It works in float32, and only where no two servers share a class.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats, Ints
from servicegym.common.jit import jit
from servicegym.common.streams import bits
from servicegym.systems.network.events import restart, ring
from servicegym.systems.network.layout import NONE, Layout, new_state
from servicegym.systems.network.rules import BIAS, FEATURES, Rule
from servicegym.systems.network.simulation import stream_of

LANES = 32
LEARNT = [BIAS, *range(FEATURES.index("log_jobs"), len(FEATURES))]
"""The features that a rule may weigh here."""

_ZERO, _ONE = np.float32(0), np.float32(1)


class _Lanes(NamedTuple):
    """The last axis of each is the lane."""

    weights: Array  # (skills, features)
    floors: Array  # (servers,): the index below which each idles
    jobs: Array  # (classes,)
    speeds: Array  # (classes,): of the first job
    log_jobs: Array  # (classes + 1,): the last row stands for no class
    log_work: Array  # (servers + 1,)
    best: Array
    chosen: Array
    done: Array
    moved: Array
    area: Floats  # the holding cost of the whole run, if nothing else were to happen


def suits(layout: Layout) -> bool:
    return len(layout.skills) == len(layout.classes)


def mean_costs(
    layout: Layout, rules: Sequence[Rule], seed: int, steps: int, start: Ints | None = None
) -> tuple[Floats, Ints]:
    """As `simulation.mean_costs`."""
    costs, ends = [], []
    classes, servers = len(layout.classes), len(layout.servers)
    for first in range(0, len(rules), LANES):
        some = [rules[min(first + lane, len(rules) - 1)] for lane in range(LANES)]
        state, stream = new_state(layout), stream_of(seed)
        restart(layout, state, stream, 0)
        floors = [np.where(layout.servers["idles"], rule.idle_below, -np.inf) for rule in some]
        arrays = [
            np.stack([rule.weights[:, LEARNT] for rule in some], axis=-1).astype("f4", order="C"),
            np.stack(floors, axis=-1).astype("f4", order="C"),
            *(np.zeros((n, LANES), "f4") for n in (classes, classes, classes + 1, servers + 1)),
            *np.zeros((4, LANES), "f4"),
            np.zeros(LANES),
        ]
        lanes = _Lanes._make(arrays)
        lanes.speeds[:] = state.speeds[layout.classes["first_place"], None]
        jobs = np.zeros(classes) if start is None else np.asarray(start, dtype=float)
        _run(layout, lanes, jobs, state.queues["arrival_speed"].copy(), stream, steps)
        costs.append(lanes.area / steps)
        ends.append(lanes.jobs.T.astype(np.int64))
    return np.concatenate(costs)[: len(rules)], np.concatenate(ends)[: len(rules)]


@jit(refcount=False)
def _run(
    layout: Layout, lanes: _Lanes, start: Floats, arrival_speeds: Floats, stream: Array, steps: int
) -> None:
    for k in range(len(start)):
        for c in range(len(lanes.area)):
            lanes.moved[c] = start[k]
        _add(layout, lanes, k, steps)
    for left in range(steps - 1, -1, -1):
        draw = bits(stream, 0)
        number, offset = ring(layout, draw)
        clock, short = layout.clocks[number], draw & np.uint64(1)
        if clock.server == NONE:
            own = layout.classes[clock.job_class]
            if offset < clock.rate * arrival_speeds[clock.job_class]:
                arrival_speeds[clock.job_class] = own.fast if short else own.slow
                for c in range(len(lanes.area)):
                    lanes.moved[c] = _ONE
                _add(layout, lanes, clock.job_class, left)
        elif _could_finish(layout, lanes, clock.server, offset):
            _choose(layout, lanes, clock.server)
            server = layout.servers[clock.server]
            for skill in range(server.first_skill, server.end_skill):
                _finish(layout, lanes, skill, offset, short, left)


@jit(refcount=False)
def _could_finish(layout: Layout, lanes: _Lanes, s: int, offset: float) -> bool:
    found = False
    for skill in range(layout.servers[s].first_skill, layout.servers[s].end_skill):
        k = layout.skills[skill].job_class
        needed = np.float32(offset / layout.skills[skill].rate)
        if needed < layout.classes[k].fast:
            for c in range(len(lanes.area)):
                found |= (lanes.jobs[k, c] > _ZERO) & (needed < lanes.speeds[k, c])
    return found


@jit(refcount=False)
def _choose(layout: Layout, lanes: _Lanes, s: int) -> None:
    w, log_jobs, log_work = lanes.weights, lanes.log_jobs, lanes.log_work
    for c in range(len(lanes.area)):
        lanes.best[c], lanes.chosen[c] = lanes.floors[s, c], -_ONE
    for skill in range(layout.servers[s].first_skill, layout.servers[s].end_skill):
        k, name = layout.skills[skill].job_class, np.float32(skill)
        ahead, there, goes_on = len(layout.classes), len(layout.servers), _ZERO
        if layout.classes[k].next != NONE:
            ahead, goes_on = int(layout.classes[k].next), _ONE
            there = np.int64(layout.classes[ahead].station)  # type: ignore[assignment]
        for c in range(len(lanes.area)):
            index = (
                w[skill, 0, c] + w[skill, 1, c] * log_jobs[k, c] + w[skill, 2, c] * log_work[s, c]
            )
            index += w[skill, 3, c] * log_jobs[ahead, c] + w[skill, 4, c] * log_work[there, c]
            index += w[skill, 5, c] * (goes_on if log_jobs[ahead, c] == _ZERO else _ZERO)
            index += w[skill, 6, c] * (goes_on if log_work[there, c] == _ZERO else _ZERO)
            best, chosen = lanes.best[c], lanes.chosen[c]
            better = (log_jobs[k, c] > _ZERO) & (index > best)
            lanes.best[c], lanes.chosen[c] = index if better else best, name if better else chosen


@jit(refcount=False)
def _finish(
    layout: Layout, lanes: _Lanes, skill: int, offset: float, short: Any, left: int
) -> None:
    """Complete a job in the lanes that chose this skill and whose clock rang soon enough."""
    k, name, found = layout.skills[skill].job_class, np.float32(skill), False
    own, needed = layout.classes[k], np.float32(offset / layout.skills[skill].rate)
    if needed >= own.fast:
        return
    for c in range(len(lanes.area)):
        done = (lanes.chosen[c] == name) & (needed < lanes.speeds[k, c])
        lanes.done[c] = lanes.speeds[k, c] if done else _ZERO
        lanes.moved[c] = -_ONE if done else _ZERO
        found |= done
    if not found:
        return
    if own.fast != own.slow:
        speed = np.float32(own.fast if short else own.slow)
        for c in range(len(lanes.area)):
            lanes.speeds[k, c] = speed if lanes.done[c] > _ZERO else lanes.speeds[k, c]
    _add(layout, lanes, k, left)
    for r in range(own.first_route, own.end_route):
        route = layout.routes[r]
        share = np.float32(min(route.cumulative, 2.0))
        for c in range(len(lanes.area)):
            speed = lanes.done[c]
            goes = needed < speed * share
            lanes.moved[c], lanes.done[c] = _ONE if goes else _ZERO, _ZERO if goes else speed
        _add(layout, lanes, route.target, left)


@jit(refcount=False)
def _add(layout: Layout, lanes: _Lanes, k: int, left: int) -> None:
    """Add `moved` jobs to class k, up to its cap, with `left` ticks to go. It uses up `moved`."""
    own = layout.classes[k]
    cap, cost, s = np.float32(own.cap), own.cost * left, own.station
    for c in range(len(lanes.area)):
        before = lanes.jobs[k, c]
        after = before + lanes.moved[c]
        after = after if after < cap else cap
        lanes.area[c] += cost * (after - before)
        lanes.jobs[k, c], lanes.log_jobs[k, c], lanes.moved[c] = after, _log(_ONE + after), _ONE
    for skill in range(layout.servers[s].first_skill, layout.servers[s].end_skill):
        work, other = np.float32(layout.skills[skill].work), layout.skills[skill].job_class
        for c in range(len(lanes.area)):
            lanes.moved[c] += work * lanes.jobs[other, c]
    for c in range(len(lanes.area)):
        lanes.log_work[s, c] = _log(lanes.moved[c])


@jit(refcount=False)
def _log(x: Any) -> Any:
    """The logarithm of a float32, to its precision, in operations that can be vectorised."""
    pattern = np.float32(x).view(np.int32)
    power = np.int32(np.int32(pattern - 0x3F3504F3) >> 23)  # leaves a factor from √½ to √2
    rest = np.int32(pattern - (power << 23)).view(np.float32)
    s = (rest - _ONE) / (rest + _ONE)
    q = s * s
    series = np.float32(2) + q * (
        np.float32(2 / 3) + q * (np.float32(2 / 5) + q * np.float32(2 / 7))
    )
    return np.float32(power) * np.float32(0.6931471805599453) + s * series
