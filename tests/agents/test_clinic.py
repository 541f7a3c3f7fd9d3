import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from servicegym import agents
from tests.clinic_cases import clinic

pytest.importorskip("sb3_contrib")

# Each customer would wait 28 minutes for the doctor, unless held back before the lab.
LATE_DOCTOR = clinic({"lab": {"mean": 2}, "doctor": {"opens": [30] * 2, "after": ["lab"]}}, 2)
QUICK = {"envs": 32, "n_steps": 16, "batch_size": 128, "n_epochs": 4, "net_arch": [16, 16]}


@pytest.fixture(scope="module")
def trained():
    env = gym.make("servicegym/Clinic-v0", clinic=LATE_DOCTOR)
    return env, agents.train(env, steps=5_000, settings={**QUICK, "learning_rate": 0.005})


def chances(env, agent, observations):
    sampling = agent.bound_to(env.unwrapped, stochastic=True)
    return sampling.probabilities(observations, env.unwrapped.masks_of(observations))


@pytest.mark.slow
def test_the_agent_learns_to_idle(trained):
    env, agent = trained
    assert sg.evaluate(env, "lcw", episodes=2).metrics["red_faces"] == 2
    assert sg.evaluate(env, agent, episodes=2).metrics["red_faces"] == 0


def test_a_candidates_probability_goes_with_its_row(trained):
    env, agent = trained
    env.reset(seed=0)
    for _ in range(2):
        env.step(2)
    observations = np.tile(env.unwrapped.observe(), (2, 1))
    customers = env.unwrapped.split(observations)[2]
    customers[:, 0, 3] += 9
    customers[1] = customers[1, ::-1].copy()
    first, swapped = chances(env, agent, observations)
    assert first[0] != pytest.approx(first[1])
    assert swapped == pytest.approx(first[[1, 0, 2]], rel=1e-4)


@pytest.mark.slow
def test_a_saved_agent_acts_the_same(trained, tmp_path):
    env, agent = trained
    agent.save(tmp_path / "agent")
    observations = env.reset(seed=0)[0][None]
    loaded = agents.load(tmp_path / "agent")
    np.testing.assert_array_equal(
        chances(env, loaded, observations), chances(env, agent, observations)
    )
