import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from servicegym.baselines.clinic.builders import IDLING_POLICIES, RULES
from servicegym.baselines.clinic.dispatch import SCORINGS
from servicegym.envs.clinic import ClinicEnv
from servicegym.planning.clinic.visits import read_visits
from servicegym.scoring.families.clinic.metrics import figures_of
from servicegym.scoring.families.clinic.reference import records_of
from tests.clinic_cases import clinic, clinics, day, step_through
from tests.reference import FOLDER, reference

ENV = ClinicEnv()
STOPS = [
    {"thresholds": {"physical": 15, "treadmill": 15, "nutrition": 15}, "max_hold": 15},
    {"thresholds": {"lab": 25}},
]


def overall(rule, days):
    return figures_of(records_of(rule, days), rule.clinic.names).overall


def starts(rule, today):
    return next(rule.play([today])).visits["start"][: len(today.arrivals)].copy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "stops"), [*zip(reference("clinic")["one_day"], [None] * 6 + STOPS, strict=True)]
)
def test_the_recorded_day_replays_exactly(case, stops):
    rule = RULES["workload_idling"](ENV, **stops) if stops else RULES[case["rule"]](ENV)
    (today,) = read_visits(FOLDER / "clinic_day.csv", ENV.system).replays(ENV.system)
    figures = overall(rule, [today])
    for name in ("system_time", "tardy", "red_faces"):
        assert figures[name].value == pytest.approx(case[name], abs=6e-6)
    step_through(ENV, rule, ENV.begin(today)[0])
    np.testing.assert_array_equal(ENV.floor.visits["start"][:49], starts(rule, today))


@pytest.mark.slow
@pytest.mark.parametrize("case", reference("clinic")["table3"], ids=lambda case: case["rule"])
def test_many_days_match_the_separate_implementation(case):
    figures = overall(RULES[case["rule"]](ENV), ENV.demand.days(0, 820))
    for name, scale in (("system_time", 1), ("tardy", 1), ("red_faces", 41)):
        value, ci = figures[name]
        # The reference has half as many days, so the difference has 3 times our variance.
        assert abs(value - case[f"computed_{name}"] / scale) < 3 * np.sqrt(3) * ci / 1.96


def test_waits_match_a_simpy_model():
    pytest.importorskip("simpy")
    from benchmarks.clinic_simpy import SimPyDay, customers_of

    days = list(ENV.demand.days(0, 5))
    for today, record in zip(days, records_of(RULES["lcw"](ENV), days), strict=True):
        theirs = SimPyDay(ENV.system, customers_of(ENV.system, today)).run().waits
        np.testing.assert_allclose(np.sort(record.waits), sorted(theirs), atol=1e-9)


@pytest.mark.slow
@settings(max_examples=300)
@given(
    clinics(),
    st.sampled_from(sorted(IDLING_POLICIES)),
    st.sampled_from(SCORINGS),
    st.lists(st.sampled_from([None, 0, 1, 2, 4.5]), min_size=5, max_size=5),
    st.sampled_from([None, None, 0, 3, 5]),
    st.integers(0, 1000),
)
def test_stepping_gives_what_the_compiled_path_does(described, name, scoring, limits, holds, seed):
    env = ClinicEnv(clinic=described)
    rule = RULES[name](
        env,
        rule=scoring,
        thresholds=dict(zip(env.system.names, limits, strict=False)),
        max_hold=None if holds is None else holds * env.system.recheck_minutes,
    )
    assert rule.holds_until_a_recheck
    step_through(env, rule, env.reset(seed=seed)[0])
    compiled = starts(rule, env.demand.day(seed))
    np.testing.assert_array_equal(env.floor.visits["start"][: len(compiled)], compiled)


# Customer 0 needs the busy station b as well, and so is stopped at a. Customer 1 is not.
FORK = ClinicEnv(clinic=clinic({"a": {}, "b": {"opens": [50], "after": ["a"]}}, customers=5))
FORK_DAY = day((0, 5, 5), (1, 5, None), *[(2, None, 10)] * 3)


