"""Gauss-Seidel value iteration, between the steps of policy iteration.

A step changes an action only where a successor's value has changed, so a distant reward may
propagate by only one transition in each step. A sweep in the right order propagates it far.
"""

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.caching import cached_property
from servicegym.exact.mdp.bellman import gauss_seidel_sweep
from servicegym.exact.mdp.graph import Predecessors
from servicegym.systems.mdp import Mdp


class GaussSeidel:
    """Sweeps that change `values` in place, on rewards less `gain`."""

    def __init__(self, mdp: Mdp, discount: float) -> None:
        self._mdp, self._discount = mdp, discount

    def symmetric_sweeps(self, values: Floats, gain: float, work: int) -> None:
        """Sweep up and down the states, for as long as `work` passes over one policy would take.

        A small discount factor gets fewer sweeps, since no update propagates far.
        """
        mdp, work = self._mdp, int(work / max(1, 35 * (1 - self._discount)))
        for k in range(work * mdp.n_states // len(mdp.rewards)):
            gauss_seidel_sweep(mdp, values, self._discount, gain, self._orders[k % 2], 0.0)

    def backward_sweep(self, values: Floats, gain: float, residuals: Floats) -> None:
        """Sweep once, in breadth-first order of predecessors from the greatest residual.

        Slight under-relaxation makes the shorter of two paths look better.
        """
        order = self._predecessors.search(np.array([residuals.argmax()]))[0]
        gauss_seidel_sweep(self._mdp, values, self._discount, gain, order, 1 / (1 + len(order)))

    @cached_property
    def _orders(self) -> tuple[Ints, Ints]:
        upwards = np.arange(self._mdp.n_states, dtype=np.int32)
        return upwards, upwards[::-1].copy()

    @cached_property
    def _predecessors(self) -> Predecessors:
        return Predecessors(self._mdp, np.ones(len(self._mdp.rewards), dtype=bool))
