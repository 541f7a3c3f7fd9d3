import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from servicegym.common.errors import TooLargeError
from servicegym.envs.clinic import ClinicEnv, ClinicVectorEnv
from servicegym.exact.clinic.bound import least_cost
from servicegym.systems.clinic import view
from servicegym.systems.clinic.description import SAMPLE
from tests.clinic_cases import at_random, clinic, clinics, day, step_through


@pytest.mark.slow
@settings(max_examples=150)
@given(clinics(), st.integers(0, 1000), st.sampled_from([0, 0.3, 0.9, 1]))
def test_any_actions_give_a_valid_day_whose_rewards_add_up(described, seed, passing):
    env = ClinicEnv(clinic=described)
    today, chosen = env.demand.day(seed), at_random(env, seed, passing)

    def policy(observation):
        assert observation in env.observation_space
        return chosen(observation)

    rewards = step_through(env, policy, env.reset(seed=seed)[0])
    starts = env.floor.visits["start"][: len(today.arrivals)]
    ends = starts + today.minutes
    np.testing.assert_array_equal(np.isnan(starts), np.isnan(today.minutes))
    for j, station in enumerate(env.system.stations.values()):
        for earlier in env.system.predecessors[j]:
            assert not (starts[:, j] < ends[:, earlier] - 1e-8).any()
        for now in starts[:, j] + 1e-8:
            busy = np.sum((starts[:, j] <= now) & (ends[:, j] > now))
            assert busy <= np.sum(np.array(station.opens) <= now)
    cost = 0
    for arrival, begun, ended in zip(today.arrivals, starts, ends, strict=True):
        begun, ended = np.sort(begun[~np.isnan(begun)]), np.sort(ended[~np.isnan(ended)])
        waits, stay = begun - np.append(arrival, ended[:-1]), ended[-1] - arrival
        assert waits.min() > -1e-8
        cost += stay / 60 + 0.5 * (stay > env.system.target_minutes + 1e-9)
        cost += 3 * np.sum(waits > env.system.red_face_minutes + 1e-9)
    assert sum(rewards) == pytest.approx(-cost / len(starts))
    assert max(rewards) < 1e-9
    assert least_cost(env.floor) <= -sum(rewards) + 1e-9


def question(env, observation):
    today, stations, _ = env.split(observation)
    return today[view.MINUTE], env.system.names[stations[:, view.ASKING].argmax()]


def test_stations_ask_in_falling_order_of_workload_and_again_at_events_and_rechecks():
    stations = {"a": {"mean": 10}, "b": {"mean": 30, "opens": [0, 500]}, "c": {"mean": 15}}
    env = ClinicEnv(clinic=clinic(stations, customers=2))
    asked = [question(env, env.begin(day((1, 5, 5, 5), (5.5, 5, 5, 5)))[0])]
    asked += [question(env, env.step(2)[0]) for _ in range(12)]
    assert [name for _, name in asked[:3]] == ["b", "c", "a"]
    assert [minute for minute, _ in asked[::3]] == [1, 4, 5.5, 7, 8.5]


def test_a_pass_starts_a_customer_who_has_waited_four_hours():
    env = ClinicEnv(clinic=clinic({"a": {}}, customers=1, recheck_minutes=7))
    rewards = step_through(env, lambda observation: 1, env.reset(seed=0)[0])
    assert env.floor.visits["start"][0, 0] == 240
    assert sum(rewards) == pytest.approx(-(250 / 60 + 0.5 + 3))
    assert rewards[2] == pytest.approx(-(7 / 60 + 3))  # the face turns red between 14 and 21


def test_a_customer_who_is_not_eligible_stands_for_the_longest_wait():
    env = ClinicEnv(clinic=clinic({"a": {"opens": [10]}}, customers=3))
    _, info = env.begin(day((0, 5), (1, 5), (50, 5)))
    assert info["action_mask"].tolist() == [1, 1, 0, 1]
    env.step(2)
    assert env.floor.visits["start"][0, 0] == 10


