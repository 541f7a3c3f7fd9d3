import numpy as np
import pytest

import servicegym as sg
from servicegym.envs.finite_vector import FiniteVectorEnv
from servicegym.envs.sampler import play_tables
from servicegym.systems import tables
from tests.toys import Dense, DenseEpisodic, env_of, random_process


class Spread(Dense):
    chances: list[float]

    def start(self):
        return [(chance, (s,)) for s, chance in enumerate(self.chances)]


class SpreadEpisodic(Spread, DenseEpisodic):
    pass


class Bet(sg.FiniteSystem):
    episodic = True
    actions = ("small", "large")

    def variables(self):
        return {"left": (0, 5)}

    def start(self):
        return [(0.25, (2,)), (0.5, (5,)), (0.25, (5,)), (0, (9,))]

    def terminal(self, state):
        return state.left == 0

    def reward(self, state, action):
        return -1

    def transitions(self, state, action):
        for chance, prize in [(0.05, 0)] * 10 + [(0.25, 2), (0.25, 10 * action)]:
            yield chance, (state.left - 1,), prize


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "criterion",
    [{}, {"discount": 0.9}, {"discount": 0}, {"horizon": 7}, {"method": "lp", "discount": 0.5}],
)
@pytest.mark.parametrize("system", [Spread, SpreadEpisodic])
def test_a_random_start_gives_the_mean_over_single_starts(system, criterion, seed):
    P, R = random_process(seed, states=5, branches=1 + seed % 2)
    if system.episodic:
        P = 0.7 * P + 0.3 * np.eye(5)[4]
    chances = np.random.default_rng(seed).dirichlet(np.ones(4))
    mixed, *singles = (env_of(system, P=P, R=R, chances=c) for c in (chances, *np.eye(4)))
    best = sg.solve(mixed, **criterion)
    expected = chances @ [sg.solve(env, **criterion).value for env in singles]
    assert best.value == pytest.approx(expected, abs=1e-8)
    assert best.lower - 1e-9 <= expected <= best.upper + 1e-9
    criterion = {name: value for name, value in criterion.items() if name != "method"}
    assert sg.evaluate(mixed, best.policy, **criterion).value == pytest.approx(expected, abs=1e-8)
    each = [sg.evaluate(env, "random", **criterion).value for env in singles]
    assert sg.evaluate(mixed, "random", **criterion).value == pytest.approx(chances @ each)


@pytest.mark.slow
def test_the_tables_have_the_mean_and_the_env_pays_what_is_drawn():
    env = env_of(Bet)
    mdp = sg.tables(env)
    assert mdp.start_distribution.tolist() == [0, 0, 0.25, 0, 0, 0.75]
    assert mdp.R[1:] == pytest.approx(np.tile([-0.5, 2], (5, 1)))
    assert sg.solve(env).value == pytest.approx(2 * 4.25)
    played = [(env.reset(seed=seed)[0][0], env.step(1)[1]) for seed in range(2000)]
    starts, rewards = np.transpose(played)
    assert set(rewards) == {-1, 1, 9}
    assert np.mean(rewards) == pytest.approx(2, abs=0.35)
    assert np.mean(starts) == pytest.approx(4.25, abs=0.1)
    assert [env.tables.can_pay(2, 1, 1, reward) for reward in (9, 2)] == [True, False]


def test_one_start_stays_an_index():
    P, R = random_process(3)
    mdp = sg.tables(env_of(Spread, P=P, R=R, chances=[0, 1]))
    assert type(mdp.start) is int
    assert mdp.start_distribution[mdp.start] == 1


def play(env, seed):
    path, ended = [env.reset(seed=seed)[0].tolist()], False
    while not ended:
        observation, reward, ended, *_ = env.step(1)
        path.append((observation.tolist(), reward))
    return path


def play_copies(mode):
    copies = FiniteVectorEnv(200, system_class=Bet, autoreset_mode=mode)
    path = [copies.reset(seed=1)[0][:, 0]]
    for _ in range(12):
        observations, rewards, ended, *_ = copies.step(np.ones(200, dtype=int))
        if mode == "Disabled":
            observations, _ = copies.reset(options={"reset_mask": ended})
        path += [observations[:, 0], rewards]
    return np.array(path)


@pytest.mark.slow
def test_every_way_of_stepping_takes_the_same_path(monkeypatch):
    env, modes = env_of(Bet), ("NextStep", "SameStep", "Disabled")
    paths, vector_paths = [play(env, s) for s in range(10)], list(map(play_copies, modes))
    for seed, path in enumerate(paths):
        generators = np.random.default_rng(seed), np.random.default_rng()
        _, rewards = play_tables(env.tables, np.tile([0.0, 1], (6, 1)), *generators, 99)
        assert rewards.tolist() == [reward for _, reward in path[1:]]
    for path in vector_paths:
        restarts = path[3::2][path[3::2] > path[1:-2:2]]
        assert (restarts == 5).mean() == pytest.approx(0.75, abs=0.08)
        assert set(path[2::2].ravel()) - {0} == {-1, 1, 9}
    monkeypatch.setattr(tables, "MAX_STATES", 1)
    assert [play(env_of(Bet), seed) for seed in range(10)] == paths
    assert np.array_equal(list(map(play_copies, modes)), vector_paths)


def test_in_continuous_time_a_transition_pays_once():
    class Desk(sg.ContinuousTimeSystem):
        actions = ("open",)

        def variables(self):
            return {"busy": (0, 1)}

        def start(self):
            return {(0,): 0.5, (1,): 0.5}

        def transitions(self, state, action):
            return [(3, (0,), 10)] if state.busy else [(1, (1,))]

    assert sg.solve(env_of(Desk)).value == pytest.approx(10 * 3 / 4)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([(0.5, (1,)), (0.4, (2,))], "sum to 0.9"),
        ([(1.5, (1,)), (-0.5, (2,))], "negative"),
        ([(0.5, (1,)), (0.5, (6,))], r"\(6\), outside"),
        ([(0.5, (1,)), (0.5, (0,))], "terminal state, left=0"),
        ([(0.5, 1), (0.5, 2)], "list of pairs"),
        (3, "tuple of 1 whole number,"),
        ((1, 2), "tuple of 1 whole number,"),
    ],
)
def test_a_wrong_start_is_explained(start, message):
    with pytest.raises(ValueError, match=message):
        env_of(type("Faulty", (Bet,), {"start": lambda self: start}))


@pytest.mark.parametrize("limit", [100, 1])
def test_reset_takes_a_state(limit, monkeypatch):
    monkeypatch.setattr(tables, "MAX_STATES", limit)
    env = env_of(Bet)
    assert env.reset(options={"state": np.float32([3])})[0].tolist() == [3]
    assert env.step(0)[0].tolist() == [2]
    for state, message in [([0], "terminal"), ([7], "within"), ([1.5], "whole"), ([1, 1], "left")]:
        with pytest.raises(ValueError, match=message):
            env.reset(options={"state": state})
    assert env.observe().tolist() == [2]
    copies = FiniteVectorEnv(3, system_class=Bet)
    assert copies.reset(options={"state": [4]})[0].tolist() == [[4]] * 3
    options = {"state": [[1], [0], [3]], "reset_mask": np.array([True, False, True])}
    assert copies.reset(options=options)[0].tolist() == [[1], [4], [3]]
    assert copies.step([0, 0, 0])[2].tolist() == [True, False, False]


def test_reset_takes_an_index():
    assert env_of(Bet, observation="index").reset(options={"state": 4})[0] == 4
