"""The state of policy iteration: values, their greedy policy, and the certificate that they give.

For any values v, let ρ(s) be the Bellman residual of state s. The optimal gain lies between the
least and the greatest ρ, and the optimal discounted value of s between v(s) + ρ/(1 − discount) at
those two ends (Puterman, "Markov Decision Processes", 6.6 and 8.5). The bounds hold however v
was found, so nothing else in the solver has to be exact.
"""

from dataclasses import dataclass

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.progress import Activity
from servicegym.exact.mdp.bellman import ROUNDING, improve, prefer_first
from servicegym.exact.mdp.chain import chain_of_rows
from servicegym.exact.mdp.gauss_seidel import GaussSeidel
from servicegym.exact.mdp.occupancy import long_run
from servicegym.systems.mdp import Mdp

TOLERANCE = 1e-10
"""The width of the certificate that is aimed for, relative to the value."""

WIDEST = 1e-5
"""The width past which an answer is refused, even if rounding alone is to blame."""

MAX_ITERATIONS = 300  # of each kind, besides those that clearly gain
CLEAR = 1e4  # times the rounding error: a gain that is no accident

_TIE = 100  # times the certificate's width: a difference between actions that may be error
_SUSPECT = 1e-7  # rounding this large, relative to the gain, points to states that trap


@dataclass(frozen=True)
class Optimum:
    """`value`, `lower` and `upper` are for the start state, and per step if an average."""

    value: float
    lower: float
    upper: float
    policy: Ints  # a row for each state; with a horizon, for each step and state
    values: Floats | None  # each state's, up to a constant; None if the policy can get stuck


class Allowance:
    """The exact steps that are left. A long path may need one for each state, so that many are
    free, as long as they change actions for more than rounding."""

    def __init__(self, mdp: Mdp) -> None:
        self.left, self._free = MAX_ITERATIONS, mdp.n_states

    def spend(self, moved: int, residual: float, noise: float) -> None:
        if moved and residual > CLEAR * noise and self._free:
            self._free -= 1
        else:
            self.left -= 1


class Search:
    """Change `values` in any way, then call `improve`, which sets the other attributes."""

    def __init__(self, mdp: Mdp, start: int, discount: float, task: Activity) -> None:
        self.mdp, self.start, self.discount, self._task = mdp, start, discount, task
        self.values: Floats = np.zeros(mdp.n_states)
        self.policy = mdp.first_row[:-1].copy()
        self.origin = start  # the state whose value is held at 0
        self._sweeps = GaussSeidel(mdp, discount)
        self._largest_reward = max(float(mdp.rewards.max()), -float(mdp.rewards.min()))

    def improve(self) -> Optimum | None:
        """Make the policy greedy. Returns the optimum if the certificate is now narrow enough."""
        self.values -= self.values[self.origin]
        self.best, self.held, self.moved = improve(
            self.mdp, self.values, self.discount, self.policy
        )
        self.value = float(self.held[self.origin])
        self.lower, self.upper = float(self.held.min()), float(self.best.max())
        self.noise = 4 * ROUNDING * float(np.abs(self.values).max() + self._largest_reward)
        self.width = self.upper - self.lower
        self.goal = max(TOLERANCE * abs(self.value), 4 * self.noise)
        self._report()
        tolerable = max(WIDEST * abs(self.value), TOLERANCE * self._largest_reward)
        if self.width <= self.goal and self.noise <= tolerable:
            self._break_ties()
            steps = 1 / (1 - self.discount) if self.discount < 1 else 1.0
            ends = steps * (self.lower - self.noise), steps * (self.upper + self.noise)
            return Optimum(steps * self.value, *ends, self.policy, self.values)
        return self._despite_traps() if self.trapped else None

    @property
    def trapped(self) -> bool:
        """Whether the values have grown as they do when some states are all but never left."""
        suspect = max(_SUSPECT * abs(self.value), 1e3 * ROUNDING * self._largest_reward)
        return self.discount == 1 and not self.moved and self.noise > suspect

    def sweep(self, cost: int) -> None:
        self._sweeps.to_and_fro(self.values, self._level(), cost)

    def spread(self) -> None:
        self._sweeps.outwards(self.values, self._level(), self.best)

    def _break_ties(self) -> None:
        """Of actions that the values cannot tell apart, take the first, however they were found."""
        slack = min(_TIE * self.width, _TIE * TOLERANCE * abs(self.value))
        least = self.held - 4 * ROUNDING * np.abs(self.values) - slack
        prefer_first(self.mdp, self.values, self.discount, self.policy, least)

    def _level(self) -> float:
        """Set the origin's value to 0, and return its residual."""
        mdp, row = self.mdp, self.policy[self.origin]
        self.values -= self.values[self.origin]
        entries = slice(*mdp.first_entry[row : row + 2])
        onward = mdp.probabilities[entries] @ self.values[mdp.targets[entries]]
        return float(mdp.rewards[row] + self.discount * onward)

    def _despite_traps(self) -> Optimum | None:
        """Where some states take 1e15 steps to leave, the least residual stays low for ever. The
        policy's own gain is a lower bound too, and state reduction finds it however slow they are.
        """
        shares = long_run(chain_of_rows(self.mdp, self.policy), self.start)
        gain = float(shares @ self.mdp.rewards[self.policy])
        upper = float((self.best + 4 * ROUNDING * (np.abs(self.values) + np.abs(self.best))).max())
        slack = TOLERANCE * abs(gain)
        if upper - gain > 100 * slack:
            return None
        return Optimum(gain, gain - slack, max(upper, gain + slack), self.policy, None)

    def _report(self) -> None:
        scale = abs(self.value) or 1.0
        self._task.done += 1
        self._task.detail = (
            f"certificate {self.width / scale:.0e} wide (aiming for {self.goal / scale:.0e}), "
            f"{self.moved:,} actions changed"
        )
