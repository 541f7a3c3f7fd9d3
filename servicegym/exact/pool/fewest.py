"""Head counts with which every interval of an opening passes a check, and none can be lowered.

One pass gives each interval in turn the fewest that will do. Then head counts are lowered one at a
time for as long as every interval still passes. That is a local minimum: one more server in one
interval may let several go in others.
"""

from collections.abc import Callable, Sequence

from servicegym.common.progress import counted, working
from servicegym.exact.pool.opening import Check, Opening
from servicegym.exact.pool.transient import Handover, Interval, TransientPool
from servicegym.exact.staffing import fewest


def fewest_near(enough: Callable[[int], bool], least: int, guess: int) -> int:
    """Search outwards from a guess, since far too few servers make a long queue, slow to solve."""
    guess, step = max(guess, least), 1
    if not enough(guess):
        return fewest(enough, guess + 1)
    while guess - step >= least and enough(guess - step):
        guess, step = guess - step, 2 * step
    low = max(guess - step + 1, least)
    return fewest(lambda count: count >= guess or enough(count), low)


def fewest_servers(guess: Opening, check: Check) -> list[int]:
    """The head counts. Those of `guess` set only where the search begins."""
    opening = Opening(guess.pool, _in_turn(guess, check), periodic=guess.periodic)
    # Only a cycle can fail here, since its first interval inherits another queue than was assumed.
    while failing := opening.solve(check):
        for n in failing:
            interval = opening.intervals[n]
            opening.intervals[n] = interval._replace(servers=interval.servers + 1)
    _lower(opening, check)
    return [each.servers for each in opening.intervals]


def _in_turn(guess: Opening, check: Check) -> list[Interval]:
    pool, chosen = guess.pool, list[Interval]()
    states = [pool.empty]
    for interval in guess.intervals if guess.periodic else ():
        states[0] = pool.passage(states[0], interval).end
    excess = 0
    for n, interval in enumerate(counted("choosing", guess.intervals, "intervals")):
        first = max(n - pool.reach, 0)
        ahead = [interval, *guess.later(n)]

        def enough(
            count: int, first: int = first, n: int = n, ahead: list[Interval] = ahead
        ) -> bool:
            # Until their turn, the next intervals are taken to differ from the guess by as much.
            more = count - ahead[0].servers
            trial = [each._replace(servers=max(each.servers + more, 0)) for each in ahead]
            return _all_pass(pool, states[first], [*chosen[first:n], *trial], check)

        count = fewest_near(enough, 0, interval.servers + excess)
        chosen.append(interval._replace(servers=count))
        states.append(pool.passage(states[-1], chosen[-1]).end)
        excess = count - interval.servers
    return chosen


def _all_pass(
    pool: TransientPool, state: Handover, intervals: Sequence[Interval], check: Check
) -> bool:
    """Whether those intervals pass that have all within their reach after them."""
    passages = []
    for interval in intervals[: len(intervals) - pool.reach]:
        passages.append(pool.passage(state, interval))
        state = passages[-1].end
    return all(
        check(passage, pool.service_level(passage, intervals[n + 1 : n + 1 + pool.reach]))
        for n, passage in reversed(list(enumerate(passages)))
    )


def _lower(opening: Opening, check: Check) -> None:
    """Sweep until nothing is lowered. A change can make room for one that was refused."""
    size, lowered = len(opening.intervals), True
    with working("lowering", size, "intervals") as task:
        while lowered:
            lowered = False
            for n in range(size):
                servers, task.done = opening.intervals[n].servers, n
                lowered |= bool(servers and opening.change(n, servers - 1, check))
