"""The linear equations in a step of policy iteration, solved in the way that suits the chain.

1. "band": a small chain of narrow bandwidth is solved exactly.
2. "jacobi": one that mixes quickly needs only a few sweeps, since a constant error does no harm.
3. "elimination": one that is nearly acyclic, or of narrow bandwidth, has sparse exact factors.
4. "krylov": any other gets BiCGSTAB.
5. "incomplete_lu": where that fails, the slow and robust way.
"""

import math
from typing import Literal

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.caching import cached_property
from servicegym.common.errors import NotConvergedError
from servicegym.common.progress import Activity, working
from servicegym.exact.mdp.band import values_in_band
from servicegym.exact.mdp.bellman import jacobi_sweep
from servicegym.exact.mdp.chain import Chain, ChainEquations, chain_of_rows
from servicegym.exact.mdp.graph import components
from servicegym.exact.mdp.jacobi import JacobiSolver
from servicegym.exact.mdp.krylov import CHECKPOINT, KrylovSolver
from servicegym.systems.mdp import Mdp

Method = Literal["band", "jacobi", "elimination", "krylov", "incomplete_lu"]

_BAND_MAX_STATES, _BAND_MAX_ROW_LENGTH = 10_000, 32  # the length is the mean number of entries
_MAX_SWEEPS_PER_E_FOLD = 9.0  # the cost at which Jacobi sweeps are first given up
_SWEEPS_PER_PRODUCT, _SETUP_PRODUCTS = 3, 5  # the work of BiCGSTAB's products and its setup
_KRYLOV_DISCOUNT = 0.98  # below which BiCGSTAB is cheaper than any elimination
_NEARLY_ACYCLIC = 6  # estimated operations for each state, below which elimination is tried
_ELIMINATION_WORK = 5  # operations for each entry, after which elimination is given up


class IncompleteLuSolver:
    """Solves with incomplete LU factors, and allows more fill-in whenever it fails to converge."""

    def __init__(self) -> None:
        self.budget, self.tolerance = 0.3, 3e-3

    def tighten(self) -> None:
        self.budget, self.tolerance = min(10 * self.budget, 300), max(self.tolerance / 10, 1e-9)

    def solve(
        self, chain: Chain, kill: Floats, residuals: Floats, accuracy: float, relative: bool
    ) -> Floats:
        for _ in range(5):
            budget = self.budget * (1e6 + len(chain.weights))
            equations = ChainEquations(chain, kill, budget, self.tolerance)
            correction, converged = equations.values(residuals, accuracy, relative=relative)
            if converged and np.isfinite(correction).all():
                return correction
            self.tighten()
        raise NotConvergedError("the equations of a policy could not be solved")


