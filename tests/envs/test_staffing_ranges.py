"""StaffingLoop with hidden ranges, and the cost of a miss."""

import json
import re
import warnings

import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from servicegym.envs.staffing import scenarios_of
from servicegym.exact.pool import steady_state
from servicegym.scoring.families.staffing import StaffingReference

ID = "servicegym/StaffingLoop-v0"
RANGES = {"arrival_rate": [14, 26], "overworked_rate": [0.6, 0.9], "max_servers": 55}
SCENARIO = {"normal_rate": 0.9, "recovering_rate": 0.85}


def test_both_rates_are_uniform_and_independent():
    # Ten servers are unstable, so their report shows the overworked rate itself.
    few = {"min_servers": 10, "initial_servers": 10, "period_hours": None}
    reports = gym.make_vec(ID, 4000, **RANGES, **few).reset(seed=0)[0]
    quantiles = np.linspace(0, 1, 5)
    assert np.quantile(reports[:, 1], quantiles) == pytest.approx(14 + 12 * quantiles, abs=0.3)
    assert np.quantile(reports[:, 2], quantiles) == pytest.approx(0.6 + 0.3 * quantiles, abs=0.01)
    assert abs(np.corrcoef(reports[:, 1], reports[:, 2])[0, 1]) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_an_episode_is_the_pool_of_its_own_scenario(seed):
    env = gym.make(ID, **RANGES, **SCENARIO, period_hours=20_000, initial_servers=50, miss_cost=7)
    (arrival_rate,), (table,) = scenarios_of(env.unwrapped.system, [seed])
    servers = int(arrival_rate / table[1, 1]) + 2
    pool = steady_state(arrival_rate, servers, overworked_rate=table[1, 1], **SCENARIO)
    level = pool.service_level(1 / 3)
    env.reset(seed=seed)
    report, reward, *_, info = env.step(max(servers - 20, 0))
    assert servers >= 20
    assert info["service_level"] == pytest.approx(level)
    assert reward == pytest.approx(-servers - (level < 0.9) * 7 * (2 - level / 0.9))
    assert report[1:3] == pytest.approx([arrival_rate, pool.observed_service_rate], rel=0.01)


def test_the_bound_is_the_best_head_count_of_each_episode():
    env = gym.make(ID, **RANGES, **SCENARIO, periods=1, period_hours=None)

    def reward(seed, action):
        env.reset(seed=seed)
        return env.step(action)[1]

    best = [max(reward(seed, action) for action in range(36)) for seed in range(6)]
    assert StaffingReference(env.unwrapped).bounds(range(6)) == pytest.approx(best)
    assert len(set(best)) > 2
    assert sg.solve(env).kind == "bound"


@pytest.mark.slow
def test_fitting_the_ranges_beats_the_other_heuristics():
    env = gym.make(ID, **RANGES)
    fit, *others = (
        sg.evaluate(env, name, episodes=20).gap for name in ("overwork_fit", "fixed", "erlang_c")
    )
    assert 0 < fit < min(others) / 2


def test_a_range_of_one_value_is_that_value_and_ranges_survive_json():
    first, second = (gym.make(ID, arrival_rate=rate).reset(seed=1)[0] for rate in (18, (18, 18)))
    assert (first == second).all()
    system = gym.make(ID, **RANGES).unwrapped.system
    assert type(system)(**json.loads(system.model_dump_json())) == system


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"arrival_rate": [26, 14]}, "lower end first"),
        ({"arrival_rate": [1, 2, 3]}, r"one number, or a range \[low, high\]"),
        ({"arrival_rate": [-1, 2]}, "arrival_rate.*greater than or equal to 0"),
        ({"overworked_rate": [0, 1]}, "overworked_rate.*greater than 0"),
        ({"arrival_rate": [1, 1e9]}, "limit"),
        ({"miss_cost": -1}, "miss_cost=-1"),
    ],
)
def test_refusals(parameters, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **parameters)


@pytest.mark.parametrize("scenario", [{}, SCENARIO])
def test_the_warning_names_the_least_miss_cost_that_keeps_the_target(scenario):
    def solve(**costs):
        env = gym.make(ID, arrival_rate=80, max_servers=130, **scenario, **costs)
        return sg.solve(env, episodes=10)

    with pytest.warns(UserWarning, match="gives up on the target") as caught:
        assert solve().value == -12 * (20 + 2 * 25)
    enough = int(re.search(r"miss_cost to (\d+)", str(caught[0].message))[1])
    with pytest.warns(UserWarning, match="gives up"):
        solve(miss_cost=enough - 1.001)
    with warnings.catch_warnings(action="error"):
        assert solve(miss_cost=enough).value < -12 * 107  # the fewest who are stable


@pytest.mark.parametrize("parameters", [{}, {"arrival_rate": 80}], ids=["met", "out of reach"])
def test_no_warning_where_nothing_is_given_up(parameters):
    with warnings.catch_warnings(action="error"):
        sg.solve(gym.make(ID, **parameters), episodes=10)
