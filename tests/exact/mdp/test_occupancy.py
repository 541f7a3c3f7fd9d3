import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from servicegym.exact.mdp import occupancy
from servicegym.exact.mdp.chain import Chain, ChainEquations
from tests.toys import cesaro, random_process


def chain_of(P):
    moves = sparse.csr_array(P)
    moves.setdiag(0)
    moves.eliminate_zeros()
    return Chain(moves.indptr.astype(np.int32), moves.indices.astype(np.int32), moves.data)


def line(up, down, states):
    return sparse.diags_array([down, up], offsets=[-1, 1], shape=(states, states), dtype=float)


@pytest.mark.slow
@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(2, 25), st.integers(1, 2))
def test_laws_match_dense_algebra(seed, states, branches):
    P = random_process(seed, states, branches)[0][:, 0]
    chain = chain_of(P)
    assert occupancy.long_run(chain, 0) == pytest.approx(cesaro(P)[0], abs=1e-10)
    visits = occupancy.visits_until(chain, 0, 0.9, np.zeros(states, dtype=bool))
    assert visits == pytest.approx(np.linalg.inv(np.eye(states) - 0.9 * P)[0])


@pytest.mark.parametrize("reverse", [False, True])
def test_a_long_queue_keeps_its_digits_far_into_the_tail(reverse):
    rates = (0.4, 0.2) if reverse else (0.2, 0.4)
    law = occupancy.long_run(chain_of(line(*rates, 5000)), 0)
    law = law[::-1] if reverse else law
    assert law[:600] == pytest.approx(0.5 ** np.arange(1, 601), rel=1e-10, abs=0)


def test_two_ends_reached_through_chances_of_1e_minus_40():
    P = np.array([[0, 1, 1e-40, 0], [1, 0, 0, 3e-40], [0, 0, 1, 0], [0, 0, 0, 1]])
    assert occupancy.long_run(chain_of(P), 0) == pytest.approx([0, 0, 0.25, 0.75])


def cube(side):
    """Three independent queues, whose law is a product."""
    queue = line(0.1, 0.15, side)
    law = (2 / 3) ** np.arange(side)
    law /= law.sum()
    return sparse.kronsum(sparse.kronsum(queue, queue), queue), np.kron(np.kron(law, law), law)


@pytest.mark.slow
def test_a_chain_that_fills_in_is_solved_iteratively(monkeypatch):
    moves, law = cube(22)
    chain = chain_of(moves)
    assert not occupancy._factorise_if_cheap(chain, np.zeros(len(law))).exact
    monkeypatch.setattr(occupancy, "_MAX_OPERATIONS", 0)
    assert np.abs(occupancy.long_run(chain, 0) - law).sum() < 1e-10
    visits = occupancy.visits_until(chain, 0, 0.99, np.zeros(len(law), dtype=bool))
    assert visits.sum() == pytest.approx(100, rel=1e-10)


@pytest.mark.slow
def test_two_large_halves_that_hardly_meet_get_their_true_shares():
    moves, law = cube(17)
    both = sparse.block_diag([moves, moves]).tolil()
    both[0, len(law)], both[len(law), 0] = 1e-18, 3e-18
    found = occupancy.long_run(chain_of(both), 0)
    assert found[: len(law)].sum() == pytest.approx(0.75, rel=1e-9)


def test_dropped_factors_still_solve_the_equations():
    moves, law = cube(8)
    kill, rewards = np.full(len(law), 0.01), np.random.default_rng(0).normal(size=len(law))
    equations = ChainEquations(chain_of(moves), kill, budget=0, tolerance=0.05)
    values, converged = equations.values(rewards, 1e-10)
    matrix = np.diag(kill + moves.sum(axis=1)) - moves.toarray()
    assert converged
    assert not equations.exact
    assert values == pytest.approx(np.linalg.solve(matrix, rewards), abs=1e-7)
