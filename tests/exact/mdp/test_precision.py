"""Dead ends, and problems that rounding makes hard."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import servicegym as sg
from servicegym.common.errors import EndlessEpisodeError, NotConvergedError
from servicegym.exact.mdp import episodic, precision
from tests.toys import every_policy, random_process

METHODS = ("policy_iteration", "lp")


def assert_certain(best, truth):
    assert best.lower - 1e-13 * abs(truth) <= truth <= best.upper + 1e-13 * abs(truth)
    assert best.lower <= best.value <= best.upper <= best.lower + 1e-5 * abs(truth)


def risky_or_safe(trap_reward):
    """Action 0 pays more, but may lead by way of state 1 to the trap, 2. State 3 is the end."""
    at = np.eye(4)
    P = [[0.1 * at[1] + 0.9 * at[3], at[3]], [(at[2] + at[3]) / 2, at[1]], [at[2]] * 2, [at[3]] * 2]
    return sg.from_tables(P, [[9, -2], [0, 0], [trap_reward] * 2, [0, 0]], terminal=[3])


@pytest.mark.slow
@pytest.mark.parametrize("trap_reward", [-1, 0, 1])
def test_the_optimum_never_risks_a_dead_end(trap_reward):
    env = risky_or_safe(trap_reward)
    for method in METHODS:
        best = sg.solve(env, method=method)
        assert (best.value, best.policy(0)) == (pytest.approx(-2), 1)
        assert best.values == pytest.approx([-2, np.nan, np.nan, 0], nan_ok=True)
    for method in ("exact", "simulation"):
        score = sg.evaluate(env, [1, 0, 0, 0], method=method, episodes=5)
        assert (score.value, score.gap) == pytest.approx((-2, 0))
    with pytest.raises(EndlessEpisodeError, match="may never end"):
        sg.evaluate(env, [0, 0, 0, 0])


def test_a_risk_of_a_dead_end_is_an_infinite_regret():
    at = np.eye(4)  # state 1 is never reached, and state 2 is a trap
    P = [[at[3], at[3], at[2]], [at[2], at[3], at[3]], [at[2]] * 3, [at[3]] * 3]
    env = sg.from_tables(P, [[4, 3, 9], [0, 1, 1], [0] * 3, [0] * 3], terminal=[3])
    losses = sg.loss_map(env, [1, 0, 0, 0])
    assert losses.regrets.tolist() == [1, np.inf, 0, 0]
    assert losses.losses.tolist() == [0.25, 0, 0, 0]
    watched = sg.RegretInfo(env)
    watched.reset(seed=0)
    assert watched.step(2)[4]["regret"] == np.inf
    with pytest.warns(UserWarning, match="baseline random is left out"):
        assert sg.compare(env, {"mine": [1, 0, 0, 0]})["mine"].gap == 0.25


@pytest.mark.slow
@settings(max_examples=60)
@given(st.integers(0, 10**6), st.booleans())
def test_the_best_proper_policy_matches_brute_force(seed, free_steps):
    P, R = random_process(seed, states=6)
    P[4], P[5] = np.eye(6)[4], np.eye(6)[5]  # a trap, and the end
    R = np.where(P[:, :, 5] > 0, R, 0 if free_steps else -np.abs(R))
    R[P[:, :, 5] < 1] = -np.abs(R[P[:, :, 5] < 1])
    values = []
    for chain, r in every_policy(P, R):
        reach = np.linalg.matrix_power(chain + np.eye(6), 6) > 0
        if reach[reach[0], 5].all():
            on = np.flatnonzero(reach[0, :5])
            values.append(np.linalg.solve(np.eye(len(on)) - chain[np.ix_(on, on)], r[on])[0])
    env = sg.from_tables(P, R, terminal=[5])
    for method in METHODS:
        if values:
            best = sg.solve(env, method=method)
            assert best.value == pytest.approx(max(values), abs=1e-9)
            assert sg.evaluate(env, best.policy).value == pytest.approx(max(values), abs=1e-9)
        else:
            with pytest.raises(EndlessEpisodeError, match="no policy can end"):
                sg.solve(env, method=method)


def test_a_paying_cycle_counts_only_if_a_proper_policy_reaches_it():
    at = np.eye(4)  # state 1 may loop for 1 a step, or end; state 2 is a trap
    P = np.array([[(at[1] + at[2]) / 2, at[3]], [at[1], at[3]], [at[2]] * 2, [at[3]] * 2])
    R = [[0, 5], [1, 0], [0, 0], [0, 0]]
    for method in METHODS:
        assert sg.solve(sg.from_tables(P, R, terminal=[3]), method=method).value == pytest.approx(5)
    P[0, 0] = at[1]
    with pytest.raises(ValueError, match="without end"):
        sg.solve(sg.from_tables(P, R, terminal=[3]))


def pulled_back(half, lefts):
    """The walk of Haddad and Monmege, "Reachability in MDPs: Refining Convergence of Value
    Iteration". From the middle, action a goes left with chance `lefts[a]`. Every other step goes
    on outwards or back to the middle, so the left end is reached first with that same chance."""
    P = np.zeros((2 * half + 1, len(lefts), 2 * half + 1))
    P[0, :, 0] = P[-1, :, -1] = 1
    P[half, :, half - 1], P[half, :, half + 1] = lefts, 1 - np.array(lefts)
    for state in [*range(1, half), *range(half + 1, 2 * half)]:
        P[state, :, [half, state - 1 if state < half else state + 1]] = 0.5
    return P, P[:, :, 0] * (np.arange(len(P)) > 0)[:, None]


@pytest.mark.slow
@pytest.mark.parametrize("half", [20, 45, 100, 300])
@pytest.mark.parametrize("lefts", [[0.7], [0.3, 0.7, 0.5]])
def test_a_walk_that_is_pulled_back_to_its_middle(half, lefts):
    P, R = pulled_back(half, lefts)
    best = sg.solve(sg.from_tables(P, R, half, terminal=[0, 2 * half]))
    assert_certain(best, 0.7)
    assert best.policy(half) == np.argmax(lefts)
    staying_left = sg.from_tables(P, np.arange(len(P)) == 0, half)
    assert_certain(sg.solve(staying_left), 0.7)


@pytest.mark.parametrize("offer", [0.55, 0.9])
def test_that_walk_against_an_offer_to_stop(offer):
    P, R = pulled_back(100, [0.7, 0.7])
    P[100, 0], R[100, 0] = np.eye(201)[200], offer
    assert_certain(sg.solve(sg.from_tables(P, R, 100, terminal=[0, 200])), max(offer, 0.7))


@pytest.mark.slow
def test_a_long_fair_walk():
    n = 200_000
    P = sparse.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(n + 1, n + 1))
    best = sg.solve(sg.from_tables([P], -np.ones(n + 1), n // 2, terminal=[0, n]))
    assert_certain(best, -(n**2) / 4)


@pytest.mark.parametrize("other", [-1e-10, -1.0])
@pytest.mark.parametrize("criterion", [{}, {"discount": 0.5}])
@pytest.mark.parametrize("terminal", [None, [1]])
def test_tiny_rewards_are_told_apart(other, criterion, terminal):
    P = np.tile([0.0, 1.0] if terminal else [1.0, 0.0], (2, 3, 1))
    env = sg.from_tables(P, [[-5e-10, -1e-10, 3 * other]] * 2, terminal=terminal)
    for method in METHODS:
        best = sg.solve(env, method=method, **criterion)
        assert best.policy(0) == 1
        assert_certain(best, -2e-10 if criterion and not terminal else -1e-10)


@pytest.mark.parametrize("criterion", [{"discount": 0.75}, {"horizon": 50}, {}])
def test_a_huge_penalty_off_the_path_costs_no_digits(criterion):
    at = np.eye(3)  # the last action leads to a state that costs 1e13 a step
    P = [[at[0], at[1], at[2]], [at[0], at[0], at[2]], [at[2] * 0.9 + at[0] * 0.1] * 3]
    env = sg.from_tables(P, [[1, 0.9, 9], [1.2, 0, 9], [-1e13] * 3], first_axis="state")
    truth = Fraction(18, 10) / (1 - Fraction(9, 16)) if "discount" in criterion else 1.05
    if "horizon" in criterion:
        truth = 24 * 2.1 + 1 + 9
    assert_certain(sg.solve(env, **criterion), float(truth))


def test_an_uncertain_optimum_is_refused(monkeypatch):
    monkeypatch.setattr(episodic, "_DECIMAL_BUDGET", 0)
    P, R = pulled_back(101, [0.7])
    with pytest.raises(NotConvergedError, match=r"between -\d.* and \d"):
        sg.solve(sg.from_tables(P, R, 101, terminal=[0, 202]))
    assert "between 1.000000000001 and 1.00000000002:" in str(
        precision.uncertain(1 + 1e-12, 1 + 2e-11)
    )
