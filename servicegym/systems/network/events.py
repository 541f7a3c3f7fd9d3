"""A network's dynamics: who serves which job, and one tick of the uniformised chain.

Each tick takes exactly one random draw, which names a point on the line of clocks. A server's
job is finished if the point lies within its rate of the start of that server's stretch. So for a
given seed every class meets the same arrivals and the same chances of service under any policy.
"""

from typing import Any

import numpy as np

from servicegym.common.arrays import Array, Index, Ints
from servicegym.common.jit import jit
from servicegym.common.streams import bits
from servicegym.systems.network.layout import NONE, Layout, State


@jit(inline=True)
def state_at(states: State, i: Index) -> State:
    """One of a batch of states, as a view."""
    return State(states.queues[i], states.posts[i], states.speeds[i], states.totals[i])


@jit(refcount=False)
def restart(layout: Layout, state: State, streams: Array, i: int) -> None:
    """Empty the network, and draw whether each first time is long or short."""
    for k in range(len(layout.classes)):
        own, queue = layout.classes[k], state.queues[k]
        queue.jobs = queue.moment = 0
        queue.arrival_speed = _speed(own, bits(streams, i))
        for place in range(own.first_place, own.end_place):
            state.speeds[place] = _speed(own, bits(streams, i))
    for post in state.posts:
        post.rings = post.busy = 0
    totals = state.totals[0]
    totals.ticks = totals.admitted = totals.departed = totals.lost = 0


@jit(refcount=False)
def assign(layout: Layout, state: State, first: Index, last: Index) -> None:
    """Give each server from `first` to `last`, in turn, a job of the class that it chose.

    One whose choice has no job left takes its first class that has one.
    """
    skills, queues = layout.skills, state.queues
    for s in range(first, last + 1):
        server, post = layout.servers[s], state.posts[s]
        skill = server.first_skill + post.choice
        if skill < server.end_skill and not _has_job(queues[skills[skill].job_class]):
            skill = np.int64(server.first_skill)
            while skill < server.end_skill and not _has_job(queues[skills[skill].job_class]):
                skill += 1
        post.skill = NONE
        if skill < server.end_skill:
            queue = queues[skills[skill].job_class]
            post.skill, post.place = skill, queue.taken
            queue.taken += 1
    for s in range(first, last + 1):
        if state.posts[s].skill != NONE:
            queues[skills[state.posts[s].skill].job_class].taken = 0


@jit(refcount=False)
def ring(layout: Layout, draw: np.uint64) -> tuple[Index, float]:
    """The clock that a draw makes ring, and how far into its stretch the draw falls."""
    clocks = layout.clocks
    share = float(np.int64(draw >> np.uint64(11))) * 2.0**-53
    point = share * clocks[len(clocks) - 1].end
    c = np.uint64(layout.guide[np.uint64(np.int64(share * len(layout.guide)))])
    while point >= clocks[c].end and c < np.uint64(len(clocks) - 1):
        c += np.uint64(1)
    return c, point - clocks[c].start


@jit(refcount=False)
def happen(layout: Layout, state: State, c: Index, offset: float, draw: np.uint64) -> None:
    """The tick in which clock `c` rings. It reads the choices of that server and its rivals."""
    clock, totals = layout.clocks[c], state.totals[0]
    totals.ticks += 1
    if clock.server == NONE:
        queue = state.queues[clock.job_class]
        if offset < clock.rate * queue.arrival_speed:
            queue.arrival_speed = _speed(layout.classes[clock.job_class], draw)
            totals.admitted += join(layout, state, clock.job_class)
        return
    s = np.uint32(clock.server)
    assign(layout, state, layout.servers[s].first_rival, s)
    post = state.posts[s]
    post.rings += 1
    if post.skill == NONE:
        return
    post.busy += 1
    skill = layout.skills[np.uint64(post.skill)]
    own = layout.classes[skill.job_class]
    place = np.uint32(own.first_place + post.place)
    rate = skill.rate * state.speeds[place]
    if offset >= rate:
        return
    for behind in range(place + 1, own.end_place):
        state.speeds[behind - 1] = state.speeds[behind]
    state.speeds[np.uint32(own.end_place - 1)] = _speed(own, draw)
    leave(state, skill.job_class)
    for r in range(own.first_route, own.end_route):
        if offset < rate * layout.routes[r].cumulative:
            join(layout, state, layout.routes[r].target)
            return
    totals.departed += 1


@jit(refcount=False)
def pass_tick(state: State, s: Index, busy: bool) -> None:
    """What `happen` comes to in a tick of server s that is known to finish no job."""
    state.totals[0].ticks += 1
    state.posts[s].rings += 1
    state.posts[s].busy += busy


@jit(refcount=False)
def join(layout: Layout, state: State, k: Index) -> bool:
    """Add a job to class k, unless it is full. Returns whether there was room."""
    queue, totals = state.queues[k], state.totals[0]
    if queue.jobs >= layout.classes[k].cap:
        totals.lost += 1
        return False
    queue.jobs += 1
    queue.moment += totals.ticks
    return True


@jit(refcount=False)
def leave(state: State, k: Index) -> None:
    state.queues[k].jobs -= 1
    state.queues[k].moment -= state.totals[0].ticks


@jit(refcount=False)
def tick(layout: Layout, state: State, choices: Ints, streams: Array, i: int) -> float:
    """One step under a valid choice for each server. Returns its reward."""
    cost = 0.0
    for k in range(len(layout.classes)):
        cost += layout.classes[k].cost * state.queues[k].jobs
    for s in range(len(layout.servers)):
        state.posts[s].choice = choices[s]
    draw = bits(streams, i)
    c, offset = ring(layout, draw)
    happen(layout, state, c, offset, draw)
    return (0.0 - cost) / layout.clocks[len(layout.clocks) - 1].end


@jit(refcount=False)
def allow(layout: Layout, jobs: Array, mask: Array) -> None:
    """Write the servers' masks end to end. Empty classes are forbidden, unless all are empty."""
    at = 0
    for server in layout.servers:
        first, some = at, False
        for skill in range(server.first_skill, server.end_skill):
            waiting = jobs[layout.skills[skill].job_class] > 0
            mask[at] = waiting
            some |= waiting
            at += 1
        if not some:
            for choice in range(first, at):
                mask[choice] = True
        if server.idles:
            mask[at] = True
            at += 1


@jit
def masks_of(layout: Layout, jobs: Array) -> Array:
    """`allow` for a batch of job counts, (n, classes)."""
    width = len(layout.skills) + len(layout.servers) * np.int64(layout.servers[0].idles)
    masks = np.empty((len(jobs), width), np.bool_)
    for row in range(len(jobs)):
        allow(layout, jobs[row], masks[row])
    return masks


@jit(refcount=False)
def fill(state: State, jobs: Array) -> None:
    """Set the jobs of each class."""
    for k in range(len(state.queues)):
        queue = state.queues[k]
        queue.moment += (np.int64(jobs[k]) - queue.jobs) * state.totals[0].ticks
        queue.jobs = np.int64(jobs[k])


@jit(inline=True)
def _has_job(queue: Any) -> bool:
    return queue.jobs > queue.taken


@jit(inline=True)
def _speed(own: Any, draw: np.uint64) -> float:
    """The speed of a new time, from a bit of the draw that `ring` does not use."""
    return own.fast if draw & np.uint64(1) else own.slow
