"""A table of action probabilities as a policy, which is what limits on metrics call for."""

from collections.abc import Mapping

import numpy as np

from servicegym.baselines.actions import Space, sample
from servicegym.baselines.learned.table import TablePolicy
from servicegym.baselines.transfer import StateTable
from servicegym.common.arrays import Array, Bools, Floats


class MixedTablePolicy(TablePolicy):
    """The "probabilities" in each of the "states", with an axis for each dimension of the action.

    It always draws its action, since its likeliest ones would not meet the limits.
    """

    kind, stochastic = "mixed_table", True

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        table = np.asarray(arrays["probabilities"], dtype=float)
        self._sizes, flat = table.shape[1:], table.reshape(len(table), -1)
        if not (self._sizes and (flat >= 0).all() and np.allclose(flat.sum(axis=1), 1)):
            raise ValueError("each state's probabilities must sum to 1")
        super().__init__({**arrays, "actions": self._as_actions(flat.argmax(axis=1))})
        del self.arrays["actions"]
        self._table = StateTable(self._index, flat)

    def probabilities(self, observations: Array, masks: Bools | None) -> Floats:
        return self._table(observations)

    def joint_probabilities(self, observations: Array, masks: Bools, space: Space) -> Floats:
        return self._table(observations)

    def act(
        self, observations: Array, masks: Bools | None, generator: np.random.Generator
    ) -> Array:
        return self._as_actions(sample(self._table(observations), generator))

    def _as_actions(self, numbers: Array) -> Array:
        if len(self._sizes) == 1:
            return numbers
        return np.stack(np.unravel_index(numbers, self._sizes), axis=1)
