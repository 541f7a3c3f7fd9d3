"""The centre's dynamics. The env, the vector env and the compiled runs all call these.

Arrivals have their own clock and random numbers, so that no policy or head count changes them.

A source of departures is a pool, whose servers finish, or a class, whose customers hang up. A
common clock ticks at the sum of the sources' ceilings, whatever the state. A tick picks a source
and a height under its ceiling, and is a departure if that is also under the source's rate. So two
policies on one seed see nearly the same departures, and differ little by chance. What a rate has
above its ceiling goes to an extra clock, so that the ceilings do not affect the distribution.
"""

import numpy as np

from servicegym.common.arrays import Array, Floats, Index
from servicegym.common.draws import exponential, gamma
from servicegym.common.jit import jit
from servicegym.common.streams import bits, uniform
from servicegym.systems.centre.layout import CentreLayout, CentreState

ARRIVALS, TICKS, EXTRA = range(3)
"""The streams of an episode."""

_GONE = -1.0
_NUDGE = 2.0**-23


@jit(refcount=False, nogil=True)
def begin(layout: CentreLayout, state: CentreState, streams: Array, i: int) -> None:
    """Empty the centre for an episode from stream `i`. Waiting leads to its first question."""
    for stream in range(len(state.streams)):
        state.streams[stream] = bits(streams, i)
        state.draws[stream] = exponential(state.streams, stream)
    now = state.now[0]
    now.period = now.over = now.waiting = now.allowed = 0
    now.time = now.cost = now.cost_rate = now.charged = 0.0
    now.busyness = gamma(layout.day[0].busyness_cv, state.streams, ARRIVALS)
    for k, queue in enumerate(state.queues):
        queue.head = queue.tail = layout.classes[0, k].begin
        queue.waiting = queue.arrived = queue.hung_up = queue.hung_up_soon = queue.turned_away = 0
        queue.hours_to_hang_up = 0.0
    for team in state.teams:
        team.busy = team.servers = team.free = 0
        team.since = team.busy_hours = team.duty_hours = 0.0
    for serving in state.serving:
        serving.busy = serving.started = serving.in_time = 0
        serving.hours_to_start = 0.0
    _open_period(layout, state)


@jit(refcount=False)
def act(layout: CentreLayout, state: CentreState, action: int) -> None:
    """Answer the question, and run to the next."""
    now = state.now[0]
    waits = action == len(state.serving)
    if not (waits or now.over):
        if not is_allowed(layout, state, action):
            action = 0
            while not is_allowed(layout, state, action):
                action += 1
        _start(layout, state, action)
    while not now.over and (waits or not now.allowed):
        _next_event(layout, state)
        waits = False


@jit(refcount=False)
def charge(state: CentreState) -> float:
    """The reward: minus the cost since the last call."""
    now = state.now[0]
    reward = now.charged - now.cost
    now.charged = now.cost
    return float(reward)


@jit(refcount=False)
def observe(layout: CentreLayout, state: CentreState, observation: Floats) -> None:
    now, classes, pairs = state.now[0], len(state.queues), len(state.serving)
    # Rounding must not show a time in another interval, whose rates and head counts differ.
    observation[0] = now.time
    shown, period = int(observation[0] / layout.day[0].interval), now.period + now.over
    if shown != period:
        observation[0] = now.time * (1 + _NUDGE if shown < period else 1 - _NUDGE)
    for k in range(classes):
        queue = state.queues[k]
        observation[1 + k] = queue.waiting
        observation[1 + classes + k] = (now.time - state.line[queue.head]) * (queue.waiting > 0)
    for p in range(pairs):
        observation[1 + 2 * classes + p] = state.serving[p].busy
    for j in range(len(state.teams)):
        observation[1 + 2 * classes + pairs + j] = state.teams[j].free


@jit(refcount=False, nogil=True)
def count_arrivals(layout: CentreLayout, state: CentreState, streams: Array, grid: Floats) -> None:
    """Add the first stream's arrivals to (equally spaced times, classes), from 0 to the end.

    Each is shared between the times on either side, in proportion to how near they are.
    """
    begin(layout, state, streams, 0)
    now, cell = state.now[0], layout.day[0].interval * layout.day[0].periods / (len(grid) - 1)
    while not now.over:
        now.time = min(now.next_arrival, now.period_end)
        if now.time == now.period_end:
            _close_period(layout, state)
        else:
            k, t = _draw_arrival(layout, state), min(int(now.time / cell), len(grid) - 2)
            grid[t, k] += t + 1 - now.time / cell
            grid[t + 1, k] += now.time / cell - t


@jit(refcount=False)
def _next_event(layout: CentreLayout, state: CentreState) -> None:
    """Run to the next arrival, hang-up, completion or end of an interval."""
    now = state.now[0]
    while True:
        time = min(min(now.next_arrival, now.next_tick), min(now.next_extra, now.period_end))
        now.cost += now.cost_rate * (time - now.time)
        now.time = time
        if time == now.period_end:
            _close_period(layout, state)
            return
        if time == now.next_arrival:
            _arrive(layout, state)
            return
        source, height = (
            _extra_tick(layout, state) if time == now.next_extra else _tick(layout, state)
        )
        if height < state.rates[source]:
            if source < len(state.teams):
                _finish(layout, state, source, height)
            else:
                _hang_up(layout, state, source - len(state.teams))
            return


