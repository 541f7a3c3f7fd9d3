"""A log of calls as arrays, and the merging of the legs of each call."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from servicegym.common.arrays import Bools, Floats, Ints
from servicegym.common.sheets.timeline import Kind, label

SECONDS_A_DAY = 86_400
LONGEST_GAP = 120
"""Seconds between rows of one id past which they are two calls, as exports use ids again."""
MOST_ANSWERS = 10
"""An id with more is no call's."""


@dataclass(frozen=True)
class CallLog:
    """Calls in order of arrival. Times are in seconds from the first day's midnight.

    Attributes:
        arrival: When each joined the queue.
        wall: The same by the clock on the wall, which may have been changed meanwhile.
        answer: When it was answered, or NaN if the caller hung up.
        end: When it ended or the caller hung up, or NaN if a hang-up has no time.
        agents: The number of whoever took it, or -1.
        queues: The number of its queue.
        servers: The head count in its row, or NaN.
        lines: Its row in the file.
        place: The file, for messages.
        origin: That midnight, in minutes as `Times` counts them.
        kind: What those minutes count from.
        resolution: The step to which the times were rounded.
        slack: By how much rounding may have put two times out of order.
        has_waits: If not, the log does not tell arrival from answer.
        strict: Whether what is doubtful in it is to be refused.
        legs: Each spell of an agent on a call, if some calls had several.
    """

    arrival: Floats
    wall: Floats
    answer: Floats
    end: Floats
    agents: Ints
    queues: Ints
    servers: Floats
    lines: Ints
    place: str
    origin: float
    kind: Kind
    resolution: float
    slack: float
    has_waits: bool
    strict: bool
    legs: "CallLog | None" = None

    def __len__(self) -> int:
        return len(self.arrival)

    @property
    def answered(self) -> Bools:
        return ~np.isnan(self.answer)

    @property
    def has_ends(self) -> bool:
        return bool((self.end > self.answer).any())

    @property
    def waits(self) -> Floats:
        """Until the answer or the hang-up."""
        return np.where(self.answered, self.answer, self.end) - self.arrival

    def part(self, chosen: slice | Bools | Ints) -> Self:
        """The log of only some calls."""
        arrays = {k: v[chosen] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def label(self, seconds: float) -> str:
        near = np.abs(self.arrival - seconds).argmin()
        return label(self.origin + (seconds + self.wall[near] - self.arrival[near]) / 60, self.kind)

    def error(self, index: int, message: str) -> ValueError:
        return ValueError(f"{self.place}, row {self.lines[index]}: {message}")


def merged(log: CallLog, ids: Ints) -> CallLog:
    """One call for the rows that share an id and follow each other closely.

    It arrives with its first leg, is answered with its first answer, and lasts for as long as any
    agent was on it. Legs that only rang add nothing, unless nobody answered.
    """
    order = np.lexsort((log.arrival, ids))
    log, ids = log.part(order), ids[order]
    last = np.fmax.reduce([log.arrival, log.answer, log.end])
    call = np.cumsum(log.arrival > _latest_before(last, ids) + LONGEST_GAP) - 1
    apart = np.bincount(call, log.answered)[call] > MOST_ANSWERS
    firsts = np.flatnonzero(apart | (np.diff(call, prepend=-1) > 0))
    if len(firsts) == len(log):
        return log
    call = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(log)))
    # The answered legs of each call come first, in the order of their answers.
    legs = log.part(np.lexsort((log.answer, call)))
    ends = np.where(legs.answered, np.fmax(legs.end, legs.answer), legs.arrival)
    added = np.maximum(legs.end - np.maximum(legs.answer, _latest_before(ends, call)), 0)
    calls = legs.part(firsts)
    served = np.add.reduceat(np.where(legs.answered, added, 0), firsts)
    return replace(
        calls,
        arrival=log.arrival[firsts],
        wall=log.wall[firsts],
        end=np.where(calls.answered, calls.answer + served, np.fmax.reduceat(log.end, firsts)),
        legs=legs.part(added > 0),
    )


def _latest_before(times: Floats, groups: Ints) -> Floats:
    """The latest of the earlier times in each one's group, or −inf. The groups are in order."""
    ranks = np.lexsort((times, groups))
    latest = np.roll(times[ranks[np.maximum.accumulate(ranks.argsort())]], 1)
    return np.where(np.diff(groups, prepend=-1) != 0, -np.inf, latest)
