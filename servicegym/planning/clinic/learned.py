"""A policy that is trained on the user's own clinic, and what it weighs most, in words."""

from typing import NamedTuple

import numpy as np

from servicegym.agents.training import train
from servicegym.baselines.learned.clinic import (
    FEATURES,
    LinearScore,
    ScoreWeights,
    choose,
    describe,
    forecast,
    look,
    scales,
    scratch_for,
)
from servicegym.common.arrays import Array, Floats
from servicegym.common.jit import jit
from servicegym.common.progress import working
from servicegym.common.text import quoted
from servicegym.envs.clinic import ClinicEnv
from servicegym.systems.clinic.events import answer, begin, holds
from servicegym.systems.clinic.floor import NONE, Floor, new_floor

_WIDTH = len(FEATURES)
_WATCHED = 50_000  # candidates, on which the explanation rests
_MOST_DAYS = 2_000
_NAMED = 3  # considerations
_NEGLIGIBLE = 0.01


class _Consideration(NamedTuple):
    """Some features, and whom the policy favours if its score rises or falls with the first."""

    features: tuple[str, ...]
    rising: str
    falling: str


_CONSIDERATIONS = (
    _Consideration(
        ("wait", "wait_past_60%", "wait_past_75%", "wait_past_90%", "red"),
        "have been waiting longest",
        "have only just begun to wait",
    ),
    _Consideration(
        ("red_if_passed",),
        "would get a red face before another station could take them",
        "another station could take before they get a red face",
    ),
    _Consideration(("total_wait",), "have waited most today", "have waited least today"),
    _Consideration(("time_in_clinic",), "arrived earliest", "arrived latest"),
    _Consideration(("lateness",), "are set to stay past the target", "can still leave on time"),
    _Consideration(("work_left",), "have the most service left", "have the least service left"),
    _Consideration(("last_visit",), "need only this visit", "have other visits to come"),
    _Consideration(
        ("next_backlog", "next_backlog_past_half", "next_delay"),
        "would face a long wait after this visit",
        "could go on from this visit without a long wait",
    ),
    _Consideration(
        ("next_stations",), "have many stations to go to next", "have few stations to go to next"
    ),
    _Consideration(
        ("free_elsewhere",), "other free stations could also take", "no other free station can take"
    ),
    _Consideration(
        ("backlog_elsewhere",),
        "would wait long for any other station",
        "another station could take soon",
    ),
    _Consideration(
        ("feeds_idle",),
        "could go on to a much-needed station that would otherwise stand idle",
        "are not needed to keep another station busy",
    ),
    _Consideration(
        ("longest_delay",),
        "still need a station with a long queue",
        "need no station with a long queue",
    ),
    _Consideration(
        ("busier_station",),
        "still need a station with more work ahead than this one",
        "need no station with more work ahead than this one",
    ),
)


class ExplainedScore(LinearScore):
    """A learned score, with sentences about what it does."""

    explanation: list[str]


def learned_policy(env: ClinicEnv, seed: int, steps: int | None) -> ExplainedScore:
    """Train on simulated days, which are not those on which the policies are compared."""
    with working("learning") as task:

        def advance(done: int, total: int) -> None:
            task.done, task.total = done, total

        agent = train(env, "policy_search", steps, seed, progress=advance)
    assert isinstance(agent.compiled, LinearScore)
    policy = ExplainedScore(agent.compiled.arrays)
    policy.parameters, policy.explanation = {"steps": agent.steps}, explain(policy, env, seed)
    return policy


def explain(policy: LinearScore, env: ClinicEnv, seed: int) -> list[str]:
    """What moves the score most, where servers are kept free, and the longest that they are.

    A consideration counts by the spread of its part of the score, over the candidates that each
    station meets on simulated days.
    """
    names = env.system.names
    stations, features, needs, calls = _watched(policy, env, seed)

    def centred(values: Floats) -> Floats:
        counts = np.maximum(np.bincount(stations, minlength=len(names)), 1)
        return np.asarray(values - (np.bincount(stations, values, len(names)) / counts)[stations])

    parts, spreads = features * policy.score.own[stations], {}
    for each in _CONSIDERATIONS:
        columns = [FEATURES.index(name) for name in each.features]
        part = centred(parts[:, columns].sum(axis=1))
        words = each.rising if part @ features[:, columns[0]] > 0 else each.falling
        spreads[words] = float(np.linalg.norm(part))
    for name, weight, needed in zip(names, policy.score.needs, needs.T, strict=True):
        words = f"{'still need' if weight > 0 else 'no longer need'} {quoted(name)}"
        spreads[words] = float(np.linalg.norm(centred(weight * needed)))
    total = sum(spreads.values())
    most = sorted(spreads, key=spreads.__getitem__, reverse=True)[:_NAMED]
    favoured = [
        f"{words} ({spreads[words] / total:.0%})"
        for words in most
        if spreads[words] > _NEGLIGIBLE * total + 1e-6
    ]
    sentences = [
        f"By their share in its scores, it most favours customers who {'; who '.join(favoured)}."
        if favoured
        else "Its scores hardly differ between customers."
    ]
    passes, asked = calls[:, 0], calls.sum(axis=1)
    if passes.sum() > _NEGLIGIBLE * asked.sum():
        sentences.append(
            f"In {passes.sum() / asked.sum():.0%} of its decisions a free server calls nobody, "
            f"most often at {quoted(names[passes.argmax()])}."
        )
    else:
        sentences.append("A free server nearly always calls someone.")
    overdue = f"{policy.score.overdue:.3g} minutes"
    return [*sentences, f"Whoever has waited {overdue} is called first, whatever the scores."]


def _watched(policy: LinearScore, env: ClinicEnv, seed: int) -> tuple[Array, ...]:
    """Each candidate's station, features and needs; and each station's passes and calls."""
    floor, count = new_floor(env.system, env.layout.places), env.layout.stations
    rows, calls, filled = np.zeros((_WATCHED, 1 + _WIDTH + count)), np.zeros((count, 2)), 0
    for day in env.demand.days(seed, _MOST_DAYS):
        begin(floor, *day.fitting(floor))
        filled += _watch(floor, policy.score, *scratch_for(floor), rows[filled:], calls)
        if filled == len(rows):
            break
    stations, features, needs = np.split(rows[:filled], [1, 1 + _WIDTH], axis=1)
    return stations[:, 0].astype(int), features, needs, calls


@jit
def _watch(
    floor: Floor, score: ScoreWeights, head: Array, features: Floats, rows: Floats, calls: Floats
) -> int:
    """Play out the day, and fill a row for each candidate while there is room."""
    day, filled = floor.day[0], 0
    red, stay = scales(floor)
    while day.asking != NONE:
        look(floor, head)
        forecast(floor, head, features)
        for i in floor.line[: day.waiting]:
            if holds(floor.customers[i].eligible, day.asking) and filled < len(rows):
                describe(floor, head, i, red, stay, features)
                rows[filled, 0] = day.asking
                for f in range(_WIDTH):
                    rows[filled, 1 + f] = features[f]
                for j in range(len(floor.stations)):
                    rows[filled, 1 + _WIDTH + j] = holds(floor.customers[i].needs, j)
                filled += 1
        called = choose(floor, score, head, features)
        calls[day.asking, int(called != NONE)] += 1
        answer(floor, called, np.inf)
    return filled
