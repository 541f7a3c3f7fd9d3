import functools
import random
import threading

import numpy as np
import pytest

import servicegym as sg
from tests.toys import env_of

GENERATOR = np.random.default_rng(0)


class Stock(sg.FiniteSystem):
    actions = ("wait", "refill")
    shelf: int = 30

    def variables(self):
        return {"stock": (0, self.shelf)}

    def start(self):
        return (self.shelf,)

    def reward(self, state, action):
        return state.stock

    def demand(self, state):
        return 1

    def transitions(self, state, action):
        yield 1, (self.shelf if action else np.maximum(state.stock - self.demand(state), 0),)


def changed(**members):
    return type("Sampling", (Stock,), members | {"__module__": __name__})


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "draw",
    [
        lambda self, state: 1 + np.random.poisson(3),
        lambda self, state: random.randint(1, 4),
        lambda self, state: 1 + GENERATOR.poisson(3),
        lambda self, state: 1 + np.random.default_rng().poisson(30) % 20,
    ],
)
def test_drawn_transitions_are_refused_with_the_cure(draw, vectorized):
    with pytest.raises(ValueError, match=r"transitions\(\).*random numbers.*yield every outcome"):
        sg.solve(env_of(changed(demand=draw, vectorized=vectorized)))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"reward": lambda *_: random.random()}, r"reward\(\).*return the mean"),
        ({"start": lambda _: (random.randrange(3),)}, r"start\(\).*each start with its prob"),
        ({"allowed": lambda _, s, a: a == 0 or random.random() < 0.5}, r"allowed\(\).*the state"),
    ],
)
def test_other_methods_that_draw_are_refused(members, message):
    with pytest.raises(ValueError, match=message):
        sg.solve(env_of(changed(**members)))


@pytest.mark.slow
def test_a_draw_in_one_state_of_many_is_found():
    def reward(self, state, action):
        return GENERATOR.normal() if state.stock == 1234 else 0

    def transitions(self, state, action):
        return [(0.5, (state.stock // 2,)), (0.5, ((state.stock + self.shelf) // 2,))]

    with pytest.raises(ValueError, match=r"reward\(\)"):
        sg.solve(env_of(changed(reward=reward, transitions=transitions), shelf=2**12))


@pytest.mark.parametrize(
    "draw",
    [
        lambda self, state: 1 + (random.random() < 1e-12),
        lambda self, state, drawn=functools.cache(lambda _: random.randint(1, 3)): drawn(state),  # noqa: B008
    ],
)
def test_draws_that_change_no_answer_get_a_warning(draw, monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    with pytest.warns(UserWarning, match="random numbers were drawn"):
        sg.tables(env_of(changed(demand=draw)))


@pytest.mark.filterwarnings("error")
def test_a_method_that_seeds_its_own_generator_is_a_function():
    system = changed(demand=lambda self, state: np.random.default_rng(state.stock).integers(1, 4))
    assert sg.solve(env_of(system)).value == pytest.approx(30)
