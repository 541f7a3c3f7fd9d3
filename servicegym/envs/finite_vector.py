"""The native vector env of any finite system."""

from typing import Any

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats
from servicegym.common.jit import jit
from servicegym.common.streams import uniform
from servicegym.envs.finite import FiniteEnv, advance
from servicegym.envs.sampler import sampler_of, shape_of, step_all
from servicegym.envs.vector import ServiceVectorEnv, Step

_INT64 = np.dtype(np.int64)


class FiniteVectorEnv(ServiceVectorEnv):
    """Many copies of a finite env, which share one set of tables and one compiled step."""

    env_class: type[FiniteEnv] = FiniteEnv
    single: FiniteEnv

    def _allocate(self) -> None:
        self._start: Any = self.single.dynamics.start
        self._states: Array  # each copy's number in the tables, or else its variables
        if self.single.tabular:
            self._start = self.single.tables.start
            self._states = np.full(self.num_envs, self._start, dtype=np.uint32)
        else:
            self._states = np.tile(self._start, (self.num_envs, 1))
        self._constants: tuple[Any, ...] = ()
        self._attach()

    def step(self, actions: Any) -> Step:
        if not self._constants:
            return super().step(actions)
        count = self.num_envs
        # The kernel checks the range itself, which is quicker than NumPy can.
        if not (
            type(actions) is np.ndarray
            and actions.dtype is _INT64
            and actions.shape == (count,)
            and self._running
        ):
            actions = self._checked(actions)
        observations = np.empty(self._observations_shape, np.float32)
        rewards = np.empty(count)
        flags = np.empty((3, count), np.bool_)
        masks = np.empty(self._masks_shape, np.int8)
        results = observations, rewards, flags, masks
        copies = self._states, self._steps, self._finished, self._streams
        if not step_all(actions, *results, *copies, *self._constants):
            self._checked(actions)
        if self.single.indexed:
            observations = self._observe()
        info = {"action_mask": masks, "_action_mask": flags[2]}
        return observations, rewards, flags[0], flags[1], info

    def action_masks(self) -> Bools | None:
        if self._constants and self._running:
            return self.single.tables.masks[self._states]
        return super().action_masks()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_constants": ()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._attach()

    def _attach(self) -> None:
        if self.single.tabular:
            tables = self.single.tables
            self._constants = (self._limit, self._start, *sampler_of(tables), *shape_of(tables))
            self._observations_shape = (self.num_envs, tables.states.shape[1])
            self._masks_shape = (self.num_envs, tables.masks.shape[1])

    def _restart(self, which: Bools) -> None:
        self._states[which] = self._start

    def _advance(self, actions: Array, which: Bools) -> tuple[Floats, Bools]:
        dynamics, rewards = self.single.dynamics, np.zeros(self.num_envs)
        draws = _draw(self._streams)[which]
        rewards[which], self._states[which] = advance(
            dynamics, self._states[which], actions[which], draws
        )
        return rewards, which & dynamics.terminal(self._states)

    def _observe(self) -> Array:
        if self.single.indexed:
            return self._states.astype(np.int64)
        return self._variables(self._states).astype(np.float32)

    def _show(self, i: int) -> None:
        self.single.place(self._variables(self._states[i]))

    def _variables(self, states: Array) -> Array:
        return self.single.tables.states[states] if self._constants else states


@jit
def _draw(streams: Array) -> Floats:
    draws = np.empty(len(streams))
    for i in range(len(streams)):
        draws[i] = uniform(streams, i)
    return draws
