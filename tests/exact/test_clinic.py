import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from servicegym.baselines.clinic.builders import RULES
from servicegym.envs.clinic import ClinicEnv
from servicegym.exact.clinic.bound import least_cost, service_cost
from servicegym.systems.clinic.events import cost_so_far
from tests.clinic_cases import clinic, clinics, day

IN_MINUTES = {"time_weight": 60, "tardy_weight": 0, "red_face_weight": 0}


def played(env, today):
    return next(RULES["lcw"](env).play([today]))


def brute_force(described, today):
    """The least cost of time and tardiness, over every order in which to start the visits."""
    earlier = described.predecessors

    def least(left, ready, servers):
        if not left:
            stays = np.array(ready) - today.arrivals
            return np.mean(stays / 60 + 0.5 * (stays > described.target_minutes + 1e-9))
        costs = []
        for i, j in left:
            if not any((i, k) in left for k in earlier[j]):
                first, *others = servers[j]
                end = max(ready[i], first) + today.minutes[i, j]
                after = [*servers[:j], sorted([end, *others]), *servers[j + 1 :]]
                costs.append(least(left - {(i, j)}, [*ready[:i], end, *ready[i + 1 :]], after))
        return min(costs)

    visits = set(map(tuple, np.argwhere(~np.isnan(today.minutes)).tolist()))
    servers = [sorted(station.opens) for station in described.stations.values()]
    return least(visits, today.arrivals.tolist(), servers)


@pytest.mark.slow
@settings(max_examples=60)
@given(clinics(3, 2) | clinics(2, 3) | clinics(6, 1), st.integers(0, 1000))
def test_the_bound_lies_between_service_alone_and_the_best_schedule(described, seed):
    env = ClinicEnv(clinic=described, red_face_weight=0)
    today = env.demand.day(seed)
    floor = played(env, today)
    assert service_cost(floor) - 1e-9 <= least_cost(floor) <= brute_force(env.system, today) + 1e-9


def test_one_customer_waits_only_for_openings():
    stations = {"a": {"opens": [50]}, "b": {}, "c": {"opens": [55], "after": ["b"]}}
    env = ClinicEnv(clinic=clinic(stations), **IN_MINUTES)
    assert least_cost(played(env, day((5, 10, 20, 7)))) == pytest.approx(67 - 5)


def test_a_wait_that_cannot_be_spread_is_a_red_face():
    env = ClinicEnv(clinic=clinic({"a": {"opens": [50]}}))
    assert least_cost(played(env, day((0, 10)))) == pytest.approx(1 + 3)


def test_one_server_is_bounded_nearly_by_shortest_first():
    env = ClinicEnv(clinic=clinic({"a": {}}), **IN_MINUTES)
    best = np.mean(np.cumsum([5, 10, 20, 40]))
    assert 0.97 * best < least_cost(played(env, day((0, 40), (0, 20), (0, 10), (0, 5)))) <= best


@pytest.mark.slow
def test_capacity_closes_most_of_the_distance_from_service_time_to_a_rule():
    env = ClinicEnv(**IN_MINUTES)
    floors = RULES["lcw"](env).play(env.demand.days(0, 20))
    service, bound, lcw = np.mean(
        [(service_cost(floor), least_cost(floor), cost_so_far(floor)) for floor in floors], axis=0
    )
    assert 0.6 < (bound - service) / (lcw - service) < 1
