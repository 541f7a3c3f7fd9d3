"""Whether a clinic's servers idled while customers waited, and whether it looks deliberate.

This follows sections 4.3 and 4.6 of Baron, Berman, Krass and Wang, "Strategic Idling and Dynamic
Scheduling in an Open-shop Service Network".
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import stdtr

from servicegym.common.arrays import Bools, Floats, Ints
from servicegym.planning.clinic.log import INSTANT, VisitLog
from servicegym.systems.clinic.description import Site

ROUTINE = 2.0
"""Minutes of overlapped waiting that cleaning a room or writing a report can explain."""

LONG_SHARE = 0.75
"""A wait is long from this share of the red-face limit: the paper's 15 of 20 minutes."""

SIGNIFICANCE = 0.01


@dataclass(frozen=True)
class IdlingTest:
    """One of the paper's t-tests: does a group of visits differ in its mean overlapped wait?

    Attributes:
        name: "at_problem_stations", "before_problem_stations" or "before_long_waits".
        expected: How the group's overlapped waits compare if idling is deliberate.
        visits: How many are in the group.
        mean: Their mean overlapped wait, in minutes.
        other_visits: How many it is compared with.
        other_mean: Theirs.
        p_value: Two-sided, by Welch's test. NaN where it cannot be made.
        supports: Whether the difference is as expected, and significant at 1%.
    """

    name: str
    expected: str
    visits: int
    mean: float
    other_visits: int
    other_mean: float
    p_value: float
    supports: bool


@dataclass(frozen=True)
class Audit:
    """What a log shows of idling, and of the order of visits.

    Attributes:
        overall: Figures of overlapped waiting: the last part of a wait, through which the station
            had a free server.
        stations: The same for each station.
        problem_stations: The third of the stations with the longest waits for a busy server.
        tests: The paper's three tests.
        order: For stations a and b, the share of the customers with both who visited a before b.
            For a and a, the share of its customers who returned.
        withheld: Whether nothing is said of idling, because the model cannot be trusted. The
            figures of overlapped waiting are then NaN, and there are no tests.
    """

    overall: dict[str, float]
    stations: dict[str, dict[str, float]]
    problem_stations: list[str]
    tests: list[IdlingTest]
    order: dict[str, dict[str, float]]
    withheld: bool = False

    def without_finding(self) -> "Audit":
        """This audit, with its finding of idling withheld."""

        def waits(figures: dict[str, float]) -> dict[str, float]:
            return {k: x if k in ("visits", "wait") else math.nan for k, x in figures.items()}

        stations = {name: waits(each) for name, each in self.stations.items()}
        return Audit(waits(self.overall), stations, [], [], self.order, withheld=True)

    @property
    def idling(self) -> bool | None:
        """Whether any overlapped wait was longer than routine work explains; None if withheld."""
        return None if self.withheld else self.overall["share_over_2"] > 0

    @property
    def deliberate(self) -> bool | None:
        """Whether there was idling, and two of the paper's three tests say that it was meant."""
        return self.idling and sum(test.supports for test in self.tests) >= 2

    @property
    def verdict(self) -> str:
        """The finding, in words."""
        if self.withheld:
            return "The model cannot tell whether servers idled."
        if not self.idling:
            return f"No idling: nobody waited for over {ROUTINE:g} minutes beside a free server."
        count = round(self.overall["share_over_2"] * self.overall["visits"])
        found = (
            f"Idling: before {count:,} of {self.overall['visits']:,} visits, the customer waited "
            f"for over {ROUTINE:g} minutes beside a free server."
        )
        tests = (
            f"Of the three tests, {sum(test.supports for test in self.tests)} came out as expected"
        )
        if self.deliberate:
            return f"{found} {tests}, which suggests that it is deliberate."
        return (
            f"{found} {tests}, too few to call it deliberate. It could also be a break or a late "
            "start that the clinic file lacks."
        )

    def summary(self) -> dict[str, Any]:
        """As under "audit" in the command's JSON."""
        return {"idling": self.idling, "deliberate": self.deliberate, **self.overall} | {
            key: value for key, value in asdict(self).items() if key != "overall"
        }


