import _thread
import threading

import numpy as np
import pytest
from scipy import sparse

from servicegym.exact.lp import LinearProgram, solve_lp

# Maximise 3x + 5y with x <= 4, 2y <= 12 and 3x + 2y <= 18: the optimum is 36, at (2, 6).
MATRIX = sparse.csr_array([[0.0, 2], [3, 2]])


def hard_program():
    """A market-split problem, which branch and bound cannot finish."""
    weights = np.random.default_rng(0).integers(100, size=(6, 50))
    half = weights.sum(axis=1) // 2
    return LinearProgram(0.0, sparse.csr_array(weights), half, half, upper=1, integer=True)


def test_primal_and_duals_of_a_program_worked_by_hand(capfd):
    result = solve_lp(LinearProgram([-3, -5], MATRIX, row_upper=[12, 18], upper=[4, np.inf]))
    assert result.status == "optimal"
    assert (result.value, result.bound) == pytest.approx((-36, -36))
    assert result.x == pytest.approx([2, 6])
    assert result.row_duals == pytest.approx([-1.5, -1])
    assert capfd.readouterr() == ("", "")


def test_a_binding_bound_on_a_variable_is_priced():
    result = solve_lp(LinearProgram([-3, -5], MATRIX, row_upper=[12, 18], upper=[1, np.inf]))
    assert result.column_duals == pytest.approx([-3, 0])
    assert result.bound == pytest.approx(-33)


def test_whole_variables():
    program = LinearProgram([-3, -5], MATRIX, row_upper=[11, 18], integer=True)
    result = solve_lp(program, start=[0, 0])
    assert result.x == pytest.approx([2, 5])
    assert result.bound == pytest.approx(-31)


def test_programs_without_an_optimum():
    impossible = solve_lp(LinearProgram([1, 1], MATRIX, row_upper=-1))
    assert (impossible.status, impossible.x.size) == ("infeasible", 0)
    assert solve_lp(LinearProgram([-1, -1], MATRIX, row_lower=1)).status == "unbounded"
    assert solve_lp(hard_program(), time_limit=0.05).status == "time_limit"


def test_an_unknown_option_is_refused():
    with pytest.raises(ValueError, match="tolerence"):
        solve_lp(LinearProgram([1, 1], MATRIX), tolerence=1e-9)


@pytest.mark.slow
def test_ctrl_c_stops_a_search_that_would_not_end():
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        solve_lp(hard_program())
    assert solve_lp(LinearProgram([1, 1], MATRIX, row_lower=2)).value == pytest.approx(1)
