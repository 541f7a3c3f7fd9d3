"""The clinic's dynamics: time runs from one question to the next.

At each event, every station with a free server and an eligible customer is asked whom it calls,
in falling order of remaining workload. The answer is a customer, or a pass.

A station's servers stand in for each other, and no visit is interrupted: one may start whenever
fewer are under way than there are servers on duty.
"""

import math

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.jit import jit
from servicegym.systems.clinic.floor import NONE, Floor

LONGEST_PASS = 240.0
"""Once an eligible customer has waited this many minutes, a pass starts that customer."""

TOLERANCE = 1e-9
"""Times and scores that differ by less than this are equal."""

LONGEST_SEEN = 1e5
"""Minutes beyond this are observed as this."""


@jit(refcount=False)
def seen(minutes: float) -> float:
    """`minutes` as an observation holds them. Rules decide on this, whichever way they are run."""
    return np.float64(np.float32(max(min(minutes, LONGEST_SEEN), -LONGEST_SEEN)))


@jit(refcount=False)
def holds(stations: int, station: int) -> bool:
    return (stations >> station) & 1 == 1


_DE_BRUIJN = 0x03F79D71B4CB0A89
_POSITIONS = np.argsort([(_DE_BRUIJN << j) % 2**64 >> 58 for j in range(64)])


@jit(refcount=False)
def first_of(stations: int) -> int:
    """The lowest station in a set that is not empty. `stations & stations - 1` is the rest."""
    return int(_POSITIONS[np.uint64(stations & -stations) * np.uint64(_DE_BRUIJN) >> np.uint64(58)])


@jit(refcount=False)
def begin(floor: Floor, arrivals: Floats, minutes: Floats) -> None:
    """Start the day with these arrivals and minutes, and run to its first question."""
    day = floor.day[0]
    day.now, day.stayed, day.red_faces, day.charged = -np.inf, 0.0, 0.0, 0.0
    day.customers, day.arrived, day.waiting, day.serving = len(arrivals), 0, 0, 0
    day.opened = day.free = day.passed = day.tardy = 0
    day.to_come, count = day.comings, len(floor.stations)
    for j in range(count):
        station = floor.stations[j]
        station.open = station.free = station.remaining = 0
        station.overlapped = 0.0
    for i in range(len(arrivals)):
        customer = floor.customers[i]
        customer.arrival, customer.station = arrivals[i], NONE
        customer.waited = customer.overage = customer.later_work = 0.0
        customer.eligible = customer.visits = customer.column = customer.last_column = 0
        for column in range(0, floor.visits.shape[1], count):
            for j in range(count):
                visit = floor.visits[i, column + j]
                visit.minutes = minutes[i, column + j] if column < minutes.shape[1] else np.nan
                visit.start = visit.wait = np.nan
                needed = not math.isnan(visit.minutes)
                floor.stations[j].remaining += needed
                if column and needed:
                    customer.last_column = column
        _begin_round(floor, i)
    for j in range(count):
        weigh(floor, j)
    _run(floor, np.inf)


@jit(refcount=False)
def answer(floor: Floor, called: int, alarm: float) -> None:
    """Start `called` at the asking station, or pass with NONE; then run to the next question.

    A customer who is not eligible stands for the eligible one who has waited longest. After a
    pass, the question also returns when an eligible customer's wait reaches `alarm`. When the
    day is over, `asking` is NONE.
    """
    day = floor.day[0]
    if called == NONE:
        called = overdue(floor)
    elif called >= day.arrived or not holds(floor.customers[called].eligible, day.asking):
        called = _longest_waiting(floor)
    if called == NONE:
        day.passed |= 1 << day.asking
    else:
        _start(floor, called)
    _run(floor, alarm)


@jit(refcount=False)
def overdue(floor: Floor) -> int:
    """The customer whom a pass would start, if any."""
    now = floor.day[0].now
    if now - floor.customers[floor.line[0]].since < LONGEST_PASS - 1:
        return NONE
    first = _longest_waiting(floor)
    return first if seen(now - floor.customers[first].since) >= LONGEST_PASS else NONE


