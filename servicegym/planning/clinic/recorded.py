"""What a log's days cost as they were, and as they would have been with no idling."""

import bisect
import heapq
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.jit import jit
from servicegym.planning.clinic.log import INSTANT, VisitLog, whole_if_near
from servicegym.systems.clinic.description import Site
from servicegym.systems.clinic.events import TOLERANCE, severity
from servicegym.systems.clinic.floor import Floor, new_floor
from servicegym.systems.clinic.records import DayRecord


class Spare(NamedTuple):
    """What each visit's station had to spare, by the clinic's hours, just as the visit started."""

    servers: Ints  # 0 or less if the log has more visits at once than the clinic has servers
    minutes: Floats  # for how long it had had a free server


def spare_at_starts(log: VisitLog, clinic: Site) -> Spare:
    count, visits = len(log.names), len(log.start)
    duty = np.array(
        [(j, *step) for j, each in enumerate(clinic.stations.values()) for step in each.duty]
    )
    own = log.day[log.customer] * count + log.station
    rostered = (np.arange(log.days)[:, None] * count + duty[:, 0].astype(int)).ravel()
    ends, changes = log.ends, np.tile(duty[:, 1], log.days)
    groups, times = np.concatenate([own, own, rostered]), np.concatenate([log.start, ends, changes])
    steps = np.concatenate([np.repeat([-1, 1], visits), np.tile(duty[:, 2].astype(int), log.days)])
    # In one instant, as in the simulation, servers come and go, then visits end, then they start.
    turns = np.concatenate(
        [log.start, np.maximum(ends - INSTANT, log.start), changes - 2 * INSTANT]
    )
    order = np.lexsort((turns, groups))
    groups, times, steps = groups[order], times[order], steps[order]

    before = steps.cumsum() - steps
    free = before - before[np.searchsorted(groups, groups)]
    freed = np.maximum.accumulate(np.where(free <= 0, np.arange(len(free)), 0))
    at = order.argsort()[:visits]
    return Spare(free[at], np.maximum(times - times[freed], 0)[at])


def overlapped_waits(log: VisitLog, spare: Spare) -> Floats:
    """The last part of each wait, through which the station had a free server."""
    return np.minimum(log.waits, whole_if_near(spare.minutes))


def as_recorded(log: VisitLog, clinic: Site, overlapped: Floats) -> DayRecord:
    """The log's days, kept just as simulated ones are."""
    columns = log.visit_columns(clinic)
    rounds = int(columns.max()) // len(log.names) + 1
    floor = new_floor(clinic, int(np.bincount(log.day).max()), rounds)
    stays = log.stays
    table, records = np.column_stack([log.start, log.minutes, log.waits, overlapped]), []
    for customers, visits in log.by_day():
        rows = log.customer[visits] - customers.start
        _enter(floor, stays[customers], rows, columns[visits], table[visits])
        records.append(DayRecord.of(floor))
    return DayRecord.joined(records)


def without_idling(log: VisitLog, clinic: Site) -> VisitLog:
    """The log with every visit as early as it can be, in the recorded order.

    Each customer's order of stations is kept, and so is each station's order of customers: the
    paper's ED+Non-idle. No visit is later than it was, even if the clinic's hours say so.
    """
    rosters = [
        (
            [*(minute for minute, _ in station.duty), math.inf],
            [0, *itertools.accumulate(change for _, change in station.duty)],
        )
        for station in clinic.stations.values()
    ]
    starts, ready = log.start.copy(), log.arrival.tolist()
    for _, visits in log.by_day():
        busy: list[list[float]] = [[] for _ in rosters]
        latest = [-math.inf] * len(rosters)
        order = visits.start + np.lexsort((log.minutes[visits], log.start[visits]))
        fields = order, log.customer[order], log.station[order], starts[order], log.minutes[order]
        for n, i, j, recorded, minutes in zip(*(each.tolist() for each in fields), strict=True):
            (changes, on_duty), ends, now = rosters[j], busy[j], max(ready[i], latest[j])
            while now < recorded:
                while ends and ends[0] <= now + INSTANT:
                    heapq.heappop(ends)
                past = bisect.bisect(changes, now + INSTANT)
                if len(ends) < on_duty[past]:
                    break
                now = min(changes[past], ends[0] if ends else math.inf)
            starts[n] = latest[j] = now = recorded if now > recorded - INSTANT else now
            ready[i] = max(ready[i], now + minutes)
            heapq.heappush(ends, now + minutes)
    return replace(log, start=starts)


@jit(refcount=False)
def _enter(floor: Floor, stays: Floats, customers: Ints, columns: Ints, table: Floats) -> None:
    """Leave `floor` as if it had played a day. `table` has start, minutes, wait and overlap."""
    day = floor.day[0]
    day.customers, day.tardy, day.stayed, day.red_faces = len(stays), 0, 0.0, 0.0
    for j in range(len(floor.stations)):
        floor.stations[j].overlapped = 0.0
    for i in range(len(stays)):
        floor.customers[i].arrival, floor.customers[i].since = 0.0, stays[i]
        day.stayed += stays[i]
        day.tardy += stays[i] > day.target + TOLERANCE
        for column in range(floor.visits.shape[1]):
            floor.visits[i, column].minutes = np.nan
    for n in range(len(customers)):
        visit = floor.visits[customers[n], columns[n]]
        visit.start, visit.minutes, visit.wait = table[n, 0], table[n, 1], table[n, 2]
        floor.stations[columns[n] % len(floor.stations)].overlapped += table[n, 3]
        day.red_faces += severity(floor, visit.wait)
