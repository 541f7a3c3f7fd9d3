"""Logs of calls from a simulation that shares no code with the fit.

Each call has an amount of work, which is done at the pool's speed of the moment.
"""

import datetime
import heapq
import math
import random
from collections import deque

MONDAY = datetime.datetime(2026, 4, 6)


def simulate(
    count,
    arrival_rate=240,
    servers=13,
    unit=180,
    patience=120,
    rates=(1, 1, 1, 1),
    recovery=1,
    sigma=None,
    peak=0,
    hours=(0, 24),
    longer_at_peak=0,
    seed=0,
    wrap=0,
    burst=1,
    newest_first=False,
):
    """Rows of [arrival, answer, end, agent] in seconds. `servers` may be a count for each hour.

    `rates` are normal, rushed, overworked and recovering. With `sigma` the work is lognormal.
    The last `wrap` seconds of each call are off the log. Calls come `burst` at a time.
    """
    draw = random.Random(seed)
    by_hour = servers if isinstance(servers, list) else [servers] * 24

    def wave(time):
        return -math.cos(2 * math.pi * time / 86400)

    def next_arrival(time):
        if len(rows) % burst:
            return time + draw.random()
        while True:
            time += draw.expovariate(arrival_rate / burst * (1 + peak) / 3600)
            is_open = hours[0] <= time % 86400 / 3600 < hours[1]
            if is_open and draw.random() * (1 + peak) < 1 + peak * wave(time):
                return time

    rows, queue, serving, deadlines, free = [], deque(), [], [], list(range(max(by_hour)))
    now = done = 0.0
    arrives, tired, waiting = next_arrival(0), False, 0
    while len(rows) < count or serving or waiting:
        staff = by_hour[int(now // 3600) % 24]
        load = len(serving) + waiting
        speed = rates[(2 if tired else 1) if load >= staff else (3 if tired else 0)] / unit
        rests = tired and load < staff and recovery
        time, event = min(
            (arrives if len(rows) < count else math.inf, "arrival"),
            (now + (serving[0][0] - done) / speed if serving else math.inf, "end"),
            (deadlines[0][0] if deadlines else math.inf, "deadline"),
            (
                now + draw.expovariate((staff - load) * recovery / unit) if rests else math.inf,
                "rest",
            ),
            (now // 3600 * 3600 + 3600, "hour"),
        )
        now, done = time, done + (time - now) * speed
        if event == "arrival":
            queue.append(len(rows))
            if patience:
                heapq.heappush(deadlines, (now + draw.expovariate(1 / patience), len(rows)))
            rows.append([now, None, None, None])
            arrives, waiting = next_arrival(now), waiting + 1
        elif event == "end":
            row = rows[heapq.heappop(serving)[1]]
            row[2], tired = now - wrap, tired or load > staff
            free.append(row[3])
        elif event == "deadline":
            row = rows[heapq.heappop(deadlines)[1]]
            if row[1] is None:
                row[2], waiting = now, waiting - 1
        elif event == "rest":
            tired = False
        staff = by_hour[int(now // 3600) % 24]
        while waiting and len(serving) < staff:
            if rows[call := queue.pop() if newest_first else queue.popleft()][2] is None:
                agent = next(each for each in free if each < staff)
                free.remove(agent)
                work = draw.lognormvariate(-(sigma**2) / 2, sigma) if sigma else draw.expovariate(1)
                work *= 1 + longer_at_peak * wave(now)
                heapq.heappush(serving, (done + work + wrap / unit, call))
                rows[call][1], rows[call][3], waiting = now, agent, waiting - 1
    return rows


def two_teams(count, seed=0):
    """One log of two queues that share no agents, of which one is short of them."""
    busy = simulate(count // 2, arrival_rate=120, servers=5, seed=seed)
    quiet = simulate(count // 2, arrival_rate=120, servers=12, seed=seed + 1)
    return busy + [[*row[:3], None if row[3] is None else row[3] + 100] for row in quiet]


def stamp(seconds, form="%Y-%m-%d %H:%M:%S"):
    return (
        "" if seconds is None else f"{MONDAY + datetime.timedelta(seconds=round(seconds)):{form}}"
    )


def write_log(path, rows):
    """With times rounded to the second."""
    lines = [
        f"{stamp(arrival)},{stamp(answer)},{stamp(end)},{'' if agent is None else f'A{agent}'}\n"
        for arrival, answer, end, agent in rows
    ]
    path.write_text("arrival,answer,end,agent\n" + "".join(lines))
    return path
