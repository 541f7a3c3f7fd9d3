"""The best total reward until an episode ends, by policy iteration with exact steps."""

import numpy as np

from servicegym.common.arrays import Bools, Floats, Ints
from servicegym.common.errors import EndlessEpisodeError, NotConvergedError
from servicegym.common.progress import working
from servicegym.exact.mdp.bellman import EPS, improve
from servicegym.exact.mdp.chain import chain_of_rows
from servicegym.exact.mdp.correction import IncompleteLuSolver
from servicegym.exact.mdp.gauss_seidel import GaussSeidel
from servicegym.exact.mdp.graph import rows_towards
from servicegym.exact.mdp.search import Optimum, StepBudget
from servicegym.systems.mdp import Mdp

_STEPS_BEFORE_SWEEPS = 3  # Gauss-Seidel sweeps pay only if more steps than this are needed


def solve_episodic(mdp: Mdp, start: int, terminal: Bools, guess: Ints | None = None) -> Optimum:
    """The best expected total reward until `terminal`, among proper policies.

    It stops when no residual exceeds rounding; the certificate is that error times the optimal
    policy's expected number of steps. `guess` is a first policy, which must be proper.
    """
    policy = _proper_policy(mdp, terminal) if guess is None else guess.copy()
    values: Floats = np.zeros(mdp.n_states)
    kill, current = terminal.astype(float), mdp.rewards[policy]
    lu_solver, sweeps, budget = IncompleteLuSolver(), GaussSeidel(mdp, 1.0), StepBudget(mdp)
    with working("policy iteration", unit="steps") as task:
        while budget.left:
            chain = chain_of_rows(mdp, policy)
            if chain.may_avoid(terminal):
                raise ValueError("a policy can earn without end; give a horizon or a discount")
            values += lu_solver.solve(chain, kill, current, 1e-12, relative=False)
            best, current, n_changed = improve(mdp, values, 1.0, policy)
            roundoff = 16 * EPS * (np.abs(values).max() + np.abs(mdp.rewards).max())
            if (residual := max(best.max(), -current.min())) <= roundoff:
                steps = lu_solver.solve(chain, kill, 1 - kill, 1e-6, relative=False)[start]
                value, error = float(values[start]), float(2 * roundoff * steps)
                return Optimum(value, value - error, value + error, policy, values)
            budget.spend(n_changed, residual, roundoff)
            task.done += 1
            task.detail = f"largest residual {residual:.0e}, {n_changed:,} actions changed"
            if n_changed and task.done > _STEPS_BEFORE_SWEEPS:
                swept = _after_sweeps(mdp, sweeps, values, policy, best)
                if not chain_of_rows(mdp, swept[1]).may_avoid(terminal):
                    values, policy, current = swept
    raise NotConvergedError(f"policy iteration did not settle in {task.done:,} steps")


def _after_sweeps(
    mdp: Mdp, sweeps: GaussSeidel, values: Floats, policy: Ints, residuals: Floats
) -> tuple[Floats, Ints, Floats]:
    """Higher values, their greedy policy and its residuals. Ties may make that policy improper."""
    values, policy = values.copy(), policy.copy()
    sweeps.backward_sweep(values, 0.0, residuals)
    sweeps.symmetric_sweeps(values, 0.0, 20)
    return values, policy, improve(mdp, values, 1.0, policy).current


def _proper_policy(mdp: Mdp, terminal: Bools) -> Ints:
    policy = rows_towards(mdp, np.ones(len(mdp.rewards), dtype=bool), terminal)
    policy[terminal] = mdp.first_row[:-1][terminal]
    if (policy < 0).any():
        raise EndlessEpisodeError(
            f"from {(policy < 0).sum():,} states no policy can end the episode; "
            "give a horizon or a discount"
        )
    return policy
