import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from servicegym.envs import finite
from tests.toys import Dense, DenseEpisodic, env_of

NAMES = [
    "DiscretionaryRelease",
    "TwoServerRelease",
    "TwoClassRelease",
    "TwoClassReleasePartial",
    "LearningServer",
    "OverworkPool",
]


def optimal_actions(name):
    env = gym.make(f"servicegym/{name}-v0", observation="index")
    best, tables = sg.solve(env), sg.tables(env)
    everywhere = np.arange(len(tables.states))
    return best.value * tables.step_length, best.policy.probabilities(
        everywhere, tables.mask
    ).argmax(1)


def assert_near(means, expected):
    error = np.std(means, ddof=1) / np.sqrt(len(means))
    assert abs(np.mean(means) - expected) < 4 * error < 0.12 * abs(expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_single_env_earns_the_optimum(name):
    gain, actions = optimal_actions(name)
    actions = actions.tolist()
    env, means = gym.make(f"servicegym/{name}-v0", observation="index").unwrapped, []
    for seed in range(20):
        (state, _), rewards = env.reset(seed=seed), []
        for _ in range(30_000):
            state, reward, *_ = env.step(actions[state])
            rewards.append(reward)
        means.append(np.mean(rewards[4000:]))
    assert_near(means, gain)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_vector_env_earns_the_optimum(name):
    gain, actions = optimal_actions(name)
    envs = gym.make_vec(f"servicegym/{name}-v0", 256, observation="index", max_episode_steps=-1)
    (states, _), totals = envs.reset(seed=0), np.zeros(256)
    for step in range(15_000):
        states, rewards, *_ = envs.step(actions[states])
        totals += rewards * (step >= 5000)
    assert_near(totals / 10_000, gain)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_without_tables_the_paths_are_the_same(name, monkeypatch):
    def paths():
        env, envs = (
            gym.make(f"servicegym/{name}-v0"),
            gym.make_vec(f"servicegym/{name}-v0", 8, max_episode_steps=70),
        )
        found = []
        for each in (env, envs):
            each.reset(seed=4)
            each.action_space.seed(4)
            for _ in range(150):
                observation, reward, *ends, info = each.step(each.action_space.sample())
                found += [observation, reward, *ends, info["action_mask"]]
        return np.concatenate([np.ravel(part) for part in found]), env.unwrapped.tabular

    with_tables, tabular = paths()
    monkeypatch.setattr(finite, "fits", lambda system: False)
    without, still_tabular = paths()
    assert (tabular, still_tabular) == (True, False)
    assert without == pytest.approx(with_tables)


def test_the_index_names_the_state():
    by_index, plain = (
        gym.make("servicegym/LearningServer-v0", observation=kind) for kind in ("index", "vector")
    )
    states = sg.tables(plain).states
    assert by_index.observation_space == gym.spaces.Discrete(900)
    assert states[by_index.reset(seed=2)[0]].tolist() == plain.reset(seed=2)[0].tolist()
    for step in range(300):
        assert states[by_index.step(step % 2)[0]].tolist() == plain.step(step % 2)[0].tolist()


def test_continuing_tasks_are_cut_where_stated():
    cuts = [gym.spec(f"servicegym/{name}-v0").max_episode_steps for name in NAMES]
    assert cuts == [2000] * 5 + [20_000]


@pytest.mark.slow
def test_a_long_row_is_sampled_in_proportion():
    law = np.arange(1, 21) / 210
    envs = gym.make_vec(
        gym.envs.registration.EnvSpec(
            "Long-v0", vector_entry_point="servicegym.envs.finite_vector:FiniteVectorEnv"
        ),
        50_000,
        system_class=Dense,
        P=np.tile(law, (20, 2, 1)),
        R=np.zeros((20, 2)),
    )
    envs.reset(seed=0)
    states = envs.step(np.zeros(50_000, dtype=int))[0][:, 0].astype(int)
    assert np.bincount(states) / 50_000 == pytest.approx(law, abs=0.006)


def test_an_episode_that_has_ended_needs_a_reset():
    env = env_of(DenseEpisodic, P=[[[0, 1]] * 2] * 2, R=[[1, 2]] * 2)
    env.reset(seed=0)
    assert env.step(1)[1:3] == (2.0, True)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
