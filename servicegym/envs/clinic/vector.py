"""Many full-size clinics, stepped in one compiled loop."""

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats
from servicegym.common.jit import jit
from servicegym.envs.clinic.full import ClinicEnv, ClinicV1Env, act
from servicegym.envs.vector import ServiceVectorEnv
from servicegym.systems.clinic.days import ClinicDemand, draw
from servicegym.systems.clinic.events import begin
from servicegym.systems.clinic.floor import Floor
from servicegym.systems.clinic.view import observe


class ClinicVectorEnv(ServiceVectorEnv):
    env_class = ClinicEnv
    single: ClinicEnv

    def _state_bytes(self) -> int:
        return sum(array.nbytes for array in self.single.floor)

    def _allocate(self) -> None:
        copies = (np.repeat(part[None], self.num_envs, axis=0) for part in self.single.floor)
        self._floors = Floor(*copies)

    def _restart(self, which: Bools) -> None:
        _restart(self._floors, np.flatnonzero(which), self.single.demand, self._streams)

    def _advance(self, actions: Array, which: Bools) -> tuple[Floats, Bools]:
        rewards, ended = np.zeros(self.num_envs), np.zeros(self.num_envs, dtype=bool)
        _advance(self._floors, np.flatnonzero(which), actions, rewards, ended)
        return rewards, ended

    def _observe(self) -> Array:
        layout = self.single.layout
        observations = np.zeros((self.num_envs, layout.size), np.float32)
        _observe(self._floors, observations, np.zeros(layout.places + 1, np.int8))
        return observations

    def _show(self, i: int) -> None:
        self.single.floor = Floor(*(part[i].copy() for part in self._floors))


class ClinicV1VectorEnv(ClinicVectorEnv):
    env_class = ClinicV1Env


@jit(inline=True)
def _copy(floors: Floor, i: int) -> Floor:
    day, stations, customers, visits, line, serving, openings = floors
    return Floor(day[i], stations[i], customers[i], visits[i], line[i], serving[i], openings[i])


@jit
def _restart(floors: Floor, copies: Array, demand: ClinicDemand, streams: Array) -> None:
    for i in copies:
        arrivals, minutes = draw(demand, streams, i)
        begin(_copy(floors, i), arrivals, minutes)


@jit(refcount=False)
def _advance(floors: Floor, copies: Array, actions: Array, rewards: Floats, ended: Bools) -> None:
    for i in copies:
        rewards[i], ended[i] = act(_copy(floors, i), actions[i])


@jit(refcount=False)
def _observe(floors: Floor, observations: Floats, scratch_mask: Array) -> None:
    for i in range(len(observations)):
        observe(_copy(floors, i), observations[i], scratch_mask)
