import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv, TaxiEnv
from scipy import sparse

import servicegym as sg
from tests.toys import random_process


def value_iteration(P, R, discount, steps):
    values = np.zeros(len(R))
    for _ in range(steps):
        values = (R + discount * P @ values).max(axis=1)
    return values


def induction(P, steps, discount=1.0):
    """Backward induction on a toy-text P."""
    values = np.zeros(len(P))
    for _ in range(steps):
        later = values.tolist()
        for state, actions in P.items():
            values[state] = max(
                sum(p * (r + discount * later[to] * (not end)) for p, to, r, end in ways)
                for ways in actions.values()
            )
    return values


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.float32,
        lambda P: sparse.coo_matrix(P.reshape(-1, 6)),
        lambda P: [sparse.csr_array(P[:, a]) for a in range(2)],
    ],
)
def test_tables_in_any_form_have_their_values(form, seed):
    P, R = random_process(seed, states=6)
    best = sg.solve(sg.from_tables(form(P), R, start=3), discount=0.8)
    expected = value_iteration(P, R, 0.8, 200)
    assert best.values == pytest.approx(expected, abs=1e-6)
    assert best.value == pytest.approx(expected[3], abs=1e-6)
    assert best.policy(2) == (R + 0.8 * P @ expected)[2].argmax()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("states", [3, 4])
def test_a_matrix_for_each_action(states):
    generator = np.random.default_rng(states)
    P = generator.dirichlet(np.ones(states), (3, states))  # [action, state, next state]
    R = generator.normal(size=P.shape) * (generator.random(P.shape) < 0.6)
    means = (P * R).sum(axis=2).T
    expected = value_iteration(P.swapaxes(0, 1), means, 0.8, 200)
    sparse_P, sparse_R = ([sparse.csr_matrix(each) for each in given] for given in (P, R))
    for env in (
        sg.from_tables(list(P), means, first_axis="action"),
        sg.from_tables(P, R, first_axis="action"),
        sg.from_tables(sparse.vstack(sparse_P), sparse_R, first_axis="action"),
        sg.from_tables(P.swapaxes(0, 1), sparse_R, first_axis="state"),
        sg.from_tables(np.array(sparse_P), [R[0], *sparse_R[1:]]),
    ):
        assert sg.solve(env, discount=0.8).values == pytest.approx(expected)


def test_as_many_states_as_actions_are_read_state_first_with_a_warning():
    P, R = random_process(1, states=2, branches=2)
    with pytest.warns(UserWarning, match='P has as many.*first_axis="action"') as caught:
        env = sg.from_tables(list(P), R)
    assert caught[0].filename == __file__
    assert sg.solve(env, discount=0.8).values == pytest.approx(value_iteration(P, R, 0.8, 200))


def test_tables_keep_what_was_given_and_nothing_that_is_forbidden():
    P, R = random_process(2, states=7, branches=3)
    mask, terminal = np.arange(14).reshape(7, 2) % 3 > 0, np.isin(np.arange(7), [2, 6])
    P[~mask], R[~mask] = np.nan, np.nan
    matrix, rewards = sparse.csr_array(P.reshape(14, 7)), R.copy()
    env = sg.from_tables(matrix, rewards, mask=mask, terminal=terminal)
    matrix.data[:], matrix.indices[:], rewards[:] = 0, 0, 0
    assert pickle.loads(pickle.dumps(env)).unwrapped.tables is env.unwrapped.tables
    found, running = sg.tables(env), mask & ~terminal[:, None]
    assert found.P.toarray().reshape(P.shape)[running] == pytest.approx(P[running])
    assert found.R[running].tolist() == R[running].tolist()
    assert found.P.toarray()[[4, 12], [2, 6]].tolist() == [1, 1]
    other = sg.from_tables(P, R + 1, mask=mask, terminal=terminal)
    assert other.unwrapped.tables is not env.unwrapped.tables


