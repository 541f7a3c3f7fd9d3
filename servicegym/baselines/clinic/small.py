"""The rules that need no memory, at the small clinic, where they are tuned and scored exactly."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from servicegym.baselines.clinic.rule import check_limit
from servicegym.baselines.finite import DecisionRule, StatePolicy, as_probabilities, exact_value
from servicegym.baselines.policy import Baseline
from servicegym.common.arrays import Floats, Ints
from servicegym.common.errors import unknown
from servicegym.envs.clinic import ClinicSmallEnv
from servicegym.exact.limits.criterion import limits_of
from servicegym.exact.limits.optimum import InfeasibleError, constrained_optimum
from servicegym.exact.mdp.optimum import optimum
from servicegym.exact.mdp.policy_value import Criterion
from servicegym.systems.clinic.small import SmallClinic
from servicegym.systems.tables import Tables, tabulate

SCORINGS = ("ls", "lcw", "serp", "lerp")


class _Tuned(StatePolicy):
    """Tuned for a whole day's reward, and again if the criterion has limits."""

    def __init__(
        self, env: ClinicSmallEnv, build: "_Build", criterion: Criterion | None = None
    ) -> None:
        rule, parameters = build(env, criterion or Criterion())
        super().__init__(env, rule, **parameters)
        self._again = partial(_Tuned, env, build)

    def tuned_for(self, criterion: Criterion) -> StatePolicy:
        return self._again(criterion) if limits_of(criterion) else self


_Build = Callable[[ClinicSmallEnv, Criterion], tuple[DecisionRule, dict[str, object]]]


def _choose(
    clinic: SmallClinic, rule: str, kanban: bool, thresholds: Sequence[float], states: Ints
) -> Ints:
    """The highest score among those not stopped. A stop ends where the env forbids a pass."""
    room = clinic.room(states.T)
    remaining = room.needs.sum(axis=1)
    own = 0 if kanban else (remaining * room.is_at(room.asking)).sum(axis=0)
    excess = (room.needs * remaining[:, None]).max(axis=0) - own
    stopped = (excess >= np.array(thresholds)[room.asking]) & (room.wait < clinic.patience)
    free = room.candidates() & ~(stopped & clinic.idling)
    work = np.tensordot(clinic.mean_minutes, room.needs, 1).round(9)
    arrival = np.arange(clinic.customers)[:, None]
    score = {"ls": -arrival, "lcw": room.wait, "serp": -work, "lerp": work}[rule]
    score = np.where(free, score, -np.inf)
    called = np.where(score == score.max(axis=0), room.wait, -1).argmax(axis=0)
    return np.where(free.any(axis=0), called, clinic.customers)


def _never_idle(rule: str, env: ClinicSmallEnv) -> Baseline:
    return StatePolicy(
        env, partial(_choose, env.system, rule, False, [math.inf] * env.system.stations)
    )


def _overtaking(
    kanban: bool,
    env: ClinicSmallEnv,
    *,
    rule: str = "lcw",
    thresholds: Sequence[float | None] | None = None,
) -> Baseline:
    """A stop ends just before it would become a red face."""
    if rule not in SCORINGS:
        raise ValueError(unknown("rule", rule, SCORINGS))
    stations, given = env.system.stations, None
    if isinstance(thresholds, list | tuple) and len(thresholds) == stations:
        given = [check_limit("thresholds", threshold) for threshold in thresholds]
    elif thresholds is not None:
        raise ValueError(f"thresholds={thresholds!r}: must list {stations}, one a station")
    return _Tuned(env, partial(_with_stops, rule, kanban, given))


def _with_stops(
    rule: str, kanban: bool, given: list[float] | None, env: ClinicSmallEnv, criterion: Criterion
) -> tuple[DecisionRule, dict[str, object]]:
    own = (rule, kanban, criterion)
    levels = given or env.tables.derived(("thresholds", *own), partial(_tuned, env.system, *own))
    shown = [level if level < math.inf else None for level in levels]
    return partial(_choose, env.system, rule, kanban, levels), {"rule": rule, "thresholds": shown}


def _tuned(clinic: SmallClinic, rule: str, kanban: bool, criterion: Criterion) -> list[float]:
    """The best thresholds that changing one at a time finds."""
    tables = tabulate(clinic)

    def value(thresholds: list[float]) -> float:
        actions = _choose(clinic, rule, kanban, thresholds, tables.states)
        return exact_value(tables, actions, criterion)

    best, before = [math.inf] * clinic.stations, None
    highest = value(best)
    while best != before:
        before = best
        for j in range(clinic.stations):
            for threshold in (math.inf, *range(clinic.customers, 0, -1)):
                trial = [*best[:j], threshold, *best[j + 1 :]]
                if trial != best and (found := value(trial)) > highest + 1e-12:
                    best, highest = trial, found
    return best


def _best_without_idling(env: ClinicSmallEnv) -> Baseline:
    """The optimum of the same clinic with passing forbidden."""
    return _Tuned(env, _without_idling)


def _without_idling(
    env: ClinicSmallEnv, criterion: Criterion
) -> tuple[DecisionRule, dict[str, object]]:
    tables = tabulate(env.system.replace(idling=False))
    actions = tables.actions_of(optimum(tables, Criterion()).policy)
    table = as_probabilities(actions, tables.masks.shape[1])
    if limits_of(criterion):
        with suppress(InfeasibleError):
            table = np.asarray(constrained_optimum(tables, replace(criterion, horizon=None)).policy)
    return partial(_look_up, env.system, tables, table), {}


def _look_up(clinic: SmallClinic, tables: Tables, table: Floats, states: Ints) -> Floats:
    # A state that only idling reaches is missing; there the longest wait goes first.
    index = tables.index.find(states)
    fallback = _choose(clinic, "lcw", False, [math.inf] * clinic.stations, states)
    return np.where(index[:, None] < 0, as_probabilities(fallback, table.shape[1]), table[index])


BASELINES: dict[str, Callable[..., Baseline]] = {
    **{name: partial(_never_idle, name) for name in SCORINGS},
    "workload_overtaking": partial(_overtaking, False),
    "kanban_overtaking": partial(_overtaking, True),
    "best_without_idling": _best_without_idling,
}
