"""Choosing an idling rule's thresholds and `max_hold`, on days that no seed gives."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from servicegym.baselines.clinic.rule import Rule
from servicegym.common.arrays import Floats
from servicegym.systems.clinic.days import Demand
from servicegym.systems.clinic.description import Clinic
from servicegym.systems.clinic.events import cost_so_far
from servicegym.systems.clinic.floor import Day

DAYS = 384
"""A setting is accepted only after it has done better over this many days."""

MAX_VISITS = 15_000_000
"""The search stops once it has simulated this many visits, which takes a few seconds."""

_FIRST_DAYS = 12  # on which every setting is tried; doubled while it looks promising
_APART = 0xC11  # a spawn key, which the integer seed of a scored day never has
_SHARES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.55, 0.7)  # of the greatest difference in workload


class Setting(NamedTuple):
    thresholds: tuple[float, ...]  # infinite for none
    max_hold: float


def tuning_days(clinic: Clinic, count: int) -> list[Day]:
    return list(Demand.of(clinic).days(np.random.SeedSequence(0, spawn_key=[_APART]), count))


def tuned(
    clinic: Clinic, rule: str, idling: str, overtaking: bool, max_hold: float | None
) -> Setting:
    """The setting with the best mean reward that a search finds. `max_hold` is kept if given."""
    return _tuned(clinic.model_dump_json(), rule, idling, overtaking, max_hold)


@functools.lru_cache(maxsize=128)
def _tuned(described: str, rule: str, idling: str, overtaking: bool, hold: float | None) -> Setting:
    return _Search(Clinic.model_validate_json(described), rule, idling, overtaking, hold).run()


class _Search:
    """Change one number at a time, and race the change against the best so far on the same days."""

    def __init__(
        self, clinic: Clinic, rule: str, idling: str, overtaking: bool, max_hold: float | None
    ) -> None:
        self._clinic, self._kind = clinic, (rule, idling, overtaking)
        stations = clinic.stations.values()
        self._visits = clinic.arrivals.mean * max(sum(station.share for station in stations), 1)
        self._days = tuning_days(clinic, int(min(DAYS, MAX_VISITS / 20 / self._visits + 2)))
        fewest = min(len(station.opens) for station in stations) if idling == "normalised" else 1
        self._unit = 1 / fewest
        self._span = clinic.arrivals.most
        # Multiples of recheck_minutes, at which the env asks again.
        rechecks = clinic.red_face_minutes / clinic.recheck_minutes
        counts = sorted({max(math.floor(rechecks * sixths / 6), 1) for sixths in range(1, 7)})
        self._holds = [count * clinic.recheck_minutes for count in counts]
        if max_hold is not None:
            self._holds = [max_hold]
        self._best = Setting((math.inf,) * len(stations), self._holds[len(self._holds) // 2])
        self._spent = 0.0
        self._costs = self._play(self._best, self._days)
        self._tried = {self._best}

    def run(self) -> Setting:
        for coarse in (True, False, True, False, False):
            for setting in self._neighbours(coarse):
                if setting not in self._tried and self._spent < MAX_VISITS:
                    self._tried.add(setting)
                    self._race(setting)
        return self._best

    def _neighbours(self, coarse: bool) -> Iterator[Setting]:
        """Settings that differ in one number from whichever is best at the time."""
        for j in range(len(self._best.thresholds)):
            steps = [self._span * share for share in reversed(_SHARES)]
            if not coarse:
                nudge, own = max(self._span / 20, 1), self._best.thresholds[j] / self._unit
                steps = [own - nudge, own + nudge] if own < math.inf else []
            for threshold in [*(max(round(step), 1) * self._unit for step in steps), math.inf]:
                others = self._best.thresholds
                yield self._best._replace(thresholds=(*others[:j], threshold, *others[j + 1 :]))
        for hold in self._holds:
            yield self._best._replace(max_hold=hold)

    def _race(self, setting: Setting) -> None:
        costs = np.empty(0)
        while len(costs) < len(self._days):
            more = self._days[len(costs) : max(2 * len(costs), _FIRST_DAYS)]
            costs = np.concatenate([costs, self._play(setting, more)])
            gains = self._costs[: len(costs)] - costs
            # The lead asked for grows from half a standard error behind to a whole one ahead.
            lead = 1.5 * math.sqrt(len(costs) / len(self._days)) - 0.6
            if gains.mean() <= lead * gains.std() / math.sqrt(len(gains)):
                return
        self._best, self._costs = setting, costs

    def _play(self, setting: Setting, days: list[Day]) -> Floats:
        self._spent += self._visits * len(days)
        thresholds = dict(zip(self._clinic.names, setting.thresholds, strict=True))
        rule = Rule(self._clinic, *self._kind, thresholds, setting.max_hold)
        return np.array([cost_so_far(floor) for floor in rule.play(days)])