def test_values_under_each_criterion():
    P, R = random_process(0, states=5, branches=5)
    P, start = 0.9 * P + 0.02, np.array([0.5, 0, 0.25, 0.25, 0])
    env = sg.from_tables(P, R, start, step_length=0.5)
    assert sg.solve(env, horizon=4).values == pytest.approx(value_iteration(P, R, 1, 4))
    for method in ("policy_iteration", "lp"):
        best = sg.solve(env, method=method)
        assert best.values + 0.5 * best.value == pytest.approx((R + P @ best.values).max(axis=1))
        assert start @ best.values == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("name", ["DiscretionaryRelease", "LearningServer"])
def test_our_tables_make_the_same_process(name):
    mdp = sg.tables(name)
    env = sg.from_tables(mdp.P, mdp.R, mdp.start, mask=mdp.mask, step_length=mdp.step_length)
    assert sg.solve(env).value == pytest.approx(sg.solve(name).value)
    assert pickle.loads(pickle.dumps(env)).unwrapped.tables is env.unwrapped.tables


def test_rewards_by_outcome_masks_and_endings():
    P, R = np.zeros((4, 2, 4)), np.zeros((4, 2, 4))
    P[0, 0], R[0, 0] = [0.5, 0.5, 0, 0], [-1, 5, 99, 99]
    P[0, 1, 1], R[0, 1, 1] = 1, 50
    P[2:, :, 2] = 1  # never reached, and with no way out
    env = sg.from_tables(P, R, mask=[[1, 0]] + [[1, 1]] * 3, terminal=[1])
    best = sg.solve(env)
    assert best.values == pytest.approx([4, 0, np.nan, np.nan], nan_ok=True)
    assert sg.loss_map(env, "random").gap == pytest.approx(0)
    played = {(env.reset(seed=seed)[0], *env.step(1)[:3]) for seed in range(20)}
    assert played == {(0, 0, -1, False), (0, 1, 5, True)}
    forbidding = sg.from_tables(np.ones((1, 2, 1)), [[-np.inf, 2]])
    assert forbidding.reset()[1]["action_mask"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"P": np.full((2, 3, 3), 1 / 3)}, r"P has shape \(2, 3, 3\).*first_axis"),
        ({"first_axis": "actions"}, "first_axis 'actions'"),
        ({"R": [sparse.eye_array(3)] * 3}, r"R has shape \(9, 3\)"),
        ({"R": [sparse.eye_array(3), sparse.eye_array(2)]}, "R must have a square matrix"),
        ({"R": [np.inf * sparse.eye_array(3)] * 2}, "reward of a transition is inf"),
        ({"P": np.zeros((3, 2, 3))}, "sum to 0"),
        ({"P": np.tile([np.nan, 1, 0], (3, 2, 1))}, "not finite"),
        ({"P": [[[1], [0.5, 0.5]]]}, "P must be an array"),
        ({"P": []}, "P has shape"),
        ({"P": np.full((3, 2, 3), 0.3)}, r"state=0\), action 0.*sum to 0.9"),
        ({"P": np.tile([2.0, -1, 0], (3, 2, 1))}, "negative"),
        ({"R": np.zeros((2, 3))}, r"R has shape \(2, 3\)"),
        ({"R": np.full((3, 2), np.nan)}, "reward is nan"),
        ({"start": 3}, "start=3"),
        ({"start": [0.5, 0.2, 0]}, "sum to 0.7"),
        ({"terminal": [0, 1, 0]}, "terminal must be"),
        ({"terminal": [0]}, "starts in a terminal state"),
        ({"mask": np.zeros((3, 2))}, "no action is allowed"),
        ({"step_length": 0}, "step_length"),
    ],
)
def test_wrong_tables_are_explained(changes, message):
    with pytest.raises(ValueError, match=message):
        sg.from_tables(**{"P": np.full((3, 2, 3), 1 / 3), "R": np.zeros((3, 2))} | changes)


