import copy
import pickle
import warnings

import numpy as np
import pytest

import servicegym as sg
from servicegym.envs.finite_vector import FiniteVectorEnv
from tests.toys import env_of


class Shop(sg.FiniteSystem):
    """Order and set a price. One customer comes, who buys with a chance of 2 / price."""

    shelf: int = 4

    def variables(self):
        return {"stock": (0, self.shelf)}

    def action_variables(self):
        return {"order": (0, self.shelf), "price": {4.5, 3.0, 6.0}}

    def start(self):
        return (0,)

    def allowed(self, state, action):
        return state.stock + action.order <= self.shelf

    def substitute(self, state, action):
        return self.shelf - state.stock, action.price

    def reward(self, state, action):
        return -0.1 * state.stock - 0.5 * (action.order > 0)

    def transitions(self, state, action):
        stock = state.stock + action.order
        sale = (stock > 0) * 2 / action.price
        yield sale, (stock - 1,), action.price
        yield 1 - sale, (stock,)


class VectorShop(Shop):
    vectorized = True


class Dial(sg.FiniteSystem):
    vectorized = True

    def variables(self):
        return {"goal": (0, 2)}

    def action_variables(self):
        return {"coarse": (0, 99), "fine": (0, 99)}

    def start(self):
        return [(1 / 3, (goal,)) for goal in range(3)]

    def reward(self, state, action):
        return 1 - abs(100 * action.coarse + action.fine - 4321 * state.goal)

    def transitions(self, state, action):
        yield 1, ((state.goal + 1) % 3,)


@pytest.mark.parametrize("system", [Shop, VectorShop])
def test_methods_get_values_and_the_last_variable_changes_fastest(system):
    env = env_of(system)
    mdp = sg.tables(env)
    assert env.action_space.n == 15
    assert mdp.actions[:4] == (
        "order=0, price=3.0",
        "order=0, price=4.5",
        "order=0, price=6.0",
        "order=1, price=3.0",
    )
    for stock, number in np.ndindex(5, 15):
        order, price = min(number // 3, 4 - stock), (3, 4.5, 6)[number % 3]
        assert mdp.mask[stock, number] == (order == number // 3)
        expected = -0.1 * stock - 0.5 * (order > 0) + 2 * (stock + order > 0)
        assert mdp.R[stock, number] == pytest.approx(expected)
        stays = 1 - 2 / price * (stock + order > 0)
        assert mdp.P[15 * stock + number, stock + order] == pytest.approx(stays)


def test_actions_and_values_turn_into_each_other():
    env = env_of(Shop, shelf=2)
    assert env.encode_action(price=4.5, order=2) == 7
    assert env.decode_action(np.int64(7))._asdict() == {"order": 2, "price": 4.5}
    everything = env.decode_action(np.arange(9))
    assert env.encode_action(**everything._asdict()).tolist() == list(range(9))
    assert pickle.loads(pickle.dumps(env.decode_action(7))) == (2, 4.5)
    with pytest.raises(ValueError, match=r"price=4: must be one of 3.0, 4.5, 6.0"):
        env.encode_action(order=1, price=4)
    with pytest.raises(ValueError, match="must give order, price"):
        env.encode_action(order=1)
    with pytest.raises(ValueError, match="outside the action space"):
        env.decode_action([0, 9])


@pytest.mark.slow
def test_ten_thousand_actions():
    env = env_of(Dial)
    best = sg.solve(env)
    assert (best.value, best.policy([2])) == (pytest.approx(1), 8642)
    assert sg.evaluate(env, lambda obs: 4321).value == pytest.approx(1 - 2 * 4321 / 3)
    copies = FiniteVectorEnv(5, system_class=Dial)
    goals, _ = copies.reset(seed=0)
    _, rewards, _, _, info = copies.step(np.full(5, 9999))
    assert rewards.tolist() == (1 - 9999 + 4321 * goals[:, 0]).tolist()
    assert info["action_mask"].sum() == 50_000
    assert copy.deepcopy(env).tables is env.tables


@pytest.mark.parametrize("span", [(5, 0), (0, 5, 10), (0.5, 1.5), 3, set(), {"a"}, range(0)])
def test_a_span_of_no_known_form_is_refused(span):
    faulty = type("Faulty", (Shop,), {"action_variables": lambda self: {"order": span}})
    with pytest.raises(ValueError, match=r"action_variables\(\) gives order.*a range, or a set"):
        env_of(faulty)


def test_too_many_actions_are_refused_at_once():
    with pytest.raises(ValueError, match=r"3,000,000,003 actions.*1,000,000"):
        env_of(Shop, shelf=10**9)


@pytest.mark.parametrize("use", [bool, lambda a: a == 1, lambda a: a != 0, lambda a: 2 * a])
def test_an_action_does_not_pass_for_a_number(use):
    faulty = type("Faulty", (Shop,), {"reward": lambda self, state, action: use(action)})
    with pytest.raises(TypeError, match=r"write action\.order"):
        sg.solve(env_of(faulty))


class Named(sg.FiniteSystem):
    actions = ("0", "5", "10")

    def variables(self):
        return {"x": (0, 0)}

    def start(self):
        return (0,)

    def reward(self, state, action):
        return action

    def transitions(self, state, action):
        return [(1, state)]


@pytest.mark.parametrize("actions", [(0, 5, 10), (0.5, 1.0, 1.5), ((0, 0), (0, 1), (1, 0))])
def test_values_in_actions_are_warned_of_and_still_name_indices(actions):
    with pytest.warns(UserWarning, match=r"index, 0 to 2.*action_variables"):
        env = env_of(type("Valued", (Named,), {"actions": actions, "__module__": __name__}))
    assert sg.solve(env).value == pytest.approx(2)


def test_earlier_classes_keep_their_meaning_in_silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error")

        class Field(Named):
            action_variables: int = 3

        class Method(Named):
            def action_variables(self):
                return {"order": (0, 20)}

        class Counted(Named):
            actions = range(3)

        for system in (Named, Field, Method, Counted):
            assert sg.solve(env_of(system)).value == pytest.approx(2)
