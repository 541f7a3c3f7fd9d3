import copy
import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import servicegym as sg
from servicegym import agents
from tests.toys import random_process

SAMPLE = Path(__file__).with_name("table-spec-v1.json")


def episodic_env(**options):
    P, R = random_process(3, states=5, branches=3)
    paid = R[..., None] + np.arange(5)
    mask = np.array([[1, 1], [1, 0], [0, 1], [1, 1], [1, 1]])
    P[:, :, 4] += 0.25
    return sg.from_tables(P / 1.25, paid, [0.5, 0.5, 0, 0, 0], mask=mask, terminal=[4], **options)


def path_of(env):
    steps = [env.reset(seed=1)[0]]
    for step in range(60):
        observation, reward, terminated, truncated, _ = env.step(step % 2)
        steps += [observation, reward, terminated, truncated]
        if terminated or truncated:
            steps.append(env.reset()[0])
    return np.hstack(steps).tolist()


@pytest.mark.parametrize(
    "build",
    [
        episodic_env,
        lambda: episodic_env(observation="vector", max_episode_steps=2),
        lambda: sg.from_tables(random_process(0)[0], [[1, -np.inf]] * 4, step_length=0.5),
    ],
)
def test_an_env_is_built_again_from_the_json_of_its_spec(build):
    env = build()
    text = env.spec.to_json()
    json.loads(text, parse_constant=pytest.fail)
    again = gym.make(EnvSpec.from_json(text))
    assert again.spec == env.spec and again.observation_space == env.observation_space
    assert path_of(again) == path_of(env) == path_of(pickle.loads(pickle.dumps(env)))
    assert sg.solve(again).value == sg.solve(env).value
    assert gym.make_vec(env.spec, 2).reset(seed=0)[0].shape[0] == 2


def test_the_arrays_are_not_encoded_until_they_are_read(tmp_path):
    env = episodic_env(max_episode_steps=9)
    sg.compare(copy.deepcopy(env))
    agents.train(env, "tabular", steps=100).save(tmp_path)
    assert "tables" not in vars(env.unwrapped.spec._source[0])
    assert sg.evaluate(env, agents.load(tmp_path)).method == "exact"


def test_a_spec_of_version_1_opens():
    assert path_of(gym.make(EnvSpec.from_json(SAMPLE.read_text()))) == path_of(episodic_env())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "newer servicegym"),
        ({"targets": "AAAAAA=="}, "damaged"),
        ({"ends": ""}, "damaged"),
        ({"ends": "AAA="}, "damaged"),
        ({"mask": "not base64"}, "damaged"),
        ({"entry_rewards": ""}, "damaged"),
    ],
)
def test_a_damaged_spec_is_refused(change, message):
    spec = episodic_env().spec
    with pytest.raises(ValueError, match=message):
        gym.make(spec, tables=spec.kwargs["tables"] | change)
