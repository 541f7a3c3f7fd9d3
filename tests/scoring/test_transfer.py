"""Policies in envs that they were not made for, and the tables that go with them."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from servicegym import agents
from tests.toys import Dense, DenseEpisodic, cesaro, dense_tables, env_of, random_process

pytestmark = pytest.mark.filterwarnings("ignore:.*table lacks", "ignore:the optimum of")


def desk(**parameters):
    return gym.make("servicegym/DiscretionaryRelease-v0", **{"capacity": 4} | parameters)


def as_arrays(env):
    mdp = sg.tables(env)
    return sg.from_tables(mdp.P, mdp.R, mdp.start, mask=mdp.mask, step_length=mdp.step_length)


class Mixture(sg.ServiceEnv):
    """A user's env, which plays each episode in one of some envs."""

    def __init__(self, *envs):
        super().__init__()
        self.envs, self.now = [env.unwrapped for env in envs], envs[0].unwrapped
        self.observation_space, self.action_space = envs[0].observation_space, envs[0].action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.now, self.steps = self.envs[self.np_random.integers(len(self.envs))], 0
        return self.now.reset(seed=int(self.np_random.integers(2**31)))

    def step(self, action):
        observation, reward, _, _, info = self.now.step(action)
        self.steps += 1
        return observation, reward, self.steps == 100, False, info


class Walk(sg.FiniteSystem):
    """Moving right pays the place, and moving left pays 1."""

    actions = ("left", "right")

    length: int = 3

    def variables(self):
        return {"place": (0, self.length), "spare": (0, 0)}

    def start(self):
        return self._at(0)

    def reward(self, state, action):
        return 2 * state.place if self.actions[action] == "right" else 1

    def transitions(self, state, action):
        place = min(
            max(state.place + (1 if self.actions[action] == "right" else -1), 0), self.length
        )
        return [(0.9, self._at(place)), (0.1, self._at(0))]

    def _at(self, place):
        return tuple(place if name == "place" else 0 for name in self.variables())


class Mirrored(Walk):
    actions = ("right", "left")

    def variables(self):
        return dict(reversed(super().variables().items()))


class Renamed(Walk):
    actions = ("buy", "sell")


@pytest.mark.parametrize("options", [{}, {"discount": 0.9}, {"horizon": 12}], ids=str)
@pytest.mark.parametrize(
    "env", [desk, lambda: gym.make("servicegym/CrissCross-v0", caps=2)], ids=["desk", "network"]
)
def test_the_optimum_moves_between_an_env_and_its_arrays(env, options):
    named, numbered = env(), as_arrays(env())
    for source, target in ((named, numbered), (numbered, named)):
        score = sg.evaluate(target, sg.solve(source, **options).policy, **options)
        assert (score.method, score.gap, score.unknown_states) == ("exact", pytest.approx(0), 0)


def test_arrays_of_another_size_are_refused():
    with pytest.raises(
        ValueError, match="cannot act in this DiscretionaryRelease: it is for 150 st"
    ):
        sg.evaluate(desk(capacity=5), sg.solve(as_arrays(desk())).policy)


def test_variables_and_actions_are_matched_by_name():
    walk = env_of(Walk)
    for policy in (sg.solve(walk).policy, sg.simplify(walk, 1), sg.solve(walk, horizon=5).policy):
        value = sg.evaluate(walk, policy, horizon=5).value
        assert sg.evaluate(env_of(Mirrored), policy, horizon=5).value == pytest.approx(value)
        with pytest.raises(ValueError, match=r"actions are \(left, right\), not \(buy, sell\)"):
            sg.evaluate(env_of(Renamed), policy, horizon=5)


def test_unknown_states_take_the_nearest_ones_action_and_are_counted():
    small, large = desk(capacity=2), desk(value_rate=0.4)
    policy, (mdp, P) = sg.solve(small).policy, dense_tables(large)
    known = sg.tables(small).states
    distances = (((mdp.states[:, None] - known) / np.ptp(known, axis=0)) ** 2).sum(axis=2)
    actions = [policy(state) for state in known[distances.argmin(axis=1)]]
    assert actions == [policy(state) for state in mdp.states]
    states = np.arange(len(P))
    shares = cesaro(P[states, actions])[mdp.start]
    with pytest.warns(UserWarning, match="% of the steps are in states that the policy's table"):
        score = sg.evaluate(large, policy)
    assert score.value == pytest.approx(shares @ mdp.R[states, actions] / mdp.step_length)
    assert score.unknown_states == pytest.approx(shares @ (distances.min(axis=1) > 0))
    simulated = sg.evaluate(large, policy, method="simulation", episodes=4, steps=20_000)
    assert simulated.unknown_states == pytest.approx(score.unknown_states, rel=0.2)