@jit(refcount=False)
def cost_so_far(floor: Floor) -> float:
    """Minus the day's rewards until now. Faces and tardiness count from the moment they occur."""
    day = floor.day[0]
    minutes, tardy, red_faces = day.stayed, day.tardy, day.red_faces
    for k in range(day.waiting + day.serving):
        waits = k < day.waiting
        customer = floor.customers[floor.line[k] if waits else floor.serving[k - day.waiting]]
        minutes += day.now - customer.arrival
        tardy += day.now - customer.arrival > day.target + TOLERANCE
        if waits:
            red_faces += severity(floor, day.now - customer.since)
    cost = day.time_weight * minutes / 60 + day.tardy_weight * tardy
    return float(cost + day.red_face_weight * red_faces) / int(day.customers)


@jit(refcount=False)
def severity(floor: Floor, wait: float) -> float:
    """What a wait costs, in units of `red_face_weight`: 0 unless it is a red face."""
    day = floor.day[0]
    if wait <= day.red_limit + TOLERANCE:
        return 0.0
    return float((wait / day.red_limit) ** day.red_face_power) if day.red_face_power else 1.0


@jit(refcount=False)
def busiest(floor: Floor, among: int) -> int:
    """The station of that set with the most remaining workload for each server."""
    best, most = NONE, -1.0
    while among:
        j = first_of(among)
        among &= among - 1
        if floor.stations[j].workload > most + TOLERANCE:
            best, most = j, floor.stations[j].workload
    return best


@jit(refcount=False)
def weigh(floor: Floor, j: int) -> None:
    """Work out what follows from station j's `remaining`."""
    station = floor.stations[j]
    station.per_server = station.remaining / station.servers
    station.workload = station.remaining * station.mean / station.servers


@jit(refcount=False)
def look_ahead(floor: Floor, i: int) -> None:
    """Work out where customer i may go next, and the mean minutes of service to come."""
    customer = floor.customers[i]
    needs, eligible, work = customer.needs, 0, customer.later_work
    for j in range(len(floor.stations)):
        station = floor.stations[j]
        needed = (needs >> j) & 1
        work += needed * station.mean
        eligible |= (needed & (needs & station.after == 0)) << j
    customer.eligible, customer.work = eligible, work


@jit(refcount=False)
def _begin_round(floor: Floor, i: int) -> None:
    """Work out what customer i needs in the round at their `column`, and after it."""
    customer, count, needs, later = floor.customers[i], len(floor.stations), 0, 0.0
    for j in range(count):
        needs |= (not math.isnan(floor.visits[i, customer.column + j].minutes)) << j
    for column in range(customer.column + count, customer.last_column + count):
        if not math.isnan(floor.visits[i, column].minutes):
            later += floor.stations[column % count].mean
    customer.needs, customer.later_work = needs, later


@jit(refcount=False)
def _longest_waiting(floor: Floor) -> int:
    k = 0
    while not holds(floor.customers[floor.line[k]].eligible, floor.day[0].asking):
        k += 1
    return int(floor.line[k])


@jit(refcount=False)
def _start(floor: Floor, i: int) -> None:
    day, customer = floor.day[0], floor.customers[i]
    station, visit = floor.stations[day.asking], floor.visits[i, customer.column + day.asking]
    visit.start, visit.wait = day.now, day.now - customer.since
    day.red_faces += severity(floor, visit.wait)
    station.overlapped += day.now - max(customer.since, station.spare_since)
    station.free -= 1
    if station.free == 0:
        day.free &= ~(1 << day.asking)
    customer.waited += visit.wait
    customer.since, customer.until = day.now, day.now + visit.minutes
    customer.station, customer.eligible = day.asking, 0

    behind = False
    day.waiting -= 1
    for k in range(day.waiting):
        behind = behind or floor.line[k] == i
        floor.line[k] = floor.line[k + behind]
    k = day.serving
    while k > 0 and floor.customers[floor.serving[k - 1]].until < customer.until:
        floor.serving[k] = floor.serving[k - 1]
        k -= 1
    floor.serving[k] = i
    day.serving += 1


