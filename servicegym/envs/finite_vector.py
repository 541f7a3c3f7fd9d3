"""The native vector env of any finite system."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats
from servicegym.common.jit import jit
from servicegym.common.streams import uniform
from servicegym.envs.finite import FiniteEnv
from servicegym.envs.reads import announce
from servicegym.envs.sampler import sampler_of, shape_of, step_all
from servicegym.envs.vector import ServiceVectorEnv, Step

_INT64 = np.dtype(np.int64)


class FiniteVectorEnv(ServiceVectorEnv):
    """Many copies of a finite env, which share one set of tables and one compiled step."""

    env_class: type[FiniteEnv] = FiniteEnv
    single: FiniteEnv

    def _allocate(self) -> None:
        single = self.single
        self._starts = single.tables.starts if single.tabular else single.dynamics.starts
        # Each copy's number in the tables, or else its variables.
        self._states = self._starts.states[:1].repeat(self.num_envs, axis=0)
        if single.tabular:
            self._states = self._states.astype(np.uint32)
        self._constants: tuple[Any, ...] = ()
        self._attach()

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """`options={"state": ...}` takes one observation for all copies, or one for each."""
        options = dict(options or {})
        if "state" not in options:
            return super().reset(seed=seed, options=options)
        shown, single = options.pop("state"), self.single
        which = np.asarray(options.get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if np.shape(shown) == self.observation_space.shape and which.shape == (self.num_envs,):
            chosen = [single.state_shown_by(shown[i]) for i in np.flatnonzero(which)]
        else:
            chosen = [single.state_shown_by(shown)]
        super().reset(seed=seed, options=options)
        if chosen:
            states = np.array(chosen)
            self._states[which] = single.tables.find(states) if self._constants else states
        observations = self._observe()
        return observations, self._info(observations)

    def _step(self, actions: Any) -> Step:
        if not self._constants:
            return super()._step(actions)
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
        announce(self, "action_masks")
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
            arrays = sampler_of(tables)[:-2]  # all but `longest` and `last`
            self._constants = (self._limit, tables.start, *arrays, *shape_of(tables))
            self._observations_shape = (self.num_envs, tables.states.shape[1])
            self._masks_shape = (self.num_envs, tables.masks.shape[1])

    def _restart(self, which: Bools) -> None:
        draws = _draw(self._streams, which) if self._starts.random else 0.0
        self._states[which] = self._starts.pick(draws)

    def _advance(self, actions: Array, which: Bools) -> tuple[Floats, Bools]:
        dynamics, rewards = self.single.dynamics, np.zeros(self.num_envs)
        draws = _draw(self._streams, which)
        if not self._starts.random:  # every step takes one draw, as it does from the tables
            _draw(self._streams, ~which)
        rewards[which], self._states[which] = dynamics.advance(
            self._states[which], actions[which], draws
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
def _draw(streams: Array, which: Bools) -> Floats:
    """A uniform draw from each of the streams marked."""
    draws, count = np.empty(len(streams)), 0
    for i in range(len(streams)):
        if which[i]:
            draws[count] = uniform(streams, i)
            count += 1
    return draws[:count]
