"""Red faces that cost more the longer they last."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import servicegym as sg
from servicegym.baselines.clinic.builders import BASELINES
from servicegym.envs.clinic import ClinicEnv, ClinicV1Env, ClinicV1VectorEnv
from servicegym.exact.clinic.bound import least_cost
from servicegym.exact.clinic.prices import least_severity
from servicegym.scoring.families.clinic.reference import records_of
from servicegym.systems.clinic.description import load_clinic
from tests.clinic_cases import at_random, clinic, clinics, day, step_through


def test_a_missing_power_is_two_only_in_v1(cli):
    plain, set_to_one = clinic({"a": {}}), clinic({"a": {}}, red_face_power=1)
    for kind, missing in ((ClinicEnv, 0), (ClinicV1Env, 2)):
        assert kind().system.red_face_power == kind(clinic=plain).system.red_face_power == missing
        assert kind(clinic=set_to_one).system.red_face_power == 1
        assert kind(clinic=set_to_one, red_face_power=0).system.red_face_power == 0
    assert ClinicV1VectorEnv(2).system.red_face_power == 2
    assert sg.clinic(days=1, policy="lcw").clinic.red_face_power == 0
    cli("sample", "clinic.toml")
    assert load_clinic("clinic.toml") == ClinicV1Env().system


def test_a_red_face_is_charged_by_its_length():
    env = ClinicV1Env(clinic=clinic({"a": {}}, customers=3), time_weight=60)
    observation, _ = env.begin(day((0, 20), (0, 30), (0, 10)))
    rewards = step_through(env, BASELINES["lcw"](env), observation)
    assert sum(rewards) == pytest.approx(-(20 + 50 + 60 + 3 * (50 / 20) ** 2) / 3)


def test_a_power_needs_a_limit_above_zero():
    with pytest.raises(ValueError, match="red_face_minutes=0"):
        ClinicV1Env(red_face_minutes=0)
    assert ClinicV1Env(red_face_minutes=0, red_face_power=0).system.red_face_minutes == 0


@pytest.mark.parametrize("power", [0, 0.5, 1, 2, 3.5])
@pytest.mark.parametrize("excess", [1, 18, 48, 150])
def test_the_least_severity_is_that_of_the_best_split_of_the_waits(power, excess):
    total = 3 * 20 + excess
    firsts = np.array(list(itertools.product(range(total + 1), repeat=2)))
    waits = np.column_stack([firsts, total - firsts.sum(axis=1)])
    waits = waits[waits[:, 2] >= 0]
    best = ((waits > 20) * (waits / 20) ** power).sum(axis=1).min()
    assert least_severity(float(excess), 3, 20.0, float(power)) == pytest.approx(best)


@pytest.mark.slow
@given(clinics(), st.sampled_from([0.5, 1, 2, 4]), st.integers(0, 99))
def test_no_policy_beats_the_bound_and_stepping_matches_the_fast_path(described, power, seed):
    limit = described["red_face_minutes"] or 2
    env = ClinicV1Env(clinic=described, red_face_power=power, red_face_minutes=limit)
    rule = BASELINES["red_last"](env)
    floor = next(rule.play([env.demand.day(seed)]))
    bound = -least_cost(floor)
    fast = records_of(rule, [env.demand.day(seed)])[0].reward
    assert sum(step_through(env, rule, env.reset(seed=seed)[0])) == pytest.approx(fast)
    wandering = sum(step_through(env, at_random(env, seed), env.reset(seed=seed)[0]))
    assert max(fast, wandering) <= bound + 1e-9


def test_abandoning_red_faces_wins_in_v0_and_loses_in_v1():
    def lead(power):
        found = sg.clinic(
            days=150, policy=["lcw", "red_last"], parameters={"red_face_power": power}
        )
        return found.figures["red_last"].reward.value - found.figures["lcw"].reward.value

    assert lead(0) > 0.3
    assert lead(2) < -2