class CorrectionSolver:
    """Solves (kill + discount·(I − P)) x = residuals, up to a constant on either side.

    `method` is what worked for the policies before, and is tried first.
    """

    def __init__(self, mdp: Mdp, discount: float) -> None:
        self._mdp, self._discount = mdp, discount
        short_rows = len(mdp.targets) <= _BAND_MAX_ROW_LENGTH * len(mdp.rewards)
        self.method: Method = (
            "band" if short_rows and mdp.n_states <= _BAND_MAX_STATES else "jacobi"
        )
        self.lu_solver = IncompleteLuSolver()
        self.cheap = False  # whether the latest solve took no longer than a few sweeps would
        self._narrow = False  # whether the bandwidth makes even a large component cheap
        self._irreducible = 0  # how many policies had nearly all states in one component
        # A cost is the work, in sweeps, that divides a residual by e.
        self._jacobi_cost, self._max_cost = math.inf, _MAX_SWEEPS_PER_E_FOLD

    def solve(self, policy: Ints, kill: float, residuals: Floats, accuracy: float) -> Floats:
        """x, whose residual is about `accuracy` times the given one.

        If Jacobi sweeps prove slow, it is their last iterate, which is less accurate.
        """
        self.cheap = self.method == "jacobi"
        if self.method == "band":
            chain, kills = self._equations(policy, kill)
            exact = values_in_band(chain, kills, residuals)
            if exact is not None:
                self.cheap = True
                return exact
            self.method, self.cheap = "jacobi", True
        if self.method == "jacobi":
            x, self._jacobi_cost = self._jacobi.solve(policy, residuals, accuracy, self._max_cost)
            if self._jacobi_cost > self._max_cost:
                self.method = "krylov" if self._discount < _KRYLOV_DISCOUNT else "elimination"
                del self._jacobi
            return x
        found = None
        if self.method == "elimination":
            found = self._by_elimination(policy, kill, residuals)
        if found is None and self.method == "krylov":
            with working("BiCGSTAB", unit="products") as task:
                found = self._by_krylov(policy, kill, residuals, accuracy, task)
        if found is None:
            chain, kills = self._equations(policy, kill)
            found = self.lu_solver.solve(chain, kills, residuals, min(accuracy, 1e-2), True)
        return found

    def _by_elimination(self, policy: Ints, kill: float, residuals: Floats) -> Floats | None:
        """Exactly, if that is cheap. On a grid, a component takes about size^1.5 operations."""
        chain, kills = self._equations(policy, kill)
        labels = components(chain.first, chain.targets)
        largest = np.bincount(labels).max()
        self._irreducible += largest > 0.9 * len(labels)
        if self._narrow or largest**1.5 < _NEARLY_ACYCLIC * len(labels):
            budget = _ELIMINATION_WORK * (len(chain.weights) + 1e4)
            equations = ChainEquations(chain, kills, budget, 0, labels)
            if equations.exact:
                self.method, self.cheap = "elimination", not self._narrow
                return equations.values(residuals, 0)[0]
        self.method, self._narrow = "krylov", False
        return None

    def _by_krylov(
        self, policy: Ints, kill: float, residuals: Floats, accuracy: float, task: Activity
    ) -> Floats | None:
        mdp, count, krylov = self._mdp, len(policy), self._krylov
        span, scratch = np.ptp(residuals), np.empty(count)
        table = Chain(mdp.first_entry, mdp.targets, mdp.probabilities)
        krylov.load(table, policy, self._discount, np.full(count, kill))
        for x in krylov.solutions(residuals, accuracy, np.ones(count), task):
            # A few states can dominate the preconditioned residual, so check the true one.
            new_span = jacobi_sweep(mdp, policy, self._discount, kill, residuals, x, scratch)
            if new_span <= min(0.5, 30 * accuracy) * span and np.isfinite(x.sum()):
                self._choose_next_method(krylov.products, accuracy)
                return x
            if krylov.products >= CHECKPOINT and self._may_be_narrow:
                self._narrow, self._may_be_narrow = True, False
                if (found := self._by_elimination(policy, kill, residuals)) is not None:
                    return found
        del self._krylov
        found = self._by_elimination(policy, kill, residuals)
        if found is None:
            self.method = "incomplete_lu"
        return found

    def _choose_next_method(self, products: int, accuracy: float) -> None:
        """Choose the next policy's method, after a Krylov solve of so many products."""
        cost = _SWEEPS_PER_PRODUCT * (products + _SETUP_PRODUCTS) / -math.log(accuracy)
        limit = _MAX_SWEEPS_PER_E_FOLD
        if products >= CHECKPOINT and self._irreducible < 2:
            self.method = "elimination"
        elif self._max_cost == limit and self._jacobi_cost < cost / 1.5 < 3 * limit:
            self.method, self._max_cost = "jacobi", cost

    @cached_property
    def _may_be_narrow(self) -> bool:
        """Whether a sample of states has a smaller bandwidth than a square grid would."""
        mdp = self._mdp
        states = np.linspace(0, mdp.n_states - 1, 200).astype(int)
        rows = mdp.first_entry[mdp.first_row[states]], mdp.first_entry[mdp.first_row[states + 1]]
        widths = [np.abs(mdp.targets[a:b] - s).max() for s, a, b in zip(states, *rows, strict=True)]
        return bool(np.median(widths) ** 2 < mdp.n_states / 2)

    @cached_property
    def _jacobi(self) -> JacobiSolver:
        return JacobiSolver(self._mdp, self._discount)

    @cached_property
    def _krylov(self) -> KrylovSolver:
        return KrylovSolver(self._mdp.n_states, int(self._mdp.longest_rows().sum()))

    def _equations(self, policy: Ints, kill: float) -> tuple[Chain, Floats]:
        chain = chain_of_rows(self._mdp, policy).discounted(self._discount)
        return chain, np.full(len(policy), kill)
