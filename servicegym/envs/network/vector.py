"""Many copies of a network, stepped in one compiled loop."""

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.jit import jit
from servicegym.envs.network.env import NetworkEnv
from servicegym.envs.vector import ServiceVectorEnv
from servicegym.systems.network.events import state_at, tick
from servicegym.systems.network.layout import Layout, State, new_state
from servicegym.systems.network.simulation import restart_all


class NetworkVectorEnv(ServiceVectorEnv):
    single: NetworkEnv

    def _state_bytes(self) -> int:
        return sum(part.nbytes for part in new_state(self.single.layout))

    def _allocate(self) -> None:
        self._states = new_state(self.single.layout, self.num_envs)

    def _restart(self, which: Bools) -> None:
        restart_all(self.single.layout, self._states, self._streams, which)

    def _advance(self, actions: Array, which: Bools) -> tuple[Floats, Bools]:
        rewards = np.zeros(self.num_envs)
        _advance(self.single.layout, self._states, self._streams, actions, which, rewards)
        return rewards, np.zeros(self.num_envs, dtype=bool)

    def _observe(self) -> Array:
        return self.single.observations_of(self._states.queues["jobs"])

    def _show(self, i: int) -> None:
        self.single._live, self.single._running = self._states.copy_at(i), True


@jit(refcount=False)
def _advance(
    layout: Layout, states: State, streams: Array, actions: Ints, which: Bools, rewards: Floats
) -> None:
    for i in range(len(which)):
        if which[i]:
            rewards[i] = tick(layout, state_at(states, i), actions[i], streams, i)
