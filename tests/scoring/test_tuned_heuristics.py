import itertools

import gymnasium as gym
import pytest

import servicegym as sg


class Shelf(sg.FiniteSystem):
    vectorized = True

    def variables(self):
        return {"stock": (0, 15)}

    def action_variables(self):
        return {"up_to": (0, 15)}

    def start(self):
        return (0,)

    def allowed(self, state, action):
        return action.up_to >= state.stock

    def reward(self, state, action):
        return -action.up_to - 12 * (action.up_to > state.stock)

    def transitions(self, state, action):
        for demand in range(5):
            yield 0.2, (max(action.up_to - demand, 0),), 9 * min(demand, action.up_to)


@sg.tuned(low=(0, 15), high=lambda env: range(env.action_space.n))
def min_max(env, low, high, note="mine"):
    if low > high:
        raise ValueError("low must not exceed high")
    return lambda obs: high if obs[0] <= low else int(obs[0])


@sg.tuned(level={2, 4, 8, 12})
def refill(env, level):
    return lambda obs: max(level, int(obs[0])) if obs[0] == 0 else int(obs[0])


sg.register("tests/Shelf-v0", Shelf, baselines={"min_max": min_max, "refill": refill})


def best_by_hand(builder, candidates, **criterion):
    env = gym.make("tests/Shelf-v0")
    states = sg.tables(env).states
    policies = (builder(env, **each) for each in candidates)
    return max(sg.evaluate(env, list(map(p, states)), **criterion).value for p in policies)


@pytest.mark.slow
def test_a_search_finds_the_best_pair():
    pairs = itertools.combinations_with_replacement(range(16), 2)
    expected = best_by_hand(min_max, [{"low": low, "high": high} for low, high in pairs])
    table = sg.compare("tests/Shelf")
    assert table["min_max"].value == pytest.approx(expected)
    assert table["min_max"].method == "exact"
    assert table.parameters["min_max"].keys() == {"low", "high", "note"}
    assert sg.baseline("tests/Shelf", "min_max").parameters == table.parameters["min_max"]


@pytest.mark.slow
def test_parameters_that_are_given_stay():
    policy = sg.baseline("tests/Shelf", "min_max", low=5)
    expected = best_by_hand(min_max, [{"low": 5, "high": high} for high in range(5, 16)])
    assert policy.parameters["low"] == 5
    assert sg.evaluate("tests/Shelf", policy).value == pytest.approx(expected)
    with pytest.raises(ValueError, match="low must not exceed high"):
        sg.baseline("tests/Shelf", "min_max", low=99)


@pytest.mark.slow
def test_tuning_follows_the_criterion():
    levels, chosen = [{"level": level} for level in (2, 4, 8, 12)], set()
    for criterion in ({}, {"horizon": 1}, {"discount": 0.5}):
        value = sg.evaluate("tests/Shelf", "refill", **criterion).value
        assert value == pytest.approx(best_by_hand(refill, levels, **criterion))
        chosen.add(sg.evaluate("tests/Shelf", "refill", **criterion).metrics["stock"] > 0)
    assert len(chosen) == 2


@pytest.mark.slow
def test_wrong_ranges_are_explained():
    with pytest.raises(ValueError, match="did you mean 'level'"):
        sg.tuned(levle=(0, 3))(lambda env, level: None)
    with pytest.raises(ValueError, match=r"range of level is \(0.1, 0.9\).*set of numbers"):
        sg.tuned(level=(0.1, 0.9))(lambda env, level: None)
    with pytest.raises(ValueError, match="outside the action space"):
        sg.tuned(level=(0, 16))(lambda env, level: lambda obs: level)(gym.make("tests/Shelf-v0"))
