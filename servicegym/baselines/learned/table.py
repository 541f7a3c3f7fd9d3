"""A table of actions as a policy for a finite system."""

from collections.abc import Mapping

import numpy as np

from servicegym.baselines.learned.base import LearnedPolicy
from servicegym.common.arrays import Array, Bools, Ints
from servicegym.envs.base import ServiceEnv
from servicegym.envs.finite import is_finite
from servicegym.systems.state_index import StateIndex


def packed(integers: Ints) -> Array:
    """The same numbers in the smallest signed type that holds them."""
    return integers.astype(np.min_scalar_type(-1 - int(np.abs(integers).max())))


class TablePolicy(LearnedPolicy):
    """One of the "actions" for each of the "states"."""

    kind = "table"

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        super().__init__(arrays)
        states, self._actions = arrays["states"], arrays["actions"].astype(np.int64)
        if states.ndim != 2 or self._actions.shape[:1] != states.shape[:1]:
            raise ValueError("there must be an action for each state")
        self.shape = states.shape[1:]
        self._index = StateIndex(states.shape[1])
        self._index.add(states.astype(np.int64))

    def misfit(self, env: ServiceEnv) -> str | None:
        assert is_finite(env)
        if not env.tabular:
            return "it has more states than the agent's table"
        unknown = self._index.find(env.tables.states) < 0
        if unknown.any():
            state = env.dynamics.words(env.tables.states[unknown.argmax()])
            return f"its table has no state ({state})"
        return None

    def act(
        self, observations: Array, masks: Bools | None, generator: np.random.Generator
    ) -> Array:
        with np.errstate(invalid="ignore"):
            found = self._index.find(observations)
        unknown = (found < 0) | (self._index.states[found] != observations).any(axis=1)
        if unknown.any():
            raise ValueError(f"the agent's table has no state {observations[unknown.argmax()]}")
        return np.asarray(self._actions[found])
