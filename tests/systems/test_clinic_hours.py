"""Breaks, going home, return visits, and clock times in clinic files."""

import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from servicegym.baselines.clinic.builders import IDLING_POLICIES, RULES
from servicegym.envs.clinic import ClinicEnv
from servicegym.exact.clinic.bound import least_cost
from servicegym.scoring.families.clinic.metrics import figures_of
from servicegym.scoring.families.clinic.reference import records_of
from servicegym.systems.clinic.description import load_clinic
from tests.clinic_cases import at_random, clinic, clinics_with_hours, day, on_duty, step_through

IN_MINUTES = {"time_weight": 60, "tardy_weight": 0, "red_face_weight": 0}


def starts(stations, today):
    env = ClinicEnv(clinic=clinic(stations))
    floor = next(RULES["lcw"](env).play([today]))
    return floor.visits["start"][: len(today.arrivals)]


def test_a_server_finishes_the_visit_before_a_break_and_is_back_on_time():
    today = day((0, 15), (0, 10), (0, 10))
    assert starts({"a": {"breaks": [[10, 30]]}}, today)[:, 0].tolist() == [0, 30, 40]


def test_one_server_stays_after_closing_until_everyone_is_served():
    described = clinic({"a": {"opens": [0, 0], "closes": 5}})
    today = day((0, 10), (0, 10), (0, 10), (0, 10))
    assert starts(described["stations"], today)[:, 0].tolist() == [0, 0, 10, 20]
    records = records_of(RULES["lcw"](ClinicEnv(clinic=described)), [today])
    assert figures_of(records, "a", overtime=True).stations["a"]["overtime"].value == 25


def test_a_return_visit_follows_the_round_before_it():
    today = day((0, 10, 5, 6, None))
    assert starts({"doctor": {}, "lab": {}}, today)[0, :3].tolist() == [0, 10, 15]


@pytest.mark.slow
@settings(max_examples=80)
@given(clinics_with_hours(), st.integers(0, 1000), st.sampled_from([0, 0.3, 1]))
def test_no_visit_starts_without_a_server_on_duty(described, seed, passing):
    env = ClinicEnv(clinic=described)
    today, chosen = env.demand.day(seed), at_random(env, seed, passing)

    def policy(observation):
        assert observation in env.observation_space
        return chosen(observation)

    rewards = step_through(env, policy, env.reset(seed=seed)[0])
    begun = env.floor.visits["start"][: len(today.arrivals)]
    np.testing.assert_array_equal(np.isnan(begun), np.isnan(today.minutes))
    for j, station in enumerate(env.system.stations.values()):
        own, ends = begun[:, j], begun[:, j] + today.minutes[:, j]
        for now in own[~np.isnan(own)] + 1e-8:
            assert np.sum((own <= now) & (ends > now)) <= on_duty(station, now)
    assert least_cost(env.floor) <= -sum(rewards) + 1e-9


@pytest.mark.slow
@settings(max_examples=60)
@given(
    clinics_with_hours(),
    st.sampled_from(list(IDLING_POLICIES)),
    st.sampled_from([None, 21]),
    st.integers(0, 1000),
)
def test_stepping_matches_the_compiled_day(described, name, max_hold, seed):
    env = ClinicEnv(clinic=described)
    thresholds = dict.fromkeys(env.system.names, 1 + seed % 3)
    rule = RULES[name](env, thresholds=thresholds, max_hold=max_hold)
    fast = records_of(rule, [env.demand.day(seed)])[0].reward
    assert sum(step_through(env, rule, env.reset(seed=seed)[0])) == pytest.approx(fast)


def best_mean_stay(described, today):
    """Over every order in which to start the visits, each as soon as its station allows."""
    stations, earlier = list(described.stations.values()), described.predecessors
    comings = [[*each.opens, *(b for own in each.breaks for _, b in own)] for each in stations]

    def least(left, ready, booked):
        if not left:
            return np.mean(np.array(ready) - today.arrivals)
        stays = []
        for i, j in left:
            if not any((i, k) in left for k in earlier[j]):
                here = [(start, end) for k, start, end in booked if k == j]
                soonest = max([ready[i], *(start for start, _ in here)])
                moments = sorted({soonest, *comings[j], *(end for _, end in here)})
                now = next(
                    t
                    for t in moments
                    if t >= soonest and sum(end > t for _, end in here) < on_duty(stations[j], t)
                )
                end = now + today.minutes[i, j]
                after = [*ready[:i], end, *ready[i + 1 :]]
                stays.append(least(left - {(i, j)}, after, [*booked, (j, now, end)]))
        return min(stays)

    visits = set(map(tuple, np.argwhere(~np.isnan(today.minutes)).tolist()))
    return least(visits, today.arrivals.tolist(), [])


