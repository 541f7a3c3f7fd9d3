"""A table of actions as a policy for a finite system."""

from collections.abc import Mapping

import numpy as np

from servicegym.baselines.learned.base import LearnedPolicy
from servicegym.baselines.transfer import StateTable
from servicegym.common.arrays import Array, Bools, Ints
from servicegym.envs.base import ServiceEnv, action_sizes
from servicegym.envs.finite import is_finite
from servicegym.systems.state_index import StateIndex


def packed(integers: Ints) -> Array:
    """The same numbers in the smallest signed type that holds them."""
    return integers.astype(np.min_scalar_type(-1 - int(np.abs(integers).max())))


class TablePolicy(LearnedPolicy):
    """One of the "actions" for each of the "states". In another state it acts as in the nearest."""

    kind, is_table = "table", True

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        super().__init__(arrays)
        states, self._actions = arrays["states"], arrays["actions"].astype(np.int64)
        if states.ndim != 2 or self._actions.shape[:1] != states.shape[:1]:
            raise ValueError("there must be an action for each state")
        self.shape = states.shape[1:]
        self._index = index = StateIndex(states.shape[1])
        index.add(states.astype(np.int64))
        self.states, self._table = index.states, StateTable(index, self._actions)

    def misfit(self, env: ServiceEnv) -> str | None:
        space, shape = env.action_space, env.observation_space.shape
        sizes = action_sizes(space)
        if not (sizes and space.shape == self._actions.shape[1:] and (self._actions < sizes).all()):
            return f"it was trained for other actions than {space}"
        if not is_finite(env) and (shape is None or (shape or (1,)) != self.shape):
            return f"it takes observations of shape {self.shape}, not {shape}"
        return None

    def act(
        self, observations: Array, masks: Bools | None, generator: np.random.Generator
    ) -> Array:
        return self._table(observations)

    def unknown(self, observations: Array) -> Bools:
        return self._table.unknown(observations)
