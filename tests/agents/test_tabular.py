import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import servicegym as sg
from servicegym import agents
from servicegym.agents.loops import actions_without_loops
from servicegym.systems.mdp import Mdp
from tests.toys import Dense, DenseEpisodic, chain_value, env_of, every_policy


def dense_process(seed, states=4):
    rng = np.random.default_rng(seed)
    return rng.dirichlet(np.ones(states), size=(states, 2)), rng.normal(size=(states, 2))


def actions_of(agent, states):
    return [agent(np.array([state], dtype=np.float32)) for state in range(states)]


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_finds_the_best_average_reward_of_brute_force(seed):
    P, R = dense_process(seed)
    agent = agents.train(env_of(Dense, P=P, R=R), "tabular", steps=400_000, seed=seed)
    chosen = range(4), actions_of(agent, 4)
    best = max(chain_value(*policy) for policy in every_policy(P, R))
    assert agent.algo == "tabular"
    assert chain_value(P[chosen], R[chosen]) > best - 0.01


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_finds_the_best_return_of_brute_force(seed):
    P, R = dense_process(seed)
    P = 0.7 * P + 0.3 * np.eye(4)[-1]

    def total(chain, rewards):
        return np.linalg.solve(np.eye(3) - chain[:3, :3], rewards[:3])[0]

    agent = agents.train(env_of(DenseEpisodic, P=P, R=R), "tabular", steps=400_000, seed=seed)
    chosen = range(4), actions_of(agent, 4)
    assert total(P[chosen], R[chosen]) > max(total(*p) for p in every_policy(P, R)) - 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters", "steps", "gap"),
    [
        ("DiscretionaryRelease", {}, 50_000_000, 0.01),
        ("DiscretionaryRelease", {"arrival_rate": 0.3, "capacity": 12}, 20_000_000, 0.01),
        ("LearningServer", {"buffers": 3}, 20_000_000, 0.01),
    ],
)
def test_comes_close_to_the_optimum(name, parameters, steps, gap):
    env = gym.make(f"servicegym/{name}-v0", **parameters)
    assert sg.evaluate(env, agents.train(env, "tabular", steps=steps)).gap < gap


def test_learns_without_the_probabilities_or_the_solution(env, monkeypatch):
    expected = agents.train(env, "tabular", steps=50_000)  # which also lays out the env's sampler
    for hidden in ("probabilities", "rewards", "targets"):
        monkeypatch.setattr(Mdp, hidden, property(lambda _: pytest.fail("it peeked")))
    agent = agents.train(env, "tabular", steps=50_000)
    states = env.unwrapped.tables.states
    assert [agent(state) for state in states] == [expected(state) for state in states]


@pytest.mark.slow
def test_does_not_loop_where_waiting_is_free():
    lake = gym.make("FrozenLake-v1")
    agent = agents.train("FrozenLake-v1", "tabular", 10_000_000)
    assert sg.evaluate(lake.unwrapped, agent).value == pytest.approx(14 / 17, rel=0.03)


@given(st.integers(0, 10**6))
def test_every_state_is_given_a_way_out_and_no_other_changes(seed):
    rng = np.random.default_rng(seed)
    values, leads = rng.uniform(1, 2, (6, 2)), rng.integers(6, size=(6, 2))
    values[0], leads[np.arange(6), rng.integers(2, size=6)] = 0, np.maximum(np.arange(6) - 1, 0)

    def ends(actions):
        states = np.arange(6)
        for _ in range(6):
            states = np.where(states == 0, 0, leads[states, actions[states]])
        return states == 0

    seen, greedy = (np.arange(2, 12), leads[1:].ravel()), values.argmax(axis=1)
    actions = actions_without_loops(values, *seen, np.zeros(10, bool))
    assert ends(actions).all()
    assert (actions == greedy)[ends(greedy)].all()
    # A loop that pays is worth staying in.
    assert (actions_without_loops(values, *seen, np.ones(10, bool)) == greedy).all()


def test_takes_only_allowed_actions(env):
    agent, tables = agents.train(env, "tabular", steps=10), sg.tables(env)
    assert all(mask[agent(state)] for state, mask in zip(tables.states, tables.mask, strict=True))


def test_acts_under_other_parameters_and_in_no_other_system(env):
    agent = agents.train(env, "tabular", steps=100_000)
    assert sg.evaluate(gym.make(env.spec, arrival_rate=0.3), agent).method == "exact"
    assert [agent([5, periods]) for periods in range(1, 9)] == [
        agent([4, periods]) for periods in range(1, 9)
    ]
    with pytest.raises(ValueError, match=r"capacity=4.*it reads \(jobs, periods\), not"):
        sg.evaluate("LearningServer", agent)
    with pytest.raises(ValueError, match="no state"):
        agent([0.5, 0])


@pytest.mark.slow
def test_works_without_the_extra(tmp_path):
    script = """
import sys
sys.modules.update(torch=None, stable_baselines3=None, sb3_contrib=None, tensorboard=None)
import servicegym as sg
from servicegym import agents

agents.train("DiscretionaryRelease", steps=1000, curve=1).save("run")
print(sg.evaluate("DiscretionaryRelease", agents.load("run")).method)
for ask in (lambda: agents.train("DiscretionaryRelease", "ppo"), lambda: agents.GapCallback):
    try:
        ask()
    except ImportError as error:
        print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.startswith("exact\n"), done.stderr
    assert done.stdout.count('pip install ".[agents]"') == 2
