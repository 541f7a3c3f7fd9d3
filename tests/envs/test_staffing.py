import gymnasium as gym
import numpy as np
import pytest

import servicegym  # noqa: F401
from servicegym.common.errors import TooLargeError
from servicegym.exact.pool import steady_state

ID = "servicegym/StaffingLoop-v0"
SCENARIO = {"normal_rate": 0.9, "recovering_rate": 0.85}


def reports(env, head_counts, seed=0):
    env.reset(seed=seed)
    least = env.unwrapped.system.min_servers
    return np.array([env.step(servers - least)[0] for servers in head_counts])


def within_sampling_error(samples, expected):
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return (np.abs(samples.mean(axis=0) - expected) < 4 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arrival_rate", "servers", "rates"),
    [
        (20, 30, SCENARIO),
        (20, 31, {"normal_rate": 0.55, "recovering_rate": 0.5, "max_overwork": 0}),
        (1.5, 3, {**SCENARIO, "rushed_rate": 2, "max_overwork": 4, "recovery_rate": 0.2}),
    ],
)
def test_long_periods_agree_with_the_qbd(arrival_rate, servers, rates):
    settings = {"min_servers": 0, "periods": 40, "period_hours": 1e5 / arrival_rate}
    env = gym.make(ID, arrival_rate=arrival_rate, **settings, **rates)
    pool = steady_state(arrival_rate, servers, **rates)
    expected = [arrival_rate, pool.observed_service_rate, pool.service_level(1 / 3)]
    assert within_sampling_error(reports(env, [servers] * 40)[:, 1:4], expected)


@pytest.mark.slow
def test_short_periods_carry_the_queue_and_the_services_under_way():
    """Pooled over periods too short to settle, services and waits are those of the steady state."""
    env = gym.make_vec(ID, 400, period_hours=10, periods=20, initial_servers=29, **SCENARIO)
    env.reset(seed=1)
    last = [env.step(np.full(400, 9))[0] for _ in range(20)][-1]
    pool = steady_state(20, 29, **SCENARIO)
    assert last[:, 2].mean() == pytest.approx(pool.observed_service_rate, rel=0.02)
    assert last[:, 3].mean() == pytest.approx(pool.service_level(1 / 3), abs=0.05)


def test_a_backlog_lasts_as_long_as_the_fluid_model_says():
    # 20 servers fall behind by 5 an hour; 30 then gain 2.5 an hour, and need two periods.
    levels = reports(gym.make(ID, period_hours=2000, **SCENARIO), [20, 30, 30, 30, 30])[:, 3]
    assert levels[:3].max() < 0.1
    assert levels[4] > 0.85


def test_after_a_cut_busy_servers_finish_their_job_and_start_no_other():
    first, second = reports(gym.make(ID, min_servers=0, initial_servers=20, **SCENARIO), [0, 0])
    assert first[2] > 0
    assert (first[3], second[2], second[3]) == (0, 0, 0)


def test_every_policy_meets_the_same_arrivals():
    env = gym.make(ID)
    few, many = reports(env, [22] * 5, seed=3), reports(env, [40] * 5, seed=3)
    assert (few[:, 1] == many[:, 1]).all()
    assert len(set(few[:, 1])) > 1


@pytest.mark.parametrize("servers", [20, 28, 30])
def test_steady_reports_and_rewards(servers):
    env = gym.make(ID, period_hours=None, **SCENARIO)
    env.reset()
    observation, reward, *_, info = env.step(servers - 20)
    pool = steady_state(20, servers, **SCENARIO) if servers > 26 else None
    speed, level = (pool.observed_service_rate, pool.service_level(1 / 3)) if pool else (0.75, 0)
    assert observation == pytest.approx([servers, 20, speed, level, 11])
    assert info["service_level"] == pytest.approx(level)
    assert reward == pytest.approx(-servers - (level < 0.9) * 25 * (1 + (0.9 - level) / 0.9))


def test_scenarios_are_drawn_from_the_stated_range():
    # With servers to spare and no recovery, all work at the recovering rate; else the normal one.
    spare = {"period_hours": None, "max_servers": 200, "initial_servers": 200}
    normal, recovering = (
        gym.make_vec(ID, 2000, recovery_rate=rate, **spare).reset(seed=0)[0][:, 2]
        for rate in (1, 0)
    )
    quantiles = np.linspace(0, 1, 5)
    assert np.quantile(normal, quantiles) == pytest.approx(0.55 + 0.4 * quantiles, abs=0.015)
    assert np.quantile(normal - recovering, quantiles) == pytest.approx(0.05 * quantiles, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("period_hours", [20, None])
def test_the_vector_env_runs_the_single_envs_episodes(period_hours):
    settings = {"periods": 3, "period_hours": period_hours, "render_mode": "rgb_array"}
    vector, single = gym.make_vec(ID, 2, **settings), gym.make(ID, **settings)
    assert (vector.reset(seed=[4, 5])[0][1] == single.reset(seed=5)[0]).all()
    for action in (3, 12, 9):
        many, one = vector.step(np.array([0, action])), single.step(action)
        assert (many[0][1] == one[0]).all()
        assert [part[1] for part in many[1:4]] == list(one[1:4])
    assert one[2]
    assert (vector.render()[1] == single.render()).all()
    observations, rewards, *_ = vector.step(np.array([0, 0]))
    assert (observations[:, [0, 4]] == [35, 3]).all()
    assert not rewards.any()
    with pytest.raises(gym.error.ResetNeeded):
        single.step(0)


@pytest.mark.parametrize("period_hours", [250, None])
def test_without_arrivals_nobody_is_needed(period_hours):
    env = gym.make(ID, arrival_rate=0, min_servers=0, period_hours=period_hours)
    env.reset()
    observation, reward, *_ = env.step(0)
    assert (observation[3], reward) == (1, 0)


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ({"target": 1}, ValueError, "target=1: no head count"),
        ({"normal_rate": 0.8}, ValueError, "give both"),
        ({"max_servers": 30}, ValueError, "initial_servers=35: must be from"),
        ({"period_hours": 0}, ValueError, "period_hours=0"),
        ({"period_hours": 1e9}, TooLargeError, "period_hours=None"),
        ({"periods": 10**9}, TooLargeError, "more episodes"),
        ({"max_servers": 10**9}, TooLargeError, "limit is 100,000"),
        ({"max_overwork": 10**9}, TooLargeError, "limit is 1,000"),
    ],
)
def test_refusals(parameters, error, message):
    with pytest.raises(error, match=message):
        gym.make(ID, **parameters)