@jit(refcount=False)
def is_allowed(layout: CentreLayout, state: CentreState, p: int) -> bool:
    pair = layout.pairs[0, p]
    return bool((state.teams[pair.pool].free > 0) & (state.queues[pair.served].waiting > 0))


@jit(refcount=False)
def _next_time(state: CentreState, stream: int, rate: float) -> float:
    # Each draw is made a turn early, so that the next event need not wait for its logarithm.
    draw, state.draws[stream] = state.draws[stream], exponential(state.streams, stream)
    return state.now[0].time + draw * (1 / rate) if rate > 0 else np.inf


@jit(refcount=False)
def _ceiling(layout: CentreLayout, state: CentreState, source: Index) -> float:
    row = state.now[0].row
    return float(layout.stack[row, source + 1] - layout.stack[row, source])


@jit(refcount=False)
def _tick(layout: CentreLayout, state: CentreState) -> tuple[int, float]:
    """The source and the height of this tick. It sets the time of the next."""
    now, source = state.now[0], 0
    rate = layout.stack[now.row, -1]
    height = uniform(state.streams, TICKS) * rate
    now.next_tick = _next_time(state, TICKS, rate)
    for above in range(1, len(state.rates)):  # with no early exit, which would be mispredicted
        source += layout.stack[now.row, above] <= height
    return source, height - layout.stack[now.row, source]


@jit(refcount=False)
def _extra_tick(layout: CentreLayout, state: CentreState) -> tuple[int, float]:
    now = state.now[0]
    height = uniform(state.streams, EXTRA) * now.extra_rate
    now.next_extra = _next_time(state, EXTRA, now.extra_rate)
    for source in range(len(state.rates)):
        height -= max(state.rates[source] - _ceiling(layout, state, source), 0.0)
        if height < 0:
            return source, state.rates[source] + height
    return 0, np.inf  # by rounding


@jit(refcount=False, nogil=True)
def _open_period(layout: CentreLayout, state: CentreState) -> None:
    now = state.now[0]
    now.row = now.period % len(layout.classes)
    now.period_end = (now.period + 1) * layout.day[0].interval
    now.arrival_rate = 0.0
    for j, team in enumerate(state.teams):
        team.servers = layout.pools[now.row, j].servers
        _count_free(layout, state, j)
        state.rates[j] = _pool_rate(layout, state, j)
    for k, queue in enumerate(state.queues):
        now.arrival_rate += layout.classes[now.row, k].arrival_rate
        state.rates[len(state.teams) + k] = queue.waiting * layout.classes[now.row, k].hang_up_rate
    now.next_arrival = _next_time(state, ARRIVALS, now.busyness * now.arrival_rate)
    now.next_tick = _next_time(state, TICKS, layout.stack[now.row, -1])
    _set_extra_clock(layout, state)


@jit(refcount=False, nogil=True)
def _close_period(layout: CentreLayout, state: CentreState) -> None:
    now = state.now[0]
    for j in range(len(state.teams)):
        _count_hours(state, j)
    if now.period + 1 < layout.day[0].periods:
        now.period += 1
        _open_period(layout, state)
        return
    now.over = 1
    for k, queue in enumerate(state.queues):
        now.cost += queue.waiting * layout.classes[0, k].abandonment_cost


@jit(refcount=False)
def _draw_arrival(layout: CentreLayout, state: CentreState) -> int:
    """The class of this arrival. It sets the time of the next."""
    now = state.now[0]
    height, k = uniform(state.streams, ARRIVALS) * now.arrival_rate, 0
    for earlier in range(len(state.queues) - 1):
        height -= layout.classes[now.row, earlier].arrival_rate
        k += height >= 0
    now.next_arrival = _next_time(state, ARRIVALS, now.busyness * now.arrival_rate)
    return k


@jit(refcount=False)
def _arrive(layout: CentreLayout, state: CentreState) -> None:
    now, k = state.now[0], _draw_arrival(layout, state)
    queue, spec = state.queues[k], layout.classes[now.row, k]
    queue.arrived += 1
    if queue.waiting == spec.room:
        queue.turned_away += 1
        now.cost += spec.abandonment_cost
        return
    if queue.tail == spec.end:
        _close_gaps(state, k, spec.begin)
    state.line[queue.tail] = now.time
    queue.tail += 1
    _add_waiting(layout, state, k, 1)


@jit(refcount=False)
def _start(layout: CentreLayout, state: CentreState, p: int) -> None:
    pair, serving = layout.pairs[0, p], state.serving[p]
    wait = _leave_line(layout, state, pair.served, state.queues[pair.served].head)
    serving.started += 1
    serving.in_time += wait <= layout.day[0].within
    serving.hours_to_start += wait
    state.now[0].cost += pair.cost
    _add_busy(layout, state, p, 1)


