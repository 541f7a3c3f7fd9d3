import json

import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from servicegym.systems import tables
from tests.toys import env_of


class Queue(sg.ContinuousTimeSystem):
    """M/M/1/K with a choice of speed, written one state at a time."""

    actions = ("slow", "fast")

    arrival_rate: float = 1
    cap: int = 10

    def variables(self):
        return {"jobs": (0, self.cap)}

    def start(self):
        return (0,)

    def allowed(self, state, action):
        return action == 0 or state.jobs > 0

    def reward(self, state, action):
        return -state.jobs - 3 * action

    def transitions(self, state, action):
        if state.jobs < self.cap:
            yield self.arrival_rate, (state.jobs + 1,)
        if state.jobs > 0:
            yield (2, 4)[action], (state.jobs - 1,)


class Walk(sg.FiniteSystem):
    actions = ("only",)

    def variables(self):
        return {"x": (0, 3)}

    def start(self):
        return (0,)

    def reward(self, state, action):
        return state.x

    def transitions(self, state, action):
        return [(0.5, (min(state.x + 1, 3),)), (0.5, (0,))]


sg.register("tests/Queue-v0", Queue, cap=8)


@pytest.mark.slow
def test_a_registered_system_gets_everything():
    env = gym.make("tests/Queue-v0")
    weights = 0.5 ** np.arange(9)
    slow = sg.evaluate(env, lambda obs: 0)
    assert slow.value == pytest.approx(-(weights @ np.arange(9)) / weights.sum())
    assert slow.metrics == {"jobs": pytest.approx(-slow.value)}
    assert sg.tables(env).step_length == pytest.approx(1 / 5)
    table = sg.compare(env, {"slow": lambda obs: 0})
    assert list(table) == ["optimum", "random", "slow"]
    assert table["optimum"].value > slow.value
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [1, 0]
    assert gym.make_vec("tests/Queue-v0", 3, cap=4).reset(seed=0)[0].shape == (3, 1)
    assert json.loads(env.spec.to_json())["kwargs"]["cap"] == 8


def test_a_class_inside_a_function_can_be_registered():
    class Local(Walk):
        pass

    sg.register("tests/Local-v0", Local)
    assert sg.solve("Local").value == pytest.approx(1 / 4 + 2 / 8 + 3 / 8)


def at_two(usual, faulty):
    return lambda self, state, action: faulty if state[0] == 2 else usual(self, state, action)


@pytest.mark.parametrize(
    ("base", "method", "answer", "message"),
    [
        (Walk, "transitions", [(0.5, (0,)), (0.4, (1,))], r"x=2\), action 0 \(only\).*sum to 0.9,"),
        (Walk, "transitions", [(1.5, (0,)), (-0.5, (1,))], r"x=2.*negative.*-0.5"),
        (Walk, "transitions", [(1, (4,))], r"x=2.*next state \[4.0\]"),
        (Walk, "transitions", [(1, (0.5,))], r"x=2.*whole"),
        (Walk, "transitions", [(1, (0, 0))], r"x=2.*pair"),
        (Walk, "transitions", [(1, 0)], r"x=2.*pair"),
        (Walk, "reward", float("nan"), r"x=2.*reward is nan"),
        (Walk, "reward", None, r"x=2.*reward is nan"),
        (Walk, "allowed", False, r"x=2\): no action"),
        (Queue, "transitions", [(-1, (0,))], r"jobs=2\), action 0 \(slow\).*rate is negative"),
    ],
)
def test_a_mistake_shows_its_state_and_action(base, method, answer, message):
    faulty = type("Faulty", (base,), {method: at_two(getattr(base, method), answer)})
    with pytest.raises(ValueError, match=message):
        sg.solve(env_of(faulty))


@pytest.mark.parametrize(
    ("base", "changes", "message"),
    [
        (Walk, {"start": lambda self: (9,)}, "start"),
        (Walk, {"variables": lambda self: {"x": (0, 2.5)}}, "whole numbers"),
        (Walk, {"step_length": lambda self: 0}, "positive"),
        (Walk, {"reward": sg.FiniteSystem.reward}, r"must define reward"),
        (Queue, {"clock_rate": lambda self: 2}, r"jobs=1.*above clock_rate"),
        (Queue, {"substitute": lambda self, state, action: 1}, r"jobs=0.*substitute 1"),
    ],
)
def test_other_mistakes(base, changes, message):
    with pytest.raises(ValueError, match=message):
        sg.solve(env_of(type("Faulty", (base,), changes)))


def test_an_exception_in_a_method_is_told_where_it_arose():
    faulty = type("Faulty", (Walk,), {"reward": lambda self, state, action: 1 / (state.x - 2)})
    with pytest.raises(ZeroDivisionError, match="x=2"):
        sg.solve(env_of(faulty))


def test_past_the_limit_solve_suggests_a_cap():
    with pytest.raises(
        ValueError, match=r"1,000,000,001 states.*10,000,000.*cap cap at about 9,999,999"
    ):
        sg.solve(gym.make("tests/Queue-v0", cap=10**9))


def test_a_size_that_is_too_low_does_not_get_past_the_limit(monkeypatch):
    monkeypatch.setattr(tables, "MAX_STATES", 50)
    with pytest.raises(ValueError, match="over 51 states"):
        sg.solve(env_of(type("Wrong", (Queue,), {"size": lambda self: 1}), cap=10**6))


def test_equal_systems_share_their_tables():
    first, second, other = (gym.make("tests/Queue-v0", cap=cap).unwrapped for cap in (5, 5, 6))
    assert first.tables is second.tables
    assert first.tables is not other.tables


@pytest.mark.parametrize(("name", "system"), [("servicegym/Mine-v0", Walk), ("a/B-v0", dict)])
def test_register_refuses(name, system):
    with pytest.raises(ValueError, match=r"namespace|subclass"):
        sg.register(name, system)


def test_ends_that_would_be_ignored_are_pointed_out(recwarn):
    class Ending(Queue):
        def terminal(self, state):
            return state.jobs == 3

    class Continuing(Ending):
        episodic = False

    env_of(Continuing)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"Ending.terminal\(\) is ignored.*episodic = True"):
        env_of(Ending)