def test_the_observation_by_hand():
    stations = {"a": {"mean": 8}, "b": {"mean": 20, "opens": [30, 40], "after": ["a"]}}
    env = ClinicEnv(clinic=clinic(stations))
    env.begin(day((0, 5, 9), (1, 6, 9), (2, 7, None), (99, 1, 1)))
    env.step(0)
    today, rows, customers = env.split(env.step(1)[0])
    assert today.tolist() == [11, 4, 1, 3, 0]
    assert rows.tolist() == [[1, 1, 1, 2, 1, 0, 8], [0, 0, 0, 3, 2, 19, 39]]
    assert customers.tolist() == [
        [0, 2, 0, 6, 6, 11, 0, -3, 20, 0, 0, 1],
        [0, 3, 0, 0, 4, 10, 0, -2, 20, 0, 0, 1],
        [1, 1, 0, 9, 9, 9, 0, 0, 8, 0, 1, 0],
        [0] * 12,
    ]


def test_the_observation_shows_no_service_time_or_arrival_in_advance():
    env, other = ClinicEnv(), ClinicEnv()
    today = env.demand.day(1)
    seen = [env.begin(today)[0], *(env.step(0)[0] for _ in range(150))]
    now, visits = env.floor.day["now"][0], env.floor.visits[: len(today.arrivals)]
    over = visits["start"] + visits["minutes"] <= now
    changed = today._replace(
        arrivals=today.arrivals + 9 * (today.arrivals > now), minutes=today.minutes + 7 * ~over
    )
    again = [other.begin(changed)[0], *(other.step(0)[0] for _ in range(150))]
    np.testing.assert_array_equal(seen, again)


def test_the_vector_env_steps_as_single_envs_do():
    described = clinic({"a": {"cv": 0.5}, "b": {"cv": 1, "share": 0.6}})
    envs = ClinicVectorEnv(3, clinic=described)
    singles = [ClinicEnv(clinic=described) for _ in range(3)]
    observations, _ = envs.reset(seed=[5, 6, 7])
    np.testing.assert_array_equal(
        observations, [env.reset(seed=5 + i)[0] for i, env in enumerate(singles)]
    )
    running = {0, 1, 2}
    for actions in np.random.default_rng(0).integers(5, size=(60, 3)):
        *together, info = envs.step(actions)
        for i in sorted(running):
            *alone, own = singles[i].step(actions[i])
            np.testing.assert_equal(alone, [part[i] for part in together])
            np.testing.assert_equal(own["action_mask"], info["action_mask"][i])
            running -= {i} if alone[2] else set()
    assert not running


def test_a_users_clinic_is_a_path_or_a_dict_and_other_keys_override_it():
    env = gym.make("servicegym/Clinic-v0", clinic=str(SAMPLE), red_face_minutes=15).unwrapped
    assert (env.action_space.n, env.system.red_face_minutes) == (62, 15)
    assert gym.make("servicegym/Clinic-v0", clinic=clinic({"a": {}})).action_space.n == 5
    with pytest.raises(ValueError, match="must be the path of a TOML file"):
        ClinicEnv(clinic=3)


def test_a_step_after_the_day_and_too_many_copies_are_refused():
    env = ClinicEnv(clinic=clinic({"a": {}}, customers=1))
    env.reset(seed=0)
    assert env.step(0)[2]
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    with pytest.raises(TooLargeError, match="num_envs"):
        ClinicVectorEnv(10**6)


@pytest.mark.slow
@pytest.mark.parametrize(("opens", "yellow", "red"), [(10, 0, 0), (18, 1, 0), (30, 1, 1)])
def test_a_wait_turns_yellow_and_then_red(opens, yellow, red):
    env = ClinicEnv("rgb_array", clinic({"a": {"opens": [opens]}}, customers=1))
    env.reset(seed=0)
    beside_legend = env.render()[:, :-170]
    drawn = [(beside_legend == rgb).all(axis=2).any() for rgb in ((245, 196, 0), (215, 25, 28))]
    assert drawn == [yellow, red]
