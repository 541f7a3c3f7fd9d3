"""The optimum of a system's tables, under any criterion and by either method."""

from collections.abc import Callable

from servicegym.common.errors import unknown
from servicegym.exact.mdp.horizon import solve_horizon
from servicegym.exact.mdp.iteration import Optimum, solve_continuing, solve_episodic
from servicegym.exact.mdp.multichain import solve_average
from servicegym.exact.mdp.policy_value import Criterion
from servicegym.systems.tables import Tables

METHODS = ("policy_iteration", "lp")


def optimum(tables: Tables, criterion: Criterion, method: str = METHODS[0]) -> Optimum:
    """The optimum from the start state. Without a horizon it is remembered with the tables."""
    if method not in METHODS:
        raise ValueError(unknown("method", method, METHODS))
    if criterion.horizon is None:
        key = ("optimum", criterion, method)
        return tables.derived(key, lambda: _solve(tables, criterion.discount, method))
    if method == "lp":
        raise ValueError("method='lp' takes no horizon, which backward induction solves exactly")
    return solve_horizon(tables.mdp, tables.start, criterion.horizon, criterion.discount)


def _solve(tables: Tables, discount: float, method: str) -> Optimum:
    continuing: Callable[..., Optimum] = solve_continuing
    episodic: Callable[..., Optimum] = solve_episodic
    if method == "lp":
        from servicegym.exact.mdp import linear_program

        continuing, episodic = linear_program.continuing, linear_program.episodic
    if discount < 1:
        return continuing(tables.mdp, tables.start, discount)
    if tables.dynamics.system.episodic:
        return episodic(tables.mdp, tables.start, tables.terminal)
    return solve_average(tables.mdp, tables.start, continuing)
