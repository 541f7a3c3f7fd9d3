"""The trained policies in the package."""

import gymnasium as gym
import pytest

import servicegym as sg
from servicegym.baselines import shipped

ENTRIES = shipped.entries()


def test_the_index_lists_every_file_once():
    files = sorted(path.name for path in shipped.FOLDER.glob("*.npz"))
    assert files
    assert [entry["file"] for entry in ENTRIES] == files


@pytest.mark.slow
@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry["file"])
def test_each_is_the_best_known_policy_of_its_own_case(entry):
    env = gym.make(entry["env"], **entry["parameters"])
    policy = sg.baseline(env, "best_known")
    assert policy.parameters == {key: entry[key] for key in ("algo", "steps", "seed")}
    assert policy(env.reset(seed=0)[0]) in env.action_space


def test_other_parameters_have_none():
    env = gym.make("servicegym/Clinic-v1", **{"arrivals.mean": 47.5})
    assert shipped.shipped_policy(env.unwrapped) is None