@pytest.mark.parametrize(
    ("name", "max_hold", "at_a"),
    [
        ("workload_overtaking", None, [70, 1]),
        ("workload_idling", None, [60, 65]),
        ("workload_idling", 7.5, [7.5, 12.5]),
    ],
)
def test_a_stop_by_hand(name, max_hold, at_a):
    # u is 2 at a and 4 at b. It falls at b at 60, 70 and 80, and at a if customer 1 overtakes.
    rule = RULES[name](FORK, thresholds={"a": 2}, max_hold=max_hold)
    assert starts(rule, FORK_DAY)[:2, 0].tolist() == at_a


@pytest.mark.parametrize(
    ("name", "stops", "lets_go"), [("kanban", 4, 4.1), ("workload", 2, 2.1), ("normalised", 3, 3.1)]
)
def test_each_idling_rule_has_its_own_measure(name, stops, lets_go):
    env = ClinicEnv(clinic=FORK.system.model_dump(), **{"stations.a.opens": [0, 0]})
    held, free = (RULES[f"{name}_idling"](env, thresholds={"a": x}) for x in (stops, lets_go))
    assert starts(held, FORK_DAY)[0, 0] > starts(free, FORK_DAY)[0, 0] == 0


@pytest.mark.parametrize("name", ["kanban_idling", "kanban_overtaking"])
def test_a_deadlock_starts_whoever_has_waited_longest(name):
    env = ClinicEnv(clinic=clinic({"a": {}, "b": {"mean": 99}}))
    rule = RULES[name](env, thresholds={"a": 0, "b": 0})
    found = starts(rule, day((0, 5, None), (2, None, 5)))
    assert (found[0, 0], found[1, 1]) == (2, 7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "score"),
    [
        ("ls", lambda customer: customer.system_time),
        ("lmop", lambda customer: customer.overage),
        ("law", lambda customer: customer.total_wait),
        ("lcw", lambda customer: customer.station in customer.needs and customer.wait),
        ("serp", lambda customer: -customer.work_left),
    ],
)
def test_a_users_scoring_function_does_what_the_same_named_rule_does(name, score):
    expected = starts(RULES["workload_idling"](ENV, rule=name, **STOPS[0]), ENV.demand.day(2))
    mine = RULES["workload_idling"](ENV, rule=score, **STOPS[0])
    np.testing.assert_array_equal(starts(mine, ENV.demand.day(2)), expected)
    step_through(ENV, mine, ENV.reset(seed=2)[0])
    np.testing.assert_array_equal(ENV.floor.visits["start"][: len(expected)], expected)


@pytest.mark.slow
def test_tuned_idling_has_far_fewer_red_faces_for_a_little_time_on_fresh_days():
    plain, idling = (
        overall(RULES[name](ENV), ENV.demand.days(1, 1000)) for name in ("lcw", "workload_idling")
    )
    assert idling["red_faces"].value <= 0.76 * plain["red_faces"].value
    assert idling["system_time"].value <= 1.07 * plain["system_time"].value


def test_tuning_keeps_a_given_hold_and_stops_nobody_where_red_faces_are_free():
    env = ClinicEnv(clinic=clinic({"a": {"cv": 0.5}}), red_face_weight=0)
    tuned = RULES["kanban_idling"](env, max_hold=6).parameters
    assert tuned == {"rule": "lcw", "thresholds": {}, "max_hold": 6}


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"rule": "lwc"}, "unknown rule 'lwc'"),
        ({"thresholds": {"lap": 1}}, "did you mean 'lab'"),
        ({"thresholds": {"lab": -1}}, "thresholds.lab=-1"),
        ({"thresholds": [1]}, "must be a dict"),
        ({"max_hold": float("nan")}, "max_hold=nan"),
    ],
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        RULES["workload_idling"](ENV, **parameters)


def test_a_bad_score_or_a_foreign_observation_is_refused():
    observation, _ = ENV.reset(seed=0)
    with pytest.raises(ValueError, match="gave None"):
        RULES["lcw"](ENV, rule=lambda customer: None)(observation)
    for foreign in (observation[:-1], observation / 10, 3 * observation):
        with pytest.raises(ValueError, match="observation of its own clinic"):
            RULES["lcw"](ENV)(foreign)
