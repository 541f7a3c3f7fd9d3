"""What RL libraries expect of an env: autoreset modes, stray arguments, fixed parameters."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from servicegym.common.compatibility import FIRST_BASELINES
from servicegym.envs.release import DiscretionaryReleaseEnv

every_env = pytest.mark.parametrize("env_id", FIRST_BASELINES)
pytestmark = pytest.mark.filterwarnings("ignore:.*out of date")


@pytest.mark.slow
@every_env
def test_same_step_autoreset_equals_resetting_by_hand(env_id):
    limit = 20 if "Staffing" in env_id else 3  # there the episodes end by themselves
    same = gym.make_vec(env_id, 3, max_episode_steps=limit, autoreset_mode="SameStep")
    by_hand = gym.make_vec(
        env_id, 3, max_episode_steps=limit, autoreset_mode=AutoresetMode.DISABLED
    )
    assert same.autoreset_mode is same.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
    same.action_space.seed(0)
    for envs in (same, by_hand):
        envs.reset(seed=0)
        envs.step(np.zeros(envs.action_space.shape, envs.action_space.dtype))
        envs.reset(options={"reset_mask": np.array([True, False, False])})
    endings = 0
    for _ in range(26):
        actions = same.action_space.sample()
        *result, info = same.step(actions)
        *expected, _ = by_hand.step(actions)
        ended = expected[2] | expected[3]
        assert ("final_obs" in info) == ended.any()
        if ended.any():
            endings += ended.sum()
            assert np.array_equal(info["_final_obs"], ended)
            assert np.array_equal(np.stack(info["final_obs"][ended]), expected[0][ended])
            with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
                by_hand.step(actions)
            expected[0], fresh = by_hand.reset(options={"reset_mask": ended})
            assert all(np.array_equal(info[key], value) for key, value in fresh.items())
        assert all(np.array_equal(a, b) for a, b in zip(result, expected, strict=True))
    assert endings >= 6


def test_an_unknown_autoreset_mode_is_named():
    with pytest.raises(ValueError, match="did you mean 'SameStep'"):
        gym.make_vec("servicegym/DiscretionaryRelease-v0", 2, autoreset_mode="same_step")


@every_env
def test_minaris_reset_option_is_accepted_and_no_other(env_id):
    for env in (gym.make(env_id), gym.make_vec(env_id, 2)):
        shown, _ = env.reset(seed=0, options={"minari_autoseed": False})
        assert np.array_equal(shown, env.reset(seed=0)[0])
        with pytest.raises(ValueError, match="autoseed"):
            env.reset(options={"autoseed": False})


@every_env
def test_a_parameter_cannot_be_set_on_a_live_env(env_id):
    env, envs = gym.make(env_id), gym.make_vec(env_id, 2)
    system = env.unwrapped.system
    name = next(name for name, value in system if type(value) in (int, float))
    for attempt in (
        lambda: setattr(env.unwrapped, name, 2),
        lambda: env.set_wrapper_attr(name, 2),
        lambda: setattr(envs, name, 2),
        lambda: setattr(env.unwrapped, "system", system),
        lambda: gym.make_vec(env_id, 1, "sync").set_attr(name, 2),
    ):
        with pytest.raises(AttributeError, match="on a live env"):
            attempt()
    env.unwrapped.label = "mine"
    assert env.get_wrapper_attr("label") == "mine"


def test_a_subclass_may_have_an_attribute_named_as_a_parameter():
    class Own(DiscretionaryReleaseEnv):
        def __init__(self):
            super().__init__()
            self.capacity = "mine"

    env = Own()
    env.capacity += " too"
    assert env.capacity == "mine too"
    assert not hasattr(DiscretionaryReleaseEnv(), "capacity")


@every_env
def test_frameskip_is_refused_as_torchrl_expects(env_id):
    for kind in (TypeError, ValueError):
        with pytest.raises(kind, match="unexpected keyword argument 'frameskip'"):
            gym.make(env_id, frameskip=1)
