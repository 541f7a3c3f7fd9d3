"""The search for a head count, and for those of an opening.

There, one pass gives each interval in turn the fewest that will do. Then head counts are lowered
one at a time while every interval still passes. That is a local minimum: one more server in one
interval may let several go in others.
"""

import bisect
import functools
from collections.abc import Callable, Sequence

from servicegym.common.errors import TooLargeError
from servicegym.common.progress import counted, working
from servicegym.exact.pool.opening import Check, Opening
from servicegym.exact.pool.steady import MAX_SERVERS
from servicegym.exact.pool.transient import Handover, Interval, TransientPool

WARM_UP = 32
"""The last intervals of a cycle that are staffed first, for the queue that they leave."""


def fewest(enough: Callable[[int], bool], least: int, scanned: int = 0) -> int:
    """The first count from `least` that is enough: one by one for `scanned`, then by bisection."""
    low = high = least
    while not enough(high):
        if high >= MAX_SERVERS:
            raise TooLargeError(
                f"the target needs more than the limit of {MAX_SERVERS:,} servers; split the pool"
            )
        low, high = high + 1, min(high + max(1, high - least - scanned), MAX_SERVERS)
    return low + bisect.bisect_left(range(low, high), True, key=enough)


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
    while opening.solve(check):
        opening.intervals = (
            _in_turn(opening, check, raising=True)
            if opening.stable
            else [each._replace(servers=each.servers + 1) for each in opening.intervals]
        )
    _lower(opening, check)
    return [each.servers for each in opening.intervals]


def _in_turn(guess: Opening, check: Check, *, raising: bool = False) -> list[Interval]:
    """`raising` starts from the periodic solution of `guess`, and lowers none of its counts."""
    pool, size = guess.pool, len(guess.intervals)
    chosen, states, excess = list[Interval](), [guess.passage(-1).end if raising else pool.empty], 0
    warm_up = min(WARM_UP, size) if guess.periodic and not raising else 0

    def enough(ahead: list[Interval], count: int) -> bool:
        # Until their turn, the next intervals are taken to differ from the guess by as much.
        more, first = count - ahead[0].servers, max(len(chosen) - pool.reach, 0)
        trial = [each._replace(servers=max(each.servers + more, 0)) for each in ahead]
        return _all_pass(pool, states[first], [*chosen[first:], *trial], check)

    for n in counted("choosing", range(-warm_up, size), "intervals"):
        interval = guess.intervals[n]
        ahead = [interval, *guess.later(n)]
        least = interval.servers if raising else 0
        count = fewest_near(functools.partial(enough, ahead), least, interval.servers + excess)
        chosen.append(interval._replace(servers=count))
        states.append(pool.passage(states[-1], chosen[-1]).end)
        excess = count - interval.servers
    return chosen[-size:]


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
