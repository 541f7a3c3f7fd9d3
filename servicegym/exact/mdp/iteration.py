"""Policy iteration, stopped by a certificate.

For any values v, let ρ(s) be the Bellman residual of state s. The optimal gain lies between the
least and the greatest ρ, and the optimal discounted value of s between v(s) + ρ/(1 − discount) at
those two ends (Puterman, "Markov Decision Processes", 6.6 and 8.5). The bounds hold however v
was found, so each step may be inexact.

A step solves for the correction to v with an extra chance ε of stopping, which shrinks towards 0.
That keeps the equations regular when a policy is periodic, multichain or nearly so.
"""

from dataclasses import dataclass

import numpy as np

from servicegym.common.arrays import Bools, Floats, Ints
from servicegym.common.errors import NotConvergedError
from servicegym.exact.mdp.bellman import ROUNDING, improve, sweep
from servicegym.exact.mdp.chain import Chain, Equations, chain_of_rows
from servicegym.exact.mdp.graph import rows_towards
from servicegym.exact.mdp.occupancy import long_run
from servicegym.systems.mdp import Mdp

TOLERANCE = 1e-10
"""The width of the certificate that is aimed for, relative to the value."""

WIDEST = 1e-5
"""The width past which an answer is refused, even if rounding alone is to blame."""

MAX_ITERATIONS = 300

_SUSPECT = 1e-7  # rounding this large, relative to the gain, points to states that trap
_QUICK_ITERATIONS = 30  # after these, take the exact steps for which convergence is proved
_FIRST_SWEEPS, _SWEEPS = 70, 10
_FIRST_EPSILON, _LEAST_EPSILON = 1e-4, 1e-13


@dataclass(frozen=True)
class Optimum:
    """`value`, `lower` and `upper` are for the start state, and per step if an average."""

    value: float
    lower: float
    upper: float
    policy: Ints  # a row for each state; with a horizon, for each step and state
    values: Floats | None  # each state's, up to a constant; None if the policy can get stuck


class _Corrector:
    """Solves for corrections, with factors that grow more exact whenever they fall short."""

    def __init__(self) -> None:
        self.budget, self.tolerance = 0.3, 3e-3

    def tighten(self) -> None:
        self.budget, self.tolerance = min(10 * self.budget, 300), max(self.tolerance / 10, 1e-9)

    def solve(
        self, chain: Chain, kill: Floats, residuals: Floats, accuracy: float, relative: bool
    ) -> Floats:
        for _ in range(5):
            budget = self.budget * (1e6 + len(chain.weights))
            equations = Equations(chain, kill, budget, self.tolerance)
            correction, converged = equations.values(residuals, accuracy, relative=relative)
            if converged and np.isfinite(correction).all():
                return correction
            self.tighten()
        raise NotConvergedError("the equations of a policy could not be solved")


