import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import servicegym as sg
from servicegym.baselines.catalogue import baseline_names
from servicegym.common.errors import TooLargeError


def make(**parameters):
    return gym.make("servicegym/ClinicSmall-v0", **parameters)


def optimum_by_slots(customers, means, arrival_chance, patience, idling):
    """Value iteration on a model written afresh, in which one decision covers a whole slot.

    A customer is (stations left, station or None, wait); slots are 15 minutes.
    """
    stations = range(len(means))

    def decisions(present, turns):
        if not turns:
            yield present
            return
        j, *later = turns
        free = all(at != j for _, at, _ in present)
        ready = [
            i
            for i, (left, at, _) in enumerate(present)
            if free and at is None and j in left and (j == 0 or 0 not in left)
        ]
        if not any(not idling or present[i][2] > patience for i in ready):
            yield from decisions(present, later)
        for i in ready:
            yield from decisions((*present[:i], (present[i][0], j, 0), *present[i + 1 :]), later)

    def futures(present, to_come):
        branches = [
            [(1, (left, None, min(wait + 1, patience + 1)))]
            if at is None
            else [(15 / means[at], (left - {at}, None, 0)), (1 - 15 / means[at], (left, at, 0))]
            for left, at, wait in present
        ]
        if to_come:
            new = (frozenset(stations), None, 0)
            branches.append([(arrival_chance, new), (1 - arrival_chance, None)])
        for branch in itertools.product(*branches):
            after = [each for _, each in branch if each]
            state = tuple(each for each in after if each[0]), to_come - len(after) + len(present)
            yield math.prod(chance for chance, _ in branch), state

    start = (((frozenset(stations), None, 0),), customers - 1)
    options, unseen = {}, [start]
    while unseen:
        present, to_come = state = unseen.pop()
        if state not in options:
            remaining = [to_come + sum(j in left for left, _, _ in present) for j in stations]
            options[state] = []
            for after in decisions(
                present, sorted(stations, key=lambda j: -remaining[j] * means[j])
            ):
                faces = sum(at is None and wait == patience for _, at, wait in after)
                outcomes = list(futures(after, to_come))
                options[state].append(((len(after) / 4 + 3 * faces) / customers, outcomes))
                unseen += [target for _, target in outcomes]
    costs = dict.fromkeys(options, 0.0)
    for _ in range(60):
        for state, choices in reversed(options.items()):
            costs[state] = min(c + sum(p * costs[s] for p, s in to) for c, to in choices)
    return -costs[start]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("customers", "means", "patience", "idling"),
    [(2, (18, 30, 25), 0, True), (3, (16, 25, 25), 1, False), (3, (16, 30), 1, True)],
)
def test_the_optimum_is_that_of_a_separate_model(customers, means, patience, idling):
    env = make(
        customers=customers, mean_minutes=means, red_face_minutes=15 * patience, idling=idling
    )
    expected = optimum_by_slots(customers, means, 0.7, patience, idling)
    assert sg.solve(env).value == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_idling_beats_the_best_policy_without_it():
    env = make()
    with_idling, without = sg.solve(env), sg.solve(make(idling=False))
    assert with_idling.lower > without.upper + 0.05
    score = sg.evaluate(env, "best_without_idling")
    assert (score.method, score.value) == ("exact", pytest.approx(without.value))
    metrics = score.metrics
    assert score.value == pytest.approx(-metrics["system_time"] / 60 - 3 * metrics["red_faces"] / 4)
    assert metrics["system_time"] - metrics["total_wait"] == pytest.approx(18 + 30 + 25)


@pytest.mark.slow
def test_idling_gains_nothing_where_waits_are_not_red_faces():
    values = [sg.solve(make(customers=3, red_face_weight=0, idling=x)).value for x in (True, False)]
    assert values[0] == pytest.approx(values[1], rel=1e-3)


@pytest.mark.slow
@settings(max_examples=8)
@given(
    st.integers(2, 3),
    st.lists(st.sampled_from([15, 20, 45]), min_size=2, max_size=3),
    st.sampled_from([0.1, 0.7, 1]),
    st.sampled_from([0, 20, 30]),
    st.booleans(),
)
def test_no_heuristic_beats_the_optimum(customers, means, chance, red, idling):
    env = make(
        customers=customers,
        mean_minutes=means,
        arrival_chance=chance,
        red_face_minutes=red,
        idling=idling,
    )
    assert len(env.unwrapped.tables.states) <= env.unwrapped.system.size()
    for name in baseline_names(env.unwrapped):
        score = sg.evaluate(env, name)
        assert score.method == "exact"
        assert score.gap > -1e-9


@pytest.mark.parametrize(("rule", "called"), [("ls", 0), ("lcw", 1), ("serp", 2), ("lerp", 1)])
def test_each_rule_calls_its_own_customer(rule, called):
    rows = [(-1, 0, 0, 1, 1), (-1, 2, 0, 1, 1), (-1, 1, 0, 1, 0), (-1, 1, 1, 1, 1)]
    assert sg.baseline(make(), rule)(np.array([1, *np.ravel(rows)], np.float32)) == called


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(TooLargeError, match="use Clinic-v0"):
        make(customers=10**9)
    with pytest.raises(TooLargeError):
        sg.solve(make(customers=6))
    with pytest.raises(ValueError, match="from 1 to 100 times slot_minutes"):
        make(mean_minutes=[5, 30, 30])
