import warnings

import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from servicegym.systems import tables
from tests.toys import env_of


class Desk(sg.ContinuousTimeSystem):
    """A queue whose server may rest. A job that finds it full is lost."""

    actions = ("rest", "serve")
    vectorized = True

    arrival_rate: float = 0.5
    wage: float = 0
    cap: int = 4

    def variables(self):
        return {"jobs": (0, self.cap)}

    def start(self):
        return (0,)

    def reward(self, state, action):
        return -state.jobs - self.wage * action

    def transitions(self, state, action):
        yield self.arrival_rate * (state.jobs < self.cap), (state.jobs + 1,)
        yield action * (state.jobs > 0), (state.jobs - 1,)

    def metrics(self, state, action):
        lost = self.arrival_rate * (state.jobs == self.cap)
        return {"overflow": lost, "throughput": action * (state.jobs > 0)}


class Quiet(Desk):
    def metrics(self, state, action):
        return {}


class Bare(Desk):
    vectorized = False

    def metrics(self, state, action):
        return {"overflow": 1} if state.jobs == self.cap else {}


sg.register("tests/CappedDesk-v0", Desk)


def solve_quietly(env, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return sg.solve(env, **options)


@pytest.mark.parametrize("criterion", [{}, {"discount": 0.999}, {"horizon": 500}])
def test_an_optimum_that_fills_the_buffer_is_warned_of(criterion):
    with pytest.warns(UserWarning, match="about 100% of the work to overflow.*widen"):
        sg.solve(env_of(Desk, wage=50, cap=10), **criterion)
    solve_quietly(env_of(Desk, cap=10), **criterion)
    solve_quietly(env_of(Quiet, wage=50, cap=10), **criterion)


def test_the_share_that_is_warned_of_is_the_blocking_probability():
    with pytest.warns(UserWarning, match=r"about 14\.\d% of the work"):  # 1/7
        sg.solve(env_of(Desk, cap=2))
    with pytest.warns(UserWarning, match=r"work \(about 0\.14\)"):
        sg.solve(env_of(Bare, cap=2))


@pytest.mark.slow
def test_our_own_envs_warn_only_when_they_shed_work():
    for name in ("DiscretionaryRelease", "TwoClassRelease", "LearningServer", "OverworkPool"):
        solve_quietly(name)
    with pytest.warns(UserWarning, match="overflow_cost"):
        sg.solve(gym.make("servicegym/OverworkPool-v0", waiting_cost=0.1))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("load", [0.3, 0.9])
@pytest.mark.parametrize("registered", [True, False])
def test_widening_finds_the_queue_without_a_cap(load, registered):
    small = env_of(Desk, arrival_rate=load)
    found = sg.widen(
        gym.make("tests/CappedDesk-v0", arrival_rate=load) if registered else small, "cap"
    )
    assert found.value == pytest.approx(-load / (1 - load), rel=1e-4)
    assert found.env.unwrapped.system.cap == found.setting
    assert found.history[0][0] == 4
    assert (np.diff([value for _, value in found.history]) < 0).all()


def test_widening_gets_past_an_optimum_that_sheds():
    assert sg.widen(env_of(Desk, wage=50), "cap").value == pytest.approx(-26, rel=1e-4)


@pytest.mark.slow
def test_a_value_that_never_settles_is_reported(monkeypatch):
    monkeypatch.setattr(tables, "MAX_STATES", 100)
    with pytest.raises(ValueError, match=r"not settled.* at cap=\d+\. Desk has up to"):
        sg.widen(env_of(Desk, arrival_rate=2), "cap")


@pytest.mark.parametrize(
    ("env", "parameter", "message"),
    [
        ("tests/CappedDesk", "caps", "did you mean 'cap'"),
        ("tests/CappedDesk", "wage", "only a whole number"),
        ("OverworkPool", "initial_servers", "initial_servers"),
        ("Clinic-v0", "customers", "needs a finite system"),
    ],
)
def test_only_a_cap_is_widened(env, parameter, message):
    with pytest.raises(ValueError, match=message):
        sg.widen(env, parameter)