@pytest.mark.slow
@settings(max_examples=80)
@given(clinics_with_hours(2, 2) | clinics_with_hours(5, 1), st.integers(0, 1000))
def test_the_bound_is_below_the_best_schedule(described, seed):
    env = ClinicEnv(clinic=described, **IN_MINUTES)
    today = env.demand.day(seed)
    bound = least_cost(next(RULES["lcw"](env).play([today])))
    assert bound <= best_mean_stay(env.system, today) + 1e-9


def test_the_bound_counts_a_break_that_nobody_can_avoid():
    env = ClinicEnv(clinic=clinic({"a": {"breaks": [[5, 65]]}}), **IN_MINUTES)
    assert least_cost(next(RULES["lcw"](env).play([day((10, 10))]))) == pytest.approx(65)


@pytest.mark.parametrize(
    ("by_clock", "in_minutes"),
    [
        ({"opens": ["08:00", "9:30 AM", 15]}, {"opens": [0, 90, 15]}),
        ({"opens": "0830"}, {"opens": [30]}),
        ({"opens": [datetime.time(8, 30)], "closes": "4 pm"}, {"opens": [30], "closes": [480]}),
        ({"closes": "25:00"}, {"closes": 1020}),
        ({"breaks": "12:00-12:30"}, {"breaks": [[[240, 270]]]}),
        ({"breaks": [["12:00", "12:30"], "15:00 to 15:10"]}, {"breaks": [[240, 270], [420, 430]]}),
        (
            {"opens": [0, 0], "breaks": [["10:00-10:15", "12:00-13:00"], []]},
            {"opens": [0, 0], "breaks": [[[120, 135], [240, 300]], []]},
        ),
        ({"mean": "0:03:30"}, {"mean": 3.5}),
        ({"mean": "90s"}, {"mean": 1.5}),
    ],
)
def test_clock_times_mean_minutes_from_opening(by_clock, in_minutes):
    first, second = (clinic({"a": keys}, opens_at="08:00") for keys in (by_clock, in_minutes))
    assert load_clinic(first) == load_clinic(second)


def test_slots_limits_and_night_hours_by_the_clock():
    described = clinic({"a": {"opens": ["22:30"], "closes": "06:00"}}, opens_at="22:00")
    changes = {"arrivals.slots": {"22:00": 2, "22:30": 1}, "target_minutes": "4:30"}
    found = load_clinic(described, **changes)
    assert (found.arrivals.slots, found.target_minutes) == ((2, 0, 0, 1), 270)
    assert found.stations["a"].closes == (480,)
    assert load_clinic(described, opens_at="21:00").stations["a"].opens == (90,)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"closes": "5:00"}, "closes: '5:00' is before opens_at; use the 24-hour clock"),
        ({"opens": ["soon"]}, "opens: 'soon' is neither minutes nor a clock time"),
        ({"opens": [60], "closes": 30}, "server 1 goes home at minute 30"),
        ({"opens": [0, 0], "closes": [30]}, "closes is for 1 servers and opens for 2"),
        ({"breaks": [[240, 30]]}, "its start and its end, not its length"),
        ({"breaks": ["12:00"]}, "breaks must be like"),
        ({"closes": 30, "breaks": [0, 30]}, "no server on duty"),
        ({"mean": "3:23"}, "could be hours or minutes"),
    ],
)
def test_a_mistake_in_the_hours_is_named(keys, message):
    with pytest.raises(ValueError, match=f"stations.a.*{message}"):
        load_clinic(clinic({"a": keys}, opens_at="08:00"))


def test_a_clock_time_needs_an_opening_time():
    with pytest.raises(ValueError, match="needs opens_at"):
        load_clinic(clinic({"a": {"opens": ["08:00"]}}))
