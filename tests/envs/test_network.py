"""The network envs, beyond what the conformance suite asks of every env."""

import copy
import inspect
import pickle

import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from servicegym.baselines.network.rules import IndexPolicy
from servicegym.envs.finite import is_finite
from servicegym.envs.network import CrissCrossEnv
from servicegym.systems.network.rules import FEATURES, index_rule
from servicegym.systems.network.simulation import Runs, Tally
from tests.networks import make, one_queue, random_network

pytestmark = pytest.mark.filterwarnings("ignore:.*overflow")


def path(env, seed, steps=200):
    env.action_space.seed(0)
    env.reset(seed=seed)
    return [env.step(env.action_space.sample())[0].tolist() for _ in range(steps)]


@pytest.mark.parametrize(
    ("name", "parameters", "finite"),
    [
        ("CrissCross", {}, True),
        ("CrissCross", {"caps": None}, False),
        ("CrissCross", {"caps": [5, None, 5]}, False),
        ("CrissCross", {"hyperexponential": True}, False),
        ("Reentrant", {"caps": 10}, True),
        ("Reentrant", {"caps": 10, "stations": 10}, False),
    ],
)
def test_only_a_capped_exponential_network_of_modest_size_is_finite(name, parameters, finite):
    env = make(name, **parameters)
    assert is_finite(env) == finite
    assert path(env, 0) == path(pickle.loads(pickle.dumps(env)), 0)
    assert getattr(env, "_tables", None) is None  # stepping needs none


def test_masks_forbid_empty_classes_unless_all_are_empty():
    env = make(idling=True)
    assert env.action_space == gym.spaces.MultiDiscrete([3, 3])
    for jobs, mask in [
        ([0, 0, 0], [1, 1, 1, 1, 1, 1]),
        ([2, 0, 0], [1, 0, 1, 1, 1, 1]),
        ([0, 1, 0], [1, 1, 1, 1, 0, 1]),
        ([0, 0, 1], [0, 1, 1, 0, 1, 1]),
    ]:
        observation, info = env.reset(options={"state": jobs})
        assert (observation.tolist(), info["action_mask"].tolist()) == (jobs, mask)
    assert {env.action_space.sample(info["action_mask"])[0] for _ in range(40)} == {1, 2}


def test_a_step_pays_the_cost_of_the_state_that_it_leaves():
    env = make("NModel", caps=None)
    env.reset(seed=0, options={"state": np.array([4, 5], np.float32)})
    assert env.step([0, 1])[1] == pytest.approx(-(3 * 4 + 5) / (1.7 * 0.95 + 2))


@pytest.mark.parametrize("caps", [20, None])
@pytest.mark.parametrize("state", [[1, 2], [1, 2, -1], [0.5, 0, 0], [0, 0, 1e9], "abc"])
def test_a_state_outside_the_space_is_refused(caps, state):
    with pytest.raises(ValueError, match="state"):
        make("CrissCross", caps=caps).reset(options={"state": state})


def test_a_bad_action_changes_nothing():
    env = make("CrissCross")
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    for action in (np.array([2, 0]), np.array([0, -1]), np.array([0]), 0, [0.0, 0.0]):
        with pytest.raises(ValueError, match=r"an integer for each server, from 0 to \[1, 0\]"):
            env.step(action)
    assert all(np.array_equal(env.step([0, 0])[0], twin.step([0, 0])[0]) for _ in range(50))


def test_observations_may_be_indices_only_where_there_are_tables():
    indexed, plain = make(observation="index"), make()
    assert sg.tables(plain).states[path_of_indices(indexed)].tolist() == path(plain, 1)
    assert sg.evaluate(indexed, "c_mu").value == sg.evaluate(plain, "c_mu").value
    with pytest.raises(ValueError, match="observation='index'"):
        make(observation="index", caps=None)


def path_of_indices(env):
    env.action_space.seed(0)
    env.reset(seed=1)
    return [env.step(env.action_space.sample())[0] for _ in range(200)]


