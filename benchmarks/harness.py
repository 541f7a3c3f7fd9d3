"""Timing our work beside a peer's, in one run."""

import gc
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

Work = Callable[[], float]
"""Does some work, and returns how many units of it (steps, days, solves) that was."""


@dataclass(frozen=True)
class Row:
    """One comparison.

    `prepare` sets up outside the timing, checks that both sides give the same answer where they
    can, and returns (ours, the peer's). Each should take 0.05 to 1 second. A peer that is not
    installed raises ImportError there, and the row is skipped. `target` is the least ratio of our
    speed to the peer's that we aim for.
    """

    work: str
    peer: str
    target: float
    prepare: Callable[[], tuple[Work, Work]]
    rounds: int = 7


@dataclass(frozen=True)
class Measurement:
    ours: float  # seconds for one unit, the median over rounds
    theirs: float
    ratios: list[float]  # one for each round

    @property
    def ratio(self) -> float:
        return statistics.median(self.ratios)


def seconds_per_unit(work: Work) -> float:
    """Processor time, which other programs on the machine disturb less than they do the clock."""
    gc.collect()
    began = time.process_time()
    units = work()
    return (time.process_time() - began) / units


def measure(row: Row) -> Measurement:
    """Alternate between the two sides, after one round that warms both up."""
    ours, theirs = row.prepare()
    _, *rounds = [(seconds_per_unit(ours), seconds_per_unit(theirs)) for _ in range(row.rounds + 1)]
    our_times, their_times = zip(*rounds, strict=True)
    ratios = [their_time / our_time for our_time, their_time in rounds]
    return Measurement(statistics.median(our_times), statistics.median(their_times), ratios)