def solve_continuing(
    mdp: Mdp, start: int, discount: float = 1.0, guess: Floats | None = None
) -> Optimum:
    """The discounted optimum, or for discount 1 the gain of a process that has only one."""
    values = np.zeros(mdp.n_states) if guess is None else guess.copy()
    policy = mdp.first_row[:-1].copy()
    if guess is None:
        sweep(mdp, values, discount, 0.0, _FIRST_SWEEPS)
    largest_reward = float(np.abs(mdp.rewards).max())
    corrector, epsilon, anchor, origin = _Corrector(), _FIRST_EPSILON, values, start
    for iteration in range(MAX_ITERATIONS):
        values = values - values[origin]
        best, held, moved = improve(mdp, values, discount, policy)
        value, lower, upper = float(held[origin]), float(held.min()), float(best.max())
        noise = 4 * ROUNDING * float(np.abs(values).max() + largest_reward)
        settled = upper - lower <= max(TOLERANCE * abs(value), 4 * noise)
        if settled and noise <= max(WIDEST * abs(value), TOLERANCE * largest_reward):
            steps = 1 / (1 - discount) if discount < 1 else 1.0
            ends = steps * (lower - noise), steps * (upper + noise)
            return Optimum(steps * value, *ends, policy, values)
        if discount == 1 and noise > _SUSPECT * abs(value) and not moved:
            found = _despite_traps(mdp, start, policy, best, values)
            if found is not None:
                return found
            origin = int(values.argmax())  # the digits are needed among the best states
            corrector.tighten()
        if settled and not moved and epsilon == _LEAST_EPSILON:
            break

        quick = iteration < _QUICK_ITERATIONS
        if iteration == _QUICK_ITERATIONS:
            corrector.tighten()
        if iteration:
            once_stable = 1e-3 if origin == start else 0.1  # more gently where states trap
            epsilon = max(epsilon * (0.2 if moved else once_stable), _LEAST_EPSILON)
        # With the anchor held still, this is plain policy iteration on a discounted problem.
        if quick or not moved:
            anchor = values
        residuals = held - epsilon * (values - anchor)
        residuals -= residuals[origin]
        chain = chain_of_rows(mdp, policy).discounted(discount)
        kill = np.full(mdp.n_states, 1 - discount + epsilon)
        accuracy = 1e-6 if not quick else 1e-2 if moved > 1e-3 * mdp.n_states else 1e-4
        values = values - values[origin]
        values += corrector.solve(chain, kill, residuals, accuracy, relative=True)
        if quick and moved:
            values -= values[origin]
            level = improve(mdp, values, discount, policy.copy())[1][origin]
            sweep(mdp, values, discount, level, _SWEEPS)
    raise NotConvergedError(
        f"policy iteration could only place the optimum between {lower:.9g} and {upper:.9g} a "
        "step: some states take too long to leave for floating point. Try a smaller capacity, or "
        "a discount."
    )


def _despite_traps(
    mdp: Mdp, start: int, policy: Ints, best: Floats, values: Floats
) -> Optimum | None:
    """Where some states take 1e15 steps to leave, the least residual stays low for ever. The
    policy's own gain is a lower bound too, and state reduction finds it however slow they are."""
    gain = float(long_run(chain_of_rows(mdp, policy), start) @ mdp.rewards[policy])
    upper = float((best + 4 * ROUNDING * (np.abs(values) + np.abs(best))).max())
    slack = TOLERANCE * abs(gain)
    if upper - gain > 100 * slack:
        return None
    return Optimum(gain, gain - slack, max(upper, gain + slack), policy, None)


def solve_episodic(mdp: Mdp, start: int, terminal: Bools, guess: Ints | None = None) -> Optimum:
    """The best expected total reward among the policies that are sure to reach `terminal`.

    It stops when no residual exceeds rounding; the certificate is that error times the optimal
    policy's expected number of steps. `guess` is a first policy, which must be one of those.
    """
    policy = _ending_policy(mdp, terminal) if guess is None else guess.copy()
    values, kill, corrector = np.zeros(mdp.n_states), terminal.astype(float), _Corrector()
    held = mdp.rewards[policy]
    for _ in range(MAX_ITERATIONS):
        chain = chain_of_rows(mdp, policy)
        if chain.may_avoid(terminal):
            raise ValueError("a policy can earn without end; give a horizon or a discount")
        values += corrector.solve(chain, kill, held, 1e-12, relative=False)
        best, held, _ = improve(mdp, values, 1.0, policy)
        noise = 16 * ROUNDING * (np.abs(values).max() + np.abs(mdp.rewards).max())
        if max(best.max(), -held.min()) <= noise:
            steps = corrector.solve(chain, kill, 1 - kill, 1e-6, relative=False)[start]
            value, error = float(values[start]), float(2 * noise * steps)
            return Optimum(value, value - error, value + error, policy, values)
    raise NotConvergedError(f"policy iteration did not settle in {MAX_ITERATIONS} steps")


def _ending_policy(mdp: Mdp, terminal: Bools) -> Ints:
    policy = rows_towards(mdp, np.ones(len(mdp.rewards), dtype=bool), terminal)
    policy[terminal] = mdp.first_row[:-1][terminal]
    if (policy < 0).any():
        raise ValueError(
            f"from {(policy < 0).sum():,} states no policy can end the episode; "
            "give a horizon or a discount"
        )
    return policy