class Corridor(gym.Env):
    """State 0 is entered with and without an ending, and state 3 is a wall."""

    observation_space, action_space = gym.spaces.Discrete(4), gym.spaces.Discrete(2)

    def __init__(self):
        self.P = {
            0: {0: [(1.0, 1, -1, False)], 1: [(1.0, 0, 0, True)]},
            1: {0: [(0.5, 2, 0, False), (0.5, 0, 0, False)], 1: [(1.0, 1, -1, False)]},
            2: {0: [(0.25, 0, 20, True), (0.75, 0, 4, True)]},
        }

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = 0
        return 0, {}

    def step(self, action):
        ways = self.P[self.at][action]
        _, self.at, reward, ended = ways[self.np_random.choice(len(ways), p=[w[0] for w in ways])]
        return self.at, reward, ended, False, {}


@pytest.mark.slow
def test_any_env_with_a_toy_text_p():
    assert sg.solve(Corridor()).value == pytest.approx(6)
    assert sg.solve(Corridor(), horizon=5).values[:3] == pytest.approx(induction(Corridor().P, 5))
    assert sg.evaluate(Corridor(), lambda state: 0).value == pytest.approx(6)
    simulated = sg.evaluate(Corridor(), lambda state: 0, method="simulation")
    assert simulated.value == pytest.approx(6, abs=4 * simulated.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["FrozenLake8x8-v1", "CliffWalkingSlippery-v1"])
def test_gymnasiums_envs_against_backward_induction(name):
    env = gym.make(name).unwrapped
    expected = induction(env.P, 40, 0.95)
    running = ~sg.tables(env).terminal
    best = sg.solve(env, horizon=40, discount=0.95)
    assert best.values[running] == pytest.approx(expected[running])
    assert best.value == pytest.approx(env.initial_state_distrib @ expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_time_limit_is_the_horizon():
    env, right = gym.make("FrozenLake-v1", max_episode_steps=20), lambda state: 2
    assert sg.solve(env).value == pytest.approx(induction(env.unwrapped.P, 20)[0])
    assert sg.solve(env, horizon=50).value == sg.solve(env).value
    only_right = {state: {2: actions[2]} for state, actions in env.unwrapped.P.items()}
    assert sg.evaluate(env, right).value == pytest.approx(induction(only_right, 20)[0])
    assert sg.solve(env, discount=0.5).value == sg.solve(env.unwrapped, discount=0.5).value
    with pytest.warns(UserWarning, match="leaves out the time limit of 20 steps"):
        sg.loss_map(env, sg.solve(env.unwrapped).policy)
    with pytest.warns(UserWarning, match="leaves out the time limit of 20 steps"):
        assert round(sg.solve(env, discount=0.99).value, 4) == 0.5420


@pytest.mark.slow
def test_taxis_mask_is_advice():
    env = TaxiEnv()
    assert sg.evaluate(env, lambda state: 5, horizon=3).value == pytest.approx(-30)

    def last_allowed(state, mask):
        assert mask.tolist() == env.action_mask(state).tolist()
        return int(np.flatnonzero(mask[:5])[-1])

    assert sg.evaluate(env, last_allowed, horizon=3).value == pytest.approx(-3)


@pytest.mark.slow
def test_scoring_leaves_the_users_env_as_it_was():
    env = FrozenLakeEnv()
    env.reset(seed=1)
    env.step(2)
    twin = copy.deepcopy(env)
    sg.compare(env, {"down": lambda state: 1}, horizon=10)
    assert [env.step(3) for _ in range(9)] == [twin.step(3) for _ in range(9)]


class Tolled(FrozenLakeEnv):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, reward - (state == 10), *rest


class Scattered(Corridor):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = int(self.np_random.integers(2))
        return self.at, {}


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (Tolled, "led to 10 with reward -1.*P does not list"),
        (lambda: TaxiEnv(fickle_passenger=True), "P does not list"),
        (Scattered, "initial_state_distrib"),
    ],
)
def test_an_env_that_p_does_not_describe_is_not_solved(make, reason):
    with pytest.warns(UserWarning, match=reason), pytest.raises(ValueError, match="no known"):
        sg.solve(make())