@jit(refcount=False)
def _run(floor: Floor, alarm: float) -> None:
    """Let events happen until a station has a question, or everyone has left."""
    day = floor.day[0]
    while day.waiting or day.serving or day.arrived < day.customers:
        wanted = 0
        for k in range(day.waiting):
            wanted |= floor.customers[floor.line[k]].eligible
        if wanted & day.free & ~day.passed:
            day.asking = busiest(floor, wanted & day.free & ~day.passed)
            return
        event = _next_event(floor)
        if day.passed and _recheck_before(floor, event, alarm):
            continue
        day.now, day.passed = event, 0
        due = event + TOLERANCE
        while day.opened < len(floor.openings) and floor.openings[day.opened].minute <= due:
            _change_duty(floor)
        while True:
            if day.serving and floor.customers[floor.serving[day.serving - 1]].until <= due:
                i = _finish(floor)
            elif day.arrived < day.customers and floor.customers[day.arrived].arrival <= due:
                i = day.arrived
                day.arrived += 1
            else:
                break
            _wait_or_leave(floor, i)
    day.asking = NONE


@jit(refcount=False)
def _next_event(floor: Floor) -> float:
    day, event = floor.day[0], np.inf
    if day.serving:
        event = floor.customers[floor.serving[day.serving - 1]].until
    if day.arrived < day.customers:
        event = min(event, floor.customers[day.arrived].arrival)
    if day.opened < len(floor.openings):
        event = min(event, floor.openings[day.opened].minute)
    return event


@jit(refcount=False)
def _recheck_before(floor: Floor, event: float, alarm: float) -> bool:
    """Move on to the next recheck, if one comes before `event`, and reopen its questions."""
    day, soonest, reopened = floor.day[0], np.inf, 0
    for k in range(day.waiting):
        customer = floor.customers[floor.line[k]]
        if customer.eligible & day.passed:
            # Late in a very long day, the clock's own rounding is above the tolerance.
            wait = day.now - customer.since + TOLERANCE + 1e-15 * abs(day.now)
            mark = day.recheck
            if wait >= mark:
                mark *= math.floor(wait / day.recheck) + 1
            if wait < LONGEST_PASS:
                mark = min(mark, LONGEST_PASS)
            if wait < alarm:
                mark = min(mark, alarm)
            moment = customer.since + mark
            if moment < soonest - TOLERANCE:
                soonest, reopened = moment, 0
            if moment <= soonest + TOLERANCE:
                reopened |= customer.eligible
    if soonest >= event - TOLERANCE:
        return False
    day.now = soonest
    day.passed &= ~reopened
    return True


@jit(refcount=False)
def _change_duty(floor: Floor) -> None:
    """Let the next server come or go. If none is free, the first to finish a visit goes."""
    day = floor.day[0]
    opening = floor.openings[day.opened]
    station = floor.stations[opening.station]
    day.opened += 1
    station.open += opening.change
    if opening.change > 0:
        day.to_come -= 1
        _free_server(floor, opening.station)
    else:
        station.free -= 1
        if station.free == 0:
            day.free &= ~(1 << opening.station)


@jit(refcount=False)
def _free_server(floor: Floor, j: int) -> None:
    day, station = floor.day[0], floor.stations[j]
    if station.free == 0:
        station.spare_since = day.now
        day.free |= 1 << j
    station.free += 1


@jit(refcount=False)
def _finish(floor: Floor) -> int:
    """End the visit that ends first, and return its customer."""
    day = floor.day[0]
    day.serving -= 1
    i = int(floor.serving[day.serving])
    customer = floor.customers[i]
    j, station = customer.station, floor.stations[customer.station]
    _free_server(floor, j)
    station.remaining -= 1
    weigh(floor, j)
    customer.visits += 1
    excess = floor.visits[i, customer.column + j].minutes - station.mean
    customer.overage += (excess - customer.overage) / customer.visits
    customer.needs &= ~(1 << j)
    customer.station = NONE
    return i


@jit(refcount=False)
def _wait_or_leave(floor: Floor, i: int) -> None:
    day, customer = floor.day[0], floor.customers[i]
    customer.since = day.now
    while customer.needs == 0 and customer.column < customer.last_column:
        customer.column += len(floor.stations)
        _begin_round(floor, i)
    if customer.needs == 0:
        day.stayed += day.now - customer.arrival
        day.tardy += day.now - customer.arrival > day.target + TOLERANCE
        return
    look_ahead(floor, i)
    k = day.waiting
    while k > 0 and floor.line[k - 1] > i and floor.customers[floor.line[k - 1]].since == day.now:
        floor.line[k] = floor.line[k - 1]
        k -= 1
    floor.line[k] = i
    day.waiting += 1