@jit(refcount=False)
def _finish(layout: CentreLayout, state: CentreState, j: int, height: float) -> None:
    row, rate, pool = state.now[0].row, 0.0, layout.pools[0, j]
    p = np.int64(pool.begin)
    for earlier in range(np.int64(pool.begin), np.int64(pool.end) - 1):
        rate += state.serving[earlier].busy * layout.pairs[row, earlier].rate
        p += rate <= height
    _add_busy(layout, state, p, -1)


@jit(refcount=False, nogil=True)
def _hang_up(layout: CentreLayout, state: CentreState, k: int) -> None:
    queue, spec = state.queues[k], layout.classes[0, k]
    if queue.tail - queue.head > 4 * queue.waiting:
        _close_gaps(state, k, spec.begin)
    while True:
        place = queue.head + int(uniform(state.streams, EXTRA) * (queue.tail - queue.head))
        if state.line[place] != _GONE:
            break
    wait = _leave_line(layout, state, k, place)
    queue.hung_up += 1
    queue.hung_up_soon += wait <= layout.day[0].within
    queue.hours_to_hang_up += wait
    state.now[0].cost += spec.abandonment_cost


@jit(refcount=False)
def _leave_line(layout: CentreLayout, state: CentreState, k: Index, place: int) -> float:
    """Take out the customer at this place. Returns their wait."""
    queue, wait = state.queues[k], state.now[0].time - state.line[place]
    state.line[place] = _GONE
    _add_waiting(layout, state, k, -1)
    if queue.waiting:
        while state.line[queue.head] == _GONE:
            queue.head += 1
    else:
        queue.head = queue.tail = layout.classes[0, k].begin
        state.line[queue.head] = 0.0
    return float(wait)


@jit(refcount=False, nogil=True)
def _close_gaps(state: CentreState, k: int, begin: int) -> None:
    queue, tail = state.queues[k], begin
    for place in range(queue.head, queue.tail):
        state.line[tail] = state.line[place]
        tail += state.line[place] != _GONE
    queue.head, queue.tail = begin, tail


@jit(refcount=False)
def _add_waiting(layout: CentreLayout, state: CentreState, k: Index, change: int) -> None:
    now, queue = state.now[0], state.queues[k]
    pools = 0
    for j in range(len(state.teams)):
        pools += layout.skills[j, k] & (state.teams[j].free > 0)
    now.allowed += pools * ((queue.waiting + change > 0) - (queue.waiting > 0))
    queue.waiting += change
    now.waiting += change
    cost_rate = now.cost_rate + change * layout.classes[0, k].waiting_cost
    now.cost_rate = max(cost_rate, 0.0) * (now.waiting > 0)  # which sheds the rounding
    rate = queue.waiting * layout.classes[now.row, k].hang_up_rate
    _set_rate(layout, state, len(state.teams) + np.int64(k), rate)


@jit(refcount=False)
def _add_busy(layout: CentreLayout, state: CentreState, p: Index, change: int) -> None:
    j = np.int64(layout.pairs[0, p].pool)
    _count_hours(state, j)
    state.serving[p].busy += change
    state.teams[j].busy += change
    _count_free(layout, state, j)
    _set_rate(layout, state, j, _pool_rate(layout, state, j))


@jit(refcount=False)
def _count_free(layout: CentreLayout, state: CentreState, j: Index) -> None:
    team, classes = state.teams[j], 0
    for k in range(len(state.queues)):
        classes += layout.skills[j, k] & (state.queues[k].waiting > 0)
    state.now[0].allowed += classes * ((team.servers > team.busy) - (team.free > 0))
    team.free = max(team.servers - team.busy, 0)


@jit(refcount=False)
def _count_hours(state: CentreState, j: Index) -> None:
    team, time = state.teams[j], state.now[0].time
    team.busy_hours += team.busy * (time - team.since)
    team.duty_hours += max(team.busy, team.servers) * (time - team.since)
    team.since = time


@jit(refcount=False)
def _pool_rate(layout: CentreLayout, state: CentreState, j: Index) -> float:
    row, rate = state.now[0].row, 0.0
    for p in range(layout.pools[0, j].begin, layout.pools[0, j].end):
        rate += state.serving[p].busy * layout.pairs[row, p].rate
    return rate


@jit(refcount=False)
def _set_rate(layout: CentreLayout, state: CentreState, source: Index, rate: float) -> None:
    before = float(state.rates[source])
    state.rates[source] = rate
    if max(before, rate) > _ceiling(layout, state, source):
        _set_extra_clock(layout, state)


@jit(refcount=False)
def _set_extra_clock(layout: CentreLayout, state: CentreState) -> None:
    now, rate = state.now[0], 0.0
    for source in range(len(state.rates)):
        rate += max(state.rates[source] - _ceiling(layout, state, source), 0.0)
    now.extra_rate = rate
    now.next_extra = _next_time(state, EXTRA, rate)
