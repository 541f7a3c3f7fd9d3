"""The scoring and idling rules, compiled. They read only what an observation shows."""

from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.jit import inline, jit
from servicegym.systems.clinic.events import TOLERANCE, answer, begin, busiest, holds, overdue, seen
from servicegym.systems.clinic.floor import NONE, Floor

SCORINGS = ("ls", "lmop", "law", "lcw", "serp", "lerp")
LS, LMOP, LAW, LCW, SERP, LERP, GIVEN = range(len(SCORINGS) + 1)

IDLINGS = ("workload", "kanban", "normalised")
WORKLOAD, KANBAN, NORMALISED = range(len(IDLINGS))


class Dispatcher(NamedTuple):
    """A rule and its memory."""

    scoring: int
    idling: int  # or NONE
    overtaking: bool
    max_hold: float  # infinite for none
    thresholds: Floats  # (stations,); infinite for none
    scores: Floats  # (places,), read when scoring is GIVEN
    reserved: Ints  # (places,), the station at which a server is kept for each customer


@jit
def play(floor: Floor, rule: Dispatcher, arrivals: Floats, minutes: Floats) -> None:
    """Run a whole day under the rule."""
    rule.reserved[:] = NONE
    begin(floor, arrivals, minutes)
    while floor.day[0].asking != NONE:
        answer(floor, choose(floor, rule), rule.max_hold)


@jit
def choose(floor: Floor, rule: Dispatcher) -> int:
    """The customer whom the asking station calls, or NONE."""
    day = floor.day[0]
    called = _pick(floor, rule, day.asking)
    if called == NONE:
        settled = day.arrived == day.customers and day.opened == len(floor.openings)
        if settled and day.serving == 0 and rule.max_hold == np.inf:
            called = _break_deadlock(floor, rule)
        if called == NONE:
            called = overdue(floor)
    if called != NONE:
        rule.reserved[called] = NONE
    return called


@jit
def _pick(floor: Floor, rule: Dispatcher, j: int) -> int:
    """Whom station j would start now. Without overtaking, this reserves those it stops."""
    waiting, spare = floor.day[0].waiting, floor.stations[j].free
    reserves = rule.idling != NONE and not rule.overtaking
    if reserves:
        for k in range(waiting):
            i = floor.line[k]
            if rule.reserved[i] == j:
                if not _stopped(floor, rule, i, j):
                    return int(i)
                spare -= 1
    for _ in range(spare):
        best, highest = NONE, 0.0
        for k in range(waiting):
            i = floor.line[k]
            if holds(floor.customers[i].eligible, j) and rule.reserved[i] == NONE:
                score = _score(floor, rule, i)
                better = best == NONE or score > highest + TOLERANCE
                if better and not (rule.overtaking and _stopped(floor, rule, i, j)):
                    best, highest = i, score
        if best == NONE or not (reserves and _stopped(floor, rule, best, j)):
            return best
        rule.reserved[best] = j
    return NONE


@inline
def _score(floor: Floor, rule: Dispatcher, i: int) -> float:
    now, customer = floor.day[0].now, floor.customers[i]
    if rule.scoring == GIVEN:
        return float(rule.scores[i])
    if rule.scoring == LS:
        minutes = now - customer.arrival
    elif rule.scoring == LMOP:
        minutes = customer.overage
    elif rule.scoring == LAW:
        minutes = customer.waited + (now - customer.since)
    elif rule.scoring == LCW:
        minutes = now - customer.since
    else:
        minutes = customer.work if rule.scoring == LERP else -customer.work
    return seen(minutes)


@inline
def _stopped(floor: Floor, rule: Dispatcher, i: int, j: int) -> bool:
    """Whether the idling rule holds customer i back from station j: the paper's Definition 2."""
    customer, stopped = floor.customers[i], False
    may_hold = rule.max_hold == np.inf or seen(floor.day[0].now - customer.since) < seen(
        rule.max_hold
    )
    if may_hold and rule.thresholds[j] < np.inf:
        most = own = 0.0
        for other in range(len(floor.stations)):
            station = floor.stations[other]
            load = float(station.remaining * ((customer.needs >> other) & 1))
            if rule.idling == NORMALISED:
                load /= station.servers
            most = max(most, load)
            if other == j and rule.idling != KANBAN:
                own = load
        stopped = most - own >= rule.thresholds[j] - TOLERANCE
    return stopped


@jit
def _break_deadlock(floor: Floor, rule: Dispatcher) -> int:
    """If no station would start anyone, the stopped customer who has waited longest goes on.

    Returns that customer when the asking station is the one to start them.
    """
    day, unasked = floor.day[0], floor.day[0].free
    while unasked:
        j = busiest(floor, unasked)
        unasked &= ~(1 << j)
        if _pick(floor, rule, j) != NONE:
            return NONE
    for k in range(day.waiting):
        i = floor.line[k]
        j = busiest(floor, floor.customers[i].eligible) if rule.overtaking else rule.reserved[i]
        if j != NONE:
            return int(i) if j == day.asking else NONE
    return NONE