def audit_of(log: VisitLog, clinic: Site, overlapped: Floats) -> Audit:
    count, waits = len(log.names), log.waits
    visits = np.bincount(log.station, minlength=count)
    queueing = np.bincount(log.station, waits - overlapped, count) / np.maximum(visits, 1)
    worst = np.argsort(-queueing, kind="stable")[: max(round(np.count_nonzero(visits) / 3), 1)]
    problem = np.isin(log.station, worst := worst[queueing[worst] > INSTANT])

    # Whether the station's previous customer, that day, had waited long.
    own = log.day[log.customer] * count + log.station
    order, follows_long = np.lexsort((log.start, own)), np.zeros(len(own), bool)
    long = waits[order[:-1]] >= max(LONG_SHARE * clinic.red_face_minutes, INSTANT)
    follows_long[order[1:]] = long & (np.diff(own[order]) == 0)

    goes_on = np.append(np.diff(log.customer) == 0, False)
    before_problem, before_long = (goes_on & np.roll(each, -1) for each in (problem, follows_long))
    tests = [
        _test("at_problem_stations", "shorter", overlapped, problem, ~problem),
        _test("before_problem_stations", "longer", overlapped, before_problem, goes_on),
        _test("before_long_waits", "longer", overlapped, before_long, ~before_long),
    ]
    stations = {
        name: _figures(waits[log.station == j], overlapped[log.station == j])
        for j, name in enumerate(log.names)
    }
    ahead, both = order_counts(log)
    shares = np.where(both > 0, ahead / np.maximum(both, 1), np.nan).tolist()
    table = {
        a: dict(zip(log.names, row, strict=True)) for a, row in zip(log.names, shares, strict=True)
    }
    names = [log.names[j] for j in worst]
    return Audit(_figures(waits, overlapped), stations, names, tests, table)


def order_counts(log: VisitLog, *, returns: bool = True) -> tuple[Ints, Ints]:
    """For stations j and k: how many customers visited j before k, and how many visited both."""
    first, last = visit_numbers(log)
    made = first >= 0
    later = last if returns else first
    ahead = [(made[:, [j]] & (first[:, [j]] < later)).sum(axis=0) for j in range(len(log.names))]
    return np.array(ahead), np.array([made[own].sum(axis=0) for own in made.T])


def visit_numbers(log: VisitLog) -> tuple[Ints, Ints]:
    """Each customer's first visit to each station, and their last; or -1."""
    last = np.full((len(log.arrival), len(log.names)), -1)
    np.maximum.at(last, (log.customer, log.station), np.arange(len(log.station)))
    first = last.copy()
    np.minimum.at(first, (log.customer, log.station), np.arange(len(log.station)))
    return first, last


def _figures(waits: Floats, overlapped: Floats) -> dict[str, float]:
    visits = max(len(waits), 1)
    return {
        "visits": len(waits),
        "wait": float(waits.sum() / visits),
        "overlapped_wait": float(overlapped.sum() / visits),
        "overlapped_minutes": float(overlapped.sum()),
        "share_overlapped": int((overlapped > INSTANT).sum()) / visits,
        "share_over_2": int((overlapped > ROUTINE + INSTANT).sum()) / visits,
        "share_over_5": int((overlapped > 5 + INSTANT).sum()) / visits,
    }


def _test(name: str, expected: str, overlapped: Floats, group: Bools, others: Bools) -> IdlingTest:
    samples = overlapped[group], overlapped[others & ~group]
    sizes = np.array([len(each) for each in samples])
    mean, other = (float(each.mean()) if len(each) else math.nan for each in samples)
    p_value = math.nan
    if sizes.min() >= 2 and (errors := np.array([x.var(ddof=1) for x in samples]) / sizes).any():
        freedom = errors.sum() ** 2 / (errors**2 / (sizes - 1)).sum()
        p_value = float(2 * stdtr(freedom, -abs(mean - other) / math.sqrt(errors.sum())))
    supports = p_value < SIGNIFICANCE and (mean > other) == (expected == "longer")
    return IdlingTest(name, expected, int(sizes[0]), mean, int(sizes[1]), other, p_value, supports)
