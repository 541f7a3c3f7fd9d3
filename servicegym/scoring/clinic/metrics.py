"""The clinic's figures over many days, each with a confidence interval.

Days are independent and a day's customers are not, so every interval takes days as its sample.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from servicegym.common.arrays import Floats
from servicegym.common.jit import jit
from servicegym.systems.clinic.events import TOLERANCE, cost_so_far
from servicegym.systems.clinic.floor import Floor

LONG_WAITS = (15, 18, 20, 22, 25)
CONFIDENCE = 0.95

_COST, _CUSTOMERS, _STAY, _STAY_SQUARED, _TARDY, _LONGEST = range(6)
_VISITS, _WAIT, _RED_FACES, _OVERLAPPED, _BUSY, _STAFFED = range(6)


class Record(NamedTuple):
    """What is kept of one finished day."""

    totals: Floats  # (6,)
    stations: Floats  # (stations, 6)
    waits: Floats  # before every visit

    @classmethod
    def of(cls, floor: Floor) -> "Record":
        return cls(*_tally(floor))

    @property
    def reward(self) -> float:
        return -float(self.totals[_COST])


class Estimate(NamedTuple):
    value: float
    ci: float  # half the width of the confidence interval; NaN where there is none


@dataclass(frozen=True)
class Figures:
    """Times are minutes, and counts are for a day."""

    reward: Estimate
    overall: dict[str, Estimate]
    stations: dict[str, dict[str, Estimate]]


def flat(estimates: dict[str, Estimate]) -> dict[str, float]:
    """Each value under its name, and its interval's half-width under NAME_ci where it has one."""
    figures = {}
    for name, (value, ci) in estimates.items():
        figures[name] = value
        if not math.isnan(ci):
            figures[f"{name}_ci"] = ci
    return figures


def figures_of(records: Sequence[Record], names: Sequence[str]) -> Figures:
    totals = np.array([record.totals for record in records]).T
    stations = np.array([record.stations for record in records]).transpose(1, 2, 0)
    waits = np.concatenate([record.waits for record in records])
    visits, customers = stations[:, _VISITS].sum(axis=0), totals[_CUSTOMERS]
    days = np.ones(len(records))
    firsts = (visits.cumsum() - visits).astype(int)

    def longer_than(minutes: float) -> Floats:
        return np.add.reduceat(waits > minutes + TOLERANCE, firsts, dtype=float)

    stay = ratio(totals[_STAY], customers)
    squares = totals[_STAY_SQUARED] - 2 * stay.value * totals[_STAY] + stay.value**2 * customers
    variance = ratio(squares, customers)
    spread = math.sqrt(max(variance.value, 0))
    # Woodruff's interval: the quantiles at the ends of the interval for the share above it.
    top = float(np.quantile(waits, 0.99))
    doubt = ratio(longer_than(top), visits).ci
    low, high = np.quantile(waits, np.clip(0.99 + np.nan_to_num([-doubt, doubt]), 0, 1))
    overall = {
        "system_time": stay,
        "system_time_sd": Estimate(spread, variance.ci / (2 * spread or 1)),
        "tardy": ratio(totals[_TARDY], customers),
        "red_faces": ratio(stations[:, _RED_FACES].sum(axis=0), days),
        **{f"waits_over_{minutes}": ratio(longer_than(minutes), days) for minutes in LONG_WAITS},
        "wait": ratio(stations[:, _WAIT].sum(axis=0), visits),
        "wait_p99": Estimate(top, doubt if math.isnan(doubt) else float(high - low) / 2),
        "daily_longest_wait": ratio(totals[_LONGEST], days),
        "longest_wait": Estimate(float(totals[_LONGEST].max()), math.nan),
    }
    by_station = {
        name: {
            "utilisation": ratio(station[_BUSY], station[_STAFFED]),
            "wait": ratio(station[_WAIT], station[_VISITS]),
            "red_faces": ratio(station[_RED_FACES], days),
            "overlapped_wait": ratio(station[_OVERLAPPED], station[_VISITS]),
        }
        for name, station in zip(names, stations, strict=True)
    }
    return Figures(ratio(-totals[_COST], days), overall, by_station)


def ratio(amounts: Floats, per: Floats) -> Estimate:
    """The ratio of two daily figures' sums, with the delta method's interval. 0/0 is 0."""
    days, total = len(amounts), per.sum() or 1.0
    value = float(amounts.sum() / total)
    if days < 2:
        return Estimate(value, math.nan)
    stderr = (amounts - value * per).std(ddof=1) * math.sqrt(days) / total
    return Estimate(value, float(stdtrit(days - 1, (1 + CONFIDENCE) / 2) * stderr))


@jit
def _tally(floor: Floor) -> tuple[Floats, Floats, Floats]:
    day, count = floor.day[0], len(floor.stations)
    totals, stations = np.zeros(6), np.zeros((count, 6))
    waits, closes, visits = np.empty(day.customers * count), np.zeros(count), 0
    totals[_COST], totals[_CUSTOMERS], totals[_TARDY] = cost_so_far(floor), day.customers, day.tardy
    for i in range(day.customers):
        stay = floor.customers[i].since - floor.customers[i].arrival
        totals[_STAY] += stay
        totals[_STAY_SQUARED] += stay * stay
        for j in range(count):
            visit = floor.visits[i, j]
            if not math.isnan(visit.minutes):
                waits[visits] = visit.wait
                visits += 1
                totals[_LONGEST] = max(totals[_LONGEST], visit.wait)
                stations[j, _VISITS] += 1
                stations[j, _WAIT] += visit.wait
                stations[j, _RED_FACES] += visit.wait > day.red_limit + TOLERANCE
                stations[j, _BUSY] += visit.minutes
                closes[j] = max(closes[j], visit.start + visit.minutes)
    for j in range(count):
        stations[j, _OVERLAPPED] = floor.stations[j].overlapped
    for opening in floor.openings:
        stations[opening.station, _STAFFED] += max(closes[opening.station] - opening.minute, 0.0)
    return totals, stations, waits[:visits]