def test_a_subclass_keeps_its_methods_its_tables_and_its_baselines():
    class Mine(CrissCrossEnv):
        def __init__(self, room):
            super().__init__(caps=room)

        def describe(self):
            return "mine"

    env = copy.deepcopy(Mine(3))
    assert isinstance(env, Mine) and env.describe() == "mine"
    assert sg.evaluate(env, "c_mu") == sg.evaluate(make("CrissCross", caps=3), "c_mu")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_env_the_vector_env_and_both_fast_paths_take_one_path(seed):
    options = {
        "idling": seed % 3 == 0,
        "hyperexponential": seed % 2 == 0,
        "caps": [4, None][seed // 3],
    }
    options["network"] = random_network(seed, load=0.9)
    env, steps, chance = make(**options), 1_500, np.random.default_rng(seed)
    weights = chance.normal(size=(len(env.layout.skills), len(FEATURES)))
    policy = IndexPolicy(env, index_rule(env.layout, weights, [-1] * len(env.layout.servers)))
    envs = gym.make_vec("servicegym/Network-v0", 2, **options)
    (observation, _), total = env.reset(seed=5), 0.0
    envs.reset(seed=[5, 6])
    for _ in range(steps):
        action = policy(observation)
        observation, reward, *_ = env.step(action)
        observations, rewards, *_ = envs.step(np.array([action, action]))
        assert (observations[0].tolist(), rewards[0]) == (observation.tolist(), reward)
        total += reward
    stepped = Tally.of(env._live)
    assert total / steps / env.step_length == pytest.approx(-stepped.jobs @ env.network.costs)
    followed = Runs(env.layout, [5, 6]).follow(policy.rule, steps)
    asked = Runs(env.layout, [5, 6]).ask(lambda jobs: policy.act(jobs, None, None), steps)
    for own, *others in zip(stepped, followed, asked, strict=True):
        assert all(np.array_equal(own, other[0]) for other in others)


def test_users_names_are_drawn_as_they_are():
    network = one_queue(next={"q": 0.2})
    network["servers"] = {"$\\bad{\x1b": network["servers"]["s0"]}
    env = make(network=network, render_mode="rgb_array")
    env.reset(options={"state": [12]})
    assert env.render().ndim == 3
    assert env.describe() == "$\\bad{\\x1b: 12 in q"


@pytest.mark.slow
def test_maskable_ppo_learns_and_is_scored_within_the_masks():
    contrib = pytest.importorskip("sb3_contrib")
    env = gym.make("servicegym/CrissCross-v0", caps=4)
    model = contrib.MaskablePPO("MlpPolicy", env, n_steps=64, batch_size=64, n_epochs=1, seed=0)
    model.learn(64)
    for stochastic in (False, True):
        exact = sg.evaluate(env, model, stochastic=stochastic)
        assert exact.method == "exact" and 0 <= exact.gap < 0.3
    uncapped = gym.make("servicegym/CrissCross-v0", caps=None, arrival_rate=0.3)
    assert sg.evaluate(uncapped, model, steps=1_000).value == pytest.approx(-0.7, abs=0.1)


@pytest.mark.parametrize("caps", [3, None])
def test_a_network_env_is_of_the_class_that_was_called_and_so_are_its_copies(caps):
    env = CrissCrossEnv(caps=caps)
    env.reset(seed=0)
    twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    path = [env.step([0, 0])[1] for _ in range(50)]
    for twin in twins:
        assert type(twin) is type(env) is CrissCrossEnv
        assert is_finite(twin) == (caps is not None)
        assert [twin.step([0, 0])[1] for _ in range(50)] == path
        with pytest.raises(AttributeError, match="on a live env"):
            twin.mu2 = 2
    assert not hasattr(CrissCrossEnv, "mu2") and "mu2" not in dir(CrissCrossEnv)
    assert "observation" in inspect.signature(CrissCrossEnv).parameters
