"""The heuristics of the release, learning and pool envs, and their tuning."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import servicegym as sg
from tests.reference import reference

DEFAULTS = reference("release")["computed_defaults"]


def make(name, **parameters):
    return gym.make(f"servicegym/{name}-v0", **parameters)


def value(env, name, **parameters):
    return sg.evaluate(env, sg.baseline(env, name, **parameters)).value


@pytest.mark.slow
def test_reference_thresholds():
    table = sg.compare("DiscretionaryRelease")
    assert table.parameters["single_threshold"] == {"periods": 6}
    assert table.parameters["double_threshold"] == {"jobs": 1, "short": 4, "long": 20}
    single, double = (figure for name, figure in DEFAULTS.items() if "threshold" in name)
    assert table["single_threshold"].value == pytest.approx(single, rel=1e-8)
    assert table["double_threshold"].value == pytest.approx(double, rel=1e-8)


@pytest.mark.slow
@settings(max_examples=4)
@example(0.5, 0.5, 1.0)
@given(st.floats(0.1, 0.9), st.floats(0.5, 1.2), st.floats(0.2, 8))
def test_tuned_thresholds_are_the_best_of_their_family(arrival_rate, value_rate, holding_cost):
    env = make(
        "DiscretionaryRelease",
        arrival_rate=arrival_rate,
        value_rate=value_rate,
        holding_cost=holding_cost,
        capacity=6,
        dt=1,
    )
    every = {
        (jobs, short, long): value(env, "double_threshold", jobs=jobs, short=short, long=long)
        for jobs in range(1, 7)
        for short, long in itertools.combinations_with_replacement(range(1, 11), 2)
    }
    assert value(env, "double_threshold") >= max(every.values()) - 1e-8
    best_single = max(found for (_, short, long), found in every.items() if short == long)
    assert value(env, "single_threshold") == pytest.approx(best_single)


@pytest.mark.slow
def test_tuned_hysteresis_is_the_best_of_its_family():
    env = make(
        "OverworkPool", arrival_rate=3, min_servers=2, max_servers=8, capacity=15, max_overwork=2
    )
    grid = itertools.product(range(-4, 14), range(-9, 0))
    best = max(value(env, "hysteresis", call_in=up, send_home=down) for up, down in grid)
    assert value(env, "hysteresis") == pytest.approx(best)


@pytest.mark.slow
def test_parameters_that_are_given_stay_and_the_rest_are_tuned():
    env = make("DiscretionaryRelease")
    tuned = sg.baseline(env, "double_threshold", jobs=3, short=4).parameters
    values = {t: value(env, "double_threshold", jobs=3, short=4, long=t) for t in range(4, 38)}
    assert tuned == {"jobs": 3, "short": 4, "long": max(values, key=values.get)}


def test_thresholds_go_by_class_and_priority_picks_the_next():
    policy = sg.baseline("TwoClassRelease", "single_threshold", periods=(5, 9), priority=1)
    seen = ([2, 1, 4, 0], [2, 1, 5, 0], [2, 1, 8, 1], [2, 1, 9, 1])
    assert [policy(np.array(observation, np.float32)) for observation in seen] == [0, 2, 0, 2]


def test_a_baseline_never_names_a_forbidden_action():
    policy = sg.baseline("OverworkPool", "fixed", servers=25)
    assert [policy([load, 0, 30]) for load in (29, 30)] == [0, 1]


def test_ties_are_split_evenly():
    policy = sg.baseline("LearningServer", "lqf")
    assert {policy([2, 2, 0, 1]) for _ in range(60)} == {0, 1}
    assert {policy([2, 3, 0, 1]) for _ in range(20)} == {1}


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("single_treshold", {}, "did you mean 'single_threshold'"),
        ("single_threshold", {"period": 3}, "did you mean 'periods'"),
        ("single_threshold", {"periods": -1}, "periods=-1"),
        ("single_threshold", {"periods": (4, 5)}, "one for each class"),
        ("single_threshold", {"priority": 0}, "only TwoClassRelease"),
    ],
)
def test_refusals(name, parameters, message):
    with pytest.raises(ValueError, match=message):
        sg.baseline("DiscretionaryRelease", name, **parameters)


def amounts(top):
    """Mostly sensible, with zeros and some values that must be refused."""
    return st.one_of(*[st.floats(top / 100, top)] * 8, st.just(0), st.sampled_from([-1, np.nan]))


def pairs(top):
    return st.tuples(amounts(top), amounts(top))


ONE_CLASS = {
    "arrival_rate": amounts(1.2),
    "max_value": amounts(200),
    "holding_cost": amounts(20),
    "min_time": amounts(4),
    "step_time": amounts(5),
}
TWO_CLASSES = {"arrival_rates": pairs(0.6), "max_values": pairs(200), "holding_costs": pairs(9)}
SMALL = {"capacity": st.integers(1, 5), "dt": st.just(1)}
SYSTEMS = {
    "DiscretionaryRelease": (SMALL, ONE_CLASS),
    "TwoServerRelease": (SMALL, ONE_CLASS),
    "TwoClassRelease": (SMALL, TWO_CLASSES),
    "TwoClassReleasePartial": (SMALL, TWO_CLASSES),
    "LearningServer": (
        {"buffers": st.integers(1, 5)},
        {
            "arrival_rates": pairs(0.6),
            "learning_rates": pairs(0.5),
            "forgetting_rates": pairs(0.5),
            "holding_costs": pairs(5),
            "sla_threshold": st.integers(0, 4),
        },
    ),
    "OverworkPool": (
        {
            "arrival_rate": amounts(8),
            "min_servers": st.integers(0, 4),
            "max_servers": st.integers(3, 7),
            "capacity": st.integers(1, 14),
            "max_overwork": st.integers(0, 3),
        },
        {
            "recovery_rate": amounts(4),
            "early_onset": st.integers(0, 2),
            "call_in_cost": amounts(9),
            "waiting_cost": amounts(9),
            "rates": st.sampled_from(["load", "overwork"]),
        },
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
@settings(max_examples=40)
@given(data=st.data())
def test_a_clear_refusal_or_an_optimum_that_no_heuristic_beats(name, data):
    required, optional = SYSTEMS[name]
    parameters = data.draw(st.fixed_dictionaries(required, optional=optional))
    try:
        env = make(name, **parameters)
    except ValueError as error:
        assert any(parameter in str(error) for parameter in parameters)
        return
    best = sg.solve(env)
    assert sg.evaluate(env, best.policy).value == pytest.approx(best.value, rel=1e-9, abs=1e-9)
    for score in sg.compare(env).values():
        assert score.value <= best.upper + 1e-9
        assert np.isfinite(list(score.metrics.values())).all()
