"""Many copies of a contact centre, stepped in one compiled loop."""

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.jit import jit
from servicegym.envs.centre.env import ContactCentreEnv
from servicegym.envs.vector import ServiceVectorEnv
from servicegym.systems.centre import events
from servicegym.systems.centre.layout import CentreLayout, CentreState, new_state, observation_size


class ContactCentreVectorEnv(ServiceVectorEnv):
    env_class = ContactCentreEnv
    single: ContactCentreEnv

    def _state_bytes(self) -> int:
        return sum(part.nbytes for part in self.single.state)

    def _allocate(self) -> None:
        self._states = new_state(self.single.layout, self.num_envs)

    def _restart(self, which: Bools) -> None:
        _begin(self.single.layout, self._states, self._streams, which)
        self._advance(np.full(self.num_envs, len(self.single.pairs)), which)
        self._states.now["charged"][which] = 0  # the first step pays for any wait before it

    def _advance(self, actions: Array, which: Bools) -> tuple[Floats, Bools]:
        rewards, ended = np.zeros(self.num_envs), np.zeros(self.num_envs, dtype=bool)
        _advance(self.single.layout, self._states, actions, which, rewards, ended)
        return rewards, ended

    def _observe(self) -> Array:
        observations = np.empty((self.num_envs, observation_size(self.single.layout)), np.float32)
        _observe(self.single.layout, self._states, observations)
        return observations

    def _show(self, i: int) -> None:
        self.single.state = CentreState(*(part[i].copy() for part in self._states))


@jit(inline=True)
def _copy(states: CentreState, i: int) -> CentreState:
    now, queues, teams, serving, rates, line, streams, draws = states
    return CentreState(
        now[i], queues[i], teams[i], serving[i], rates[i], line[i], streams[i], draws[i]
    )


@jit(refcount=False)
def _begin(layout: CentreLayout, states: CentreState, streams: Array, which: Bools) -> None:
    for i in range(len(which)):
        if which[i]:
            events.begin(layout, _copy(states, i), streams, i)


@jit(refcount=False)
def _advance(
    layout: CentreLayout, states: CentreState, actions: Ints, which: Bools,
    rewards: Floats, ended: Bools,
) -> None:  # fmt: skip
    for i in range(len(which)):
        if which[i]:
            state = _copy(states, i)
            events.act(layout, state, actions[i])
            rewards[i], ended[i] = events.charge(state), state.now[0].over == 1


@jit(refcount=False)
def _observe(layout: CentreLayout, states: CentreState, observations: Floats) -> None:
    for i in range(len(observations)):
        events.observe(layout, _copy(states, i), observations[i])
