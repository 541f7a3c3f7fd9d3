"""The linear equations in a step of policy iteration, solved in the way that suits the chain.

1. A small chain whose moves are short is solved exactly within a band.
2. One that mixes quickly needs only a few sweeps, since a constant error does no harm.
3. One that is nearly acyclic, or thin like a single queue, is cheap to eliminate exactly.
4. Any other gets a Krylov method.
5. Where that fails, elimination that drops small weights is the slow and sure way.
"""

import math
from functools import cached_property
from typing import Literal

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.errors import NotConvergedError
from servicegym.common.progress import Activity, working
from servicegym.exact.mdp.band import values_in_band
from servicegym.exact.mdp.bellman import follow
from servicegym.exact.mdp.chain import Chain, Equations, chain_of_rows
from servicegym.exact.mdp.graph import components
from servicegym.exact.mdp.krylov import PATIENCE, Krylov
from servicegym.exact.mdp.sweeps import Sweeps
from servicegym.systems.mdp import Mdp

Method = Literal["band", "sweeps", "elimination", "krylov", "factors"]

_SMALL, _SHORT = 10_000, 32  # states, and entries in the mean row, up to which a band is tried
_DEAR = 9.0  # the price at which sweeps are first given up
_PRODUCT, _SETTING_UP = 3, 5  # the sweeps in a Krylov product, and the products in preparing
_SHORT_SIGHTED = 0.98  # a discount below which a Krylov method is cheaper than any elimination
_NEARLY_ACYCLIC = 6  # operations for each state, as guessed, below which elimination is tried
_THIN = 5  # operations for each entry, after which it is given up


class Factoriser:
    """Solves by elimination, with factors that grow more exact whenever they fall short."""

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


class Corrector:
    """Solves (kill + discount·(I − P)) x = residuals, up to a constant on either side.

    `method` is what worked for the policies before, and is tried first.
    """

    def __init__(self, mdp: Mdp, discount: float) -> None:
        self._mdp, self._discount = mdp, discount
        small = mdp.n_states <= _SMALL and len(mdp.targets) <= _SHORT * len(mdp.rewards)
        self.method: Method = "band" if small else "sweeps"
        self.factoriser = Factoriser()
        self.cheap = False  # whether the latest solve took no longer than a few sweeps would
        self._thin = False  # whether elimination is cheap even for a large component
        self._irreducible = 0  # how many policies had nearly all states in one component
        # A price is the work, in sweeps, that divides a residual by e.
        self._sweeps_price, self._dearest = math.inf, _DEAR

    def solve(self, policy: Ints, kill: float, residuals: Floats, accuracy: float) -> Floats:
        """x, whose residual is about `accuracy` times the given one.

        When sweeps prove slow, it is only as far as they got.
        """
        self.cheap = self.method == "sweeps"
        if self.method == "band":
            chain, kills = self._equations(policy, kill)
            exact = values_in_band(chain, kills, residuals)
            if exact is not None:
                self.cheap = True
                return exact
            self.method, self.cheap = "sweeps", True
        if self.method == "sweeps":
            x, self._sweeps_price = self._sweeps.solve(policy, residuals, accuracy, self._dearest)
            if self._sweeps_price > self._dearest:
                self.method = "krylov" if self._discount < _SHORT_SIGHTED else "elimination"
                del self._sweeps
            return x
        found = None
        if self.method == "elimination":
            found = self._by_elimination(policy, kill, residuals)
        if found is None and self.method == "krylov":
            with working("BiCGSTAB", unit="products") as task:
                found = self._by_krylov(policy, kill, residuals, accuracy, task)
        if found is None:
            chain, kills = self._equations(policy, kill)
            found = self.factoriser.solve(chain, kills, residuals, min(accuracy, 1e-2), True)
        return found

    def _by_elimination(self, policy: Ints, kill: float, residuals: Floats) -> Floats | None:
        """Exactly, if that is cheap. On a grid, a component takes about size^1.5 operations."""
        chain, kills = self._equations(policy, kill)
        labels = components(chain.first, chain.targets)
        largest = np.bincount(labels).max()
        self._irreducible += largest > 0.9 * len(labels)
        if self._thin or largest**1.5 < _NEARLY_ACYCLIC * len(labels):
            budget = _THIN * (len(chain.weights) + 1e4)
            equations = Equations(chain, kills, budget, 0, labels)
            if equations.exact:
                self.method, self.cheap = "elimination", not self._thin
                return equations.values(residuals, 0)[0]
        self.method, self._thin = "krylov", False
        return None

    def _by_krylov(
        self, policy: Ints, kill: float, residuals: Floats, accuracy: float, task: Activity
    ) -> Floats | None:
        mdp, count, krylov = self._mdp, len(policy), self._krylov
        span, scratch = np.ptp(residuals), np.empty(count)
        table = Chain(mdp.first_entry, mdp.targets, mdp.probabilities)
        krylov.load(table, policy, self._discount, np.full(count, kill))
        for x in krylov.solutions(residuals, accuracy, np.ones(count), task):
            # The method's own measure can overlook all but a few states, so check the true one.
            left = follow(mdp, policy, self._discount, kill, residuals, x, scratch)
            if left <= min(0.5, 30 * accuracy) * span and np.isfinite(x.sum()):
                self._reconsider(krylov.products, accuracy)
                return x
            if krylov.products >= PATIENCE and self._may_be_thin:
                self._thin, self._may_be_thin = True, False
                if (found := self._by_elimination(policy, kill, residuals)) is not None:
                    return found
        del self._krylov
        found = self._by_elimination(policy, kill, residuals)
        if found is None:
            self.method = "factors"
        return found

    def _reconsider(self, products: int, accuracy: float) -> None:
        """Choose the next policy's method, after a Krylov solve of so many products."""
        price = _PRODUCT * (products + _SETTING_UP) / -math.log(accuracy)
        if products >= PATIENCE and self._irreducible < 2:
            self.method = "elimination"
        elif self._dearest == _DEAR and self._sweeps_price < price / 1.5 < 3 * _DEAR:
            self.method, self._dearest = "sweeps", price

    @cached_property
    def _may_be_thin(self) -> bool:
        """Whether moves are short beside the side of a square of as many states, by a sample."""
        mdp = self._mdp
        states = np.linspace(0, mdp.n_states - 1, 200).astype(int)
        rows = mdp.first_entry[mdp.first_row[states]], mdp.first_entry[mdp.first_row[states + 1]]
        jumps = [np.abs(mdp.targets[a:b] - s).max() for s, a, b in zip(states, *rows, strict=True)]
        return bool(np.median(jumps) ** 2 < mdp.n_states / 2)

    @cached_property
    def _sweeps(self) -> Sweeps:
        return Sweeps(self._mdp, self._discount)

    @cached_property
    def _krylov(self) -> Krylov:
        return Krylov(self._mdp.n_states, int(self._mdp.longest_rows().sum()))

    def _equations(self, policy: Ints, kill: float) -> tuple[Chain, Floats]:
        chain = chain_of_rows(self._mdp, policy).discounted(self._discount)
        return chain, np.full(len(policy), kill)
