import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

import servicegym as sg
from servicegym import agents
from tests.names import ENVS
from tests.toys import Dense, DenseEpisodic


def counter(system, **arguments):
    """It counts 0, 1, 2, 3, and is paid the count."""
    P = [[np.eye(4)[min(s + 1, 3)].tolist()] * 2 for s in range(4)]
    name = f"counter/{system.__name__}-v0"
    if name not in gym.registry:
        sg.register(name, system, P=P, R=[[s, s] for s in range(4)])
    return gym.make(name, **arguments)


@pytest.fixture(autouse=True)
def _own_registry():
    before = set(gym.registry)
    yield
    for name in set(gym.registry) - before:
        del gym.registry[name]


@pytest.mark.slow
@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize(
    ("system", "limit", "truncated"),
    [(Dense, 3, True), (DenseEpisodic, None, False), (DenseEpisodic, 3, False)],
)
def test_restarts_in_the_same_step(system, limit, truncated, native):
    env = counter(system, max_episode_steps=limit)
    copies = agents.make_vec_env(env if native else wrappers.TransformReward(env, float), 2)
    assert hasattr(copies, "native") == native
    copies.reset()
    for step in range(9):
        observations, rewards, dones, infos = copies.step(np.zeros(2, dtype=int))
        assert observations.tolist() == [[(step + 1) % 3]] * 2
        assert rewards.tolist() == [step % 3] * 2
        assert dones.tolist() == [step % 3 == 2] * 2
        assert infos[0] is not infos[1]
        assert ("terminal_observation" in infos[0]) == dones[0]
        if dones[0]:
            assert infos[0]["terminal_observation"].tolist() == [3]
            assert infos[0]["TimeLimit.truncated"] == truncated


@pytest.mark.slow
@pytest.mark.parametrize("name", ENVS)
def test_what_was_returned_never_changes(name):
    copies = agents.make_vec_env(gym.make(f"servicegym/{name}-v0", max_episode_steps=3), 3, seed=0)
    copies.action_space.seed(0)
    returned = [copies.reset()]
    kept = [returned[0].copy()]
    for _ in range(7):
        actions = np.array([copies.action_space.sample() for _ in range(3)])
        *arrays, infos = copies.step(actions)
        arrays += [info["terminal_observation"] for info in infos if info]
        returned += arrays
        kept += [array.copy() for array in arrays]
        assert all(observation in copies.observation_space for observation in arrays[0])
    assert all(map(np.array_equal, returned, kept))


def test_masks_are_those_of_the_observations(env):
    copies = agents.make_vec_env(gym.make(env.spec, max_episode_steps=7), 16, seed=0)
    copies.reset()
    assert is_masking_supported(copies)
    assert not is_masking_supported(agents.make_vec_env("ServiceFactory", 1))
    for _ in range(20):
        observations, *_ = copies.step(np.zeros(16, dtype=int))
        masks = env.unwrapped.masks_of(observations)
        assert np.array_equal(get_action_masks(copies), masks)
        assert np.array_equal(copies.env_method("action_masks", indices=[3, 1]), masks[[3, 1]])


@pytest.mark.parametrize("native", [True, False])
def test_neighbouring_seeds_share_no_stream(env, native):
    def paths(seed):
        given = env if native else wrappers.TransformReward(env, float)
        copies = agents.make_vec_env(given, 4, seed)
        copies.reset()
        steps = [copies.step(np.ones(4, dtype=int))[0][:, 0] for _ in range(100)]
        return {tuple(path) for path in np.transpose(steps)}

    assert paths(0) == paths(0)
    assert len(paths(0) | paths(1)) == 8


def test_works_under_the_usual_wrappers():
    copies = VecMonitor(
        agents.make_vec_env(counter(Dense, max_episode_steps=5, render_mode="rgb_array"), 2)
    )
    copies.reset()
    infos = [copies.step(np.zeros(2, dtype=int))[3] for _ in range(5)]
    assert infos[-1][1]["episode"]["r"] == 0 + 1 + 2 + 3 + 3
    assert copies.render().ndim == 3
    with pytest.raises(AttributeError, match="parameters are fixed"):
        copies.set_attr("R", 0)


@pytest.mark.slow
@pytest.mark.parametrize("own_env", [False, True])
def test_the_callback_scores_and_does_not_disturb(env, own_env):
    def learn(steps, callback=None):
        copies = VecNormalize(agents.make_vec_env(env, 8))
        model = PPO("MlpPolicy", copies, n_steps=16, n_epochs=2, seed=0)
        return model.learn(steps, callback)

    gaps = agents.GapCallback(env if own_env else None, every=200, stochastic=True)
    model = learn(640, gaps)
    assert [point["steps"] for point in gaps.curve] == [256, 512, 640]
    assert gaps.curve[0]["gap"] == sg.evaluate(env, learn(256), stochastic=True).gap
    assert gaps.curve[-1]["value"] == sg.evaluate(env, model, stochastic=True).value
    assert all(map(torch.equal, model.policy.parameters(), learn(640).policy.parameters()))


def test_the_callback_takes_an_off_policy_model_on_a_plain_env(env):
    gaps = agents.GapCallback(every=100)
    model = DQN("MlpPolicy", env, buffer_size=200, seed=0).learn(200, gaps)
    assert [point["steps"] for point in gaps.curve] == [100, 200]
    assert gaps.curve[-1]["gap"] == sg.evaluate(env, model).gap
