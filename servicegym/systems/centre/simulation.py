"""Whole episodes in compiled code, and what each leaves for the metrics."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats
from servicegym.common.jit import jit
from servicegym.common.streams import new_streams
from servicegym.systems.centre import events
from servicegym.systems.centre.layout import (
    CentreLayout,
    CentreState,
    Records,
    new_state,
    observation_size,
)
from servicegym.systems.centre.rules import RoutingRule, choose


class EpisodeTotals(NamedTuple):
    """An episode's cost, and the totals in its `CentreState`."""

    cost: float
    queues: Records
    teams: Records
    serving: Records

    @classmethod
    def of(cls, state: CentreState) -> "EpisodeTotals":
        parts = state.queues.copy(), state.teams.copy(), state.serving.copy()
        return cls(float(state.now["cost"][0]), *parts)


def stream_of(seed: int) -> Array:
    """That of the episode which `env.reset(seed=seed)` begins."""
    return new_streams(np.random.default_rng(seed), 1)


class Player:
    """Plays the episodes of one centre, one after another."""

    def __init__(self, layout: CentreLayout) -> None:
        self.layout, self._state = layout, new_state(layout)
        self._observation = np.zeros(observation_size(layout), np.float32)

    def costs(self, rule: RoutingRule, streams: Array) -> tuple[Floats, int]:
        """The cost of each stream's episode, and the steps in all. The streams stay as they are."""
        costs = np.empty(len(streams))
        steps = _play(self.layout, self._state, rule, streams.copy(), self._observation, costs)
        return costs, max(steps, len(streams))

    def totals(self, rule: RoutingRule, seeds: Iterable[int]) -> Iterator[EpisodeTotals]:
        for seed in seeds:
            self.costs(rule, stream_of(seed))
            yield EpisodeTotals.of(self._state)


@jit(refcount=False, nogil=True)
def _play(
    layout: CentreLayout,
    state: CentreState,
    rule: RoutingRule,
    streams: Array,
    observation: Floats,
    costs: Floats,
) -> int:
    steps = 0
    for i in range(len(streams)):
        events.begin(layout, state, streams, i)
        action = len(state.serving)
        while True:
            events.act(layout, state, action)
            if state.now[0].over:
                break
            events.observe(layout, state, observation)
            action = choose(layout, rule, observation)
            steps += 1
        costs[i] = state.now[0].cost
    return steps
