"""The constrained env: its costs, its copies and its vector env."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

import servicegym as sg
from servicegym.systems import tables
from tests.limited_toys import Metered, random_toy
from tests.toys import env_of

LIMITS = {"at_most": {"wait": 9, "jobs_0": 1.2}, "at_least": {"mean_speed": 0.4}}


def expected_costs(state, action):
    system = gym.make("servicegym/LearningServer-v0").unwrapped
    states = np.array([state], dtype=int)
    own = system.dynamics.amounts(states, system.dynamics.taken(states, np.array([action])))
    return np.ravel([own["wait"] - 9 * own["throughput"], own["jobs_0"], -own["mean_speed"]])


def costs_of(env, steps=30):
    env.reset(seed=3)
    return np.array([env.step(step % 2)[4]["cost"] for step in range(steps)])


def test_a_step_reports_its_amounts():
    env = sg.constrained("LearningServer", **LIMITS)
    assert env.cost_limits.tolist() == [0, 1.2, -0.4]
    state, info = env.reset(seed=0)
    assert info["cost"].tolist() == [0, 0, 0]
    for step in range(20):
        expected = expected_costs(state, step % 2)
        state, *_, info = env.step(step % 2)
        np.testing.assert_allclose(info["cost"], expected)
        info["cost"][:] = 99


@pytest.mark.parametrize("episodic", [False, True])
def test_costs_are_within_their_limits_just_when_the_metrics_are(episodic):
    toy = random_toy(0, episodic=episodic)
    measure = toy.measure(np.full((len(toy.P), 2), 0.5))
    metrics = toy.figures(measure)[1]
    env = sg.constrained(toy.env, {"rate": metrics["rate"]}, {"net": metrics["net"]})
    total = np.zeros(2)
    for state, action in zip(*np.nonzero(measure), strict=True):
        env.reset(options={"state": [state]})
        total += measure[state, action] * env.step(int(action))[4]["cost"]
    np.testing.assert_allclose(total, env.cost_limits)


def test_it_survives_specs_copies_and_further_wrappers():
    env = sg.constrained(
        sg.constrained("LearningServer", LIMITS["at_most"]), None, LIMITS["at_least"]
    )
    env = gym.wrappers.RecordEpisodeStatistics(env)
    copies = gym.make(EnvSpec.from_json(env.spec.to_json())), copy.deepcopy(env)
    for other in (*copies, pickle.loads(pickle.dumps(env))):
        np.testing.assert_array_equal(costs_of(other), costs_of(env))
        assert set(sg.evaluate(other, "lqf").violations) == {"wait", "jobs_0", "mean_speed"}
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(sg.constrained("LearningServer", **LIMITS), skip_render_check=True)


def test_a_system_without_tables_has_the_same_costs(monkeypatch):
    expected = costs_of(sg.constrained("LearningServer", **LIMITS))
    monkeypatch.setattr(tables, "MAX_STATES", 10)
    env = sg.constrained("LearningServer", **LIMITS)
    assert not env.unwrapped.tabular
    np.testing.assert_allclose(costs_of(env), expected)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "from the spec"])
def test_vector_envs(mode):
    if mode == "from the spec":
        single = gym.make("servicegym/LearningServer-v0", max_episode_steps=4)
        envs = gym.make_vec(sg.constrained(single, **LIMITS).spec, 3)
    else:
        options = {"max_episode_steps": 4, "autoreset_mode": mode}
        envs = sg.constrained(gym.make_vec("servicegym/LearningServer-v0", 3, **options), **LIMITS)
    states, _ = envs.reset(seed=0)
    for step in range(7):
        actions = np.array([0, 1, step % 2])
        expected = np.array(list(map(expected_costs, states, actions)))
        states, *_, info = envs.step(actions)
        np.testing.assert_allclose(info["cost"], expected * (step != 4 or mode == "SameStep"))
    assert not sg.evaluate(envs, "lqf").feasible


class Clipped(Metered):
    def summarise(self, metrics):
        spread = (metrics["m0"] - metrics["m1"]) ** 0.5
        return metrics | {"late": max(metrics["m0"] - 0.1, 0), "spread": spread}


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({}, "no limit is given"),
        ({"at_most": {"m9": 1}}, "unknown metric of Clipped 'm9'.*m0, m1"),
        ({"at_most": {"m0": float("nan")}}, "finite number"),
        ({"at_least": {"m0": "1"}}, "finite number"),
        ({"at_most": 0.5}, "must be a dict"),
        ({"at_most": {"late": 1}}, "cannot be limited"),
        ({"at_most": {"spread": 1}}, "cannot be limited"),
    ],
)
def test_refusals(limits, message):
    toy = random_toy(0)
    env = env_of(Clipped, P=toy.P.tolist(), R=toy.R.tolist(), M=toy.M.tolist())
    with pytest.raises(ValueError, match=message):
        sg.constrained(env, **limits)
    assert sg.constrained(env, {"m0": 1}).cost_limits == [1]


def test_a_wrapper_that_changes_actions_must_go_outside():
    env = gym.make("servicegym/LearningServer-v0")
    flipped = gym.wrappers.TransformAction(env, lambda action: 1 - action, env.action_space)
    with pytest.raises(ValueError, match="put the limits on the env first"):
        sg.constrained(flipped, **LIMITS)