@pytest.mark.slow
def test_a_table_acts_in_a_users_env_with_the_same_spaces():
    small, large = desk(capacity=2), desk()
    for policy in (sg.solve(small).policy, agents.train(small, "tabular", steps=20_000)):
        exact = sg.evaluate(large, policy, horizon=100)
        score = sg.evaluate(Mixture(large), policy, episodes=60)
        assert score.value == pytest.approx(exact.value, abs=4 * score.stderr)
        assert score.unknown_states == pytest.approx(exact.unknown_states, rel=0.5) != 0
    with pytest.raises(ValueError, match=r"observations of shape \(2,\), not \(4,\)"):
        sg.evaluate(Mixture(gym.make("servicegym/LearningServer-v0")), policy)


@pytest.mark.slow
def test_agents_move_between_a_mixture_arrays_and_an_env():
    mixed = agents.train(Mixture(desk(), desk(arrival_rate=0.3)), "policy_search", steps=2_000)
    by_call = sg.evaluate(desk(), lambda observation, mask: mixed(observation, mask))
    assert sg.evaluate(desk(), mixed).value == pytest.approx(by_call.value)
    with pytest.raises(ValueError, match="observations of shape"):
        sg.evaluate("LearningServer", mixed)
    named, numbered = desk(), as_arrays(desk())
    moves = (named, numbered, "tabular"), (numbered, named, "tabular")
    for source, target, algo in (*moves, (numbered, named, "policy_search")):
        agent = agents.train(source, algo, steps=20_000)
        assert sg.evaluate(target, agent).value == pytest.approx(sg.evaluate(source, agent).value)
    with pytest.raises(ValueError, match="it is for 150 states"):
        sg.evaluate(desk(capacity=5), agent)


@pytest.mark.slow
def test_the_optimum_and_the_rule_of_a_capped_network_act_without_caps():
    capped = gym.make("servicegym/CrissCross-v0", caps=4, arrival_rate=0.3)
    wide, free = (gym.make(capped.spec, caps=caps) for caps in (10, None))
    for policy in (sg.solve(capped).policy, sg.simplify(capped, 1, effort=0.01)):
        score = sg.evaluate(free, policy, episodes=8, steps=1_500)
        assert score.value == pytest.approx(sg.evaluate(wide, policy).value, abs=4 * score.stderr)


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (Dense, {}),
        (Dense, {"discount": 0.8}),
        (Dense, {"horizon": 1}),
        (DenseEpisodic, {}),
        (Dense, {"discount": 0.8, "horizon": 4}),
    ],
)
def test_action_values_are_those_of_value_iteration(system, options):
    P, R = random_process(5, states=4, branches=4)
    P = 0.8 * P + 0.05
    best = pickle.loads(pickle.dumps(sg.solve(env_of(system, P=P, R=R), **options)))
    Q = np.zeros_like(R)
    for _ in range(options.get("horizon", 1_000)):
        Q = R + options.get("discount", 1) * P @ Q.max(axis=1)
        if system.episodic:
            Q[-1] = 0, -np.inf
        elif not options:
            Q -= Q[0].max()
    assert best.action_values == pytest.approx(Q)
    assert "action_values" not in repr(best)


def test_a_policys_table_holds_the_actions_that_are_taken():
    env = desk()
    mask, table = sg.tables(env).mask, sg.policy_table(env, lambda observation: 1)
    assert (np.isfinite(sg.solve(env).action_values) == mask).all()
    assert (table == np.column_stack([~mask[:, 1], mask[:, 1]])).all()
    assert sg.policy_table(env, "random") == pytest.approx(mask / mask.sum(axis=1, keepdims=True))
    assert sg.solve("StaffingLoop", episodes=2).action_values is None
