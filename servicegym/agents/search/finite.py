"""Small networks for a finite system, run inside its compiled simulator."""

import numpy as np

from servicegym.agents.search.evolution import PolicySpace
from servicegym.agents.settings import SearchSettings
from servicegym.agents.table_simulator import (
    LONGEST_EPISODE,
    Simulator,
    numbered_inputs,
    simulator_of,
    step,
)
from servicegym.agents.task import Task
from servicegym.baselines.learned.inputs import AS_IS, FLAG, LOGARITHM, Inputs
from servicegym.baselines.learned.mlp import Mlp
from servicegym.baselines.learned.neural import ActionDecoder, NeuralPolicy
from servicegym.common.arrays import Array, Bools, Floats
from servicegym.common.jit import jit
from servicegym.common.streams import new_streams, uniform
from servicegym.envs.finite import FiniteEnv

_RESTART = 20  # rounds, after which a continuing task begins from its start again
_MOST_REMEMBERED = 2**26  # choices, over all states and the candidates that run together


class FiniteSpace(PolicySpace):
    """A linear score for each action, plus a layer of ReLU units; the best allowed one is taken.

    The inputs are each variable, its logarithm, and a flag for its least value. A candidate's
    choice in a state is worked out once a round. In a continuing task a round goes on from a state
    that the last one reached.
    """

    def __init__(self, task: Task, settings: SearchSettings) -> None:
        env = task.env
        assert isinstance(env, FiniteEnv)
        self._tables, self._episodic = env.tables, env.episodic
        self._limit = task.time_limit or LONGEST_EPISODE
        states = self._tables.states
        low, high, entries = states.min(axis=0), states.max(axis=0), np.arange(states.shape[1])
        self._inputs = numbered_inputs(task) or Inputs.of(
            (entries, LOGARITHM, low, np.minimum(np.log1p(high - low) / 2, 2), 1),
            (entries, FLAG, low, 0, 1),
            (entries, AS_IS, 0, low, 2 / np.maximum(high - low, 1)),
        )
        self._seen, self._actions = self._inputs(states), ActionDecoder.of(env.action_space)
        self._sizes = self._seen.shape[1], *(settings.net_arch or (0,)), self._actions.outputs
        self.start = Mlp(self._sizes, "relu").weights.astype(float)
        self._place = np.array([self._tables.start, 0])  # the state, and the rounds so far
        self.state_dict = {"place": self._place}

    def check(self) -> None:
        if not 0 <= self._place[0] < len(self._seen):
            raise ValueError("it stopped in an unknown state")

    def policy(self, weights: Floats) -> NeuralPolicy:
        mlp, shape = Mlp(self._sizes, "relu", weights.astype(np.float32)), self._tables.states.shape
        masked = not self._tables.masks.all()
        return NeuralPolicy.of(self._inputs, mlp, self._actions, shape[1:], masked=masked)

    def simulate(
        self, candidates: Floats, steps: int, generator: np.random.Generator
    ) -> tuple[Floats, int]:
        starts = self._tables.starts.pick(generator.random(min(steps, 4_096))).astype(np.uint64)
        if not self._episodic and self._place[1] % _RESTART:
            starts[:] = self._place[0]
        weights = candidates.reshape(-1, candidates.shape[2]).astype(np.float32)
        together = 2 * max(_MOST_REMEMBERED // (2 * len(self._seen)), 1)
        stream, results = new_streams(generator, 1), []
        for first in range(0, len(weights), together):
            mlp = Mlp(self._sizes, "relu", weights[first : first + together])
            remembered = np.zeros((len(self._seen), len(mlp.weights)), np.uint16)
            results.append(
                _race(
                    simulator_of(self._tables), self._seen, self._tables.masks,
                    (mlp.direct.copy(), *(layer.copy() for layer in mlp.layers)), remembered,
                    starts, stream.copy(), steps, self._limit if self._episodic else steps,
                )
            )  # fmt: skip
        rewards, taken, ends = np.concatenate(results, axis=1)
        self._place[:] = ends[np.argsort(rewards)[len(rewards) // 2]], self._place[1] + 1
        return rewards.reshape(-1, 2), int(taken.sum())


@jit
def _race(
    simulator: Simulator, seen: Array, masks: Bools, layers: tuple[Array, ...], remembered: Array,
    starts: Array, stream: Array, steps: int, limit: int,
) -> Floats:  # fmt: skip
    """Play episodes with all candidates side by side, until they average `steps` each.

    Returns their rewards, steps and last states. `remembered` holds each choice plus 1.
    """
    count = remembered.shape[1]
    rewards, taken, states = np.zeros(count), np.zeros(count), np.zeros(count, np.uint64)
    hidden, scores = np.empty(layers[1].shape[2], np.float32), np.empty(masks.shape[1], np.float32)
    for episode in range(steps):
        states[:] = starts[episode % len(starts)]
        for _ in range(limit):
            draw, running = uniform(stream, 0), False
            for c in range(count):
                state = states[c]
                if simulator.terminal[state]:
                    continue
                if remembered[state, c] == 0:
                    remembered[state, c] = _choose(
                        layers, c, seen[state], masks[state], hidden, scores
                    )
                row = np.int64(simulator.first_row[state]) + remembered[state, c] - 1
                reward, states[c] = step(simulator, row, draw)
                rewards[c] += reward
                taken[c] += 1
                running = True
            if not running:
                break
        if taken.sum() >= steps * count:
            break
    return np.stack((rewards, taken, states.astype(np.float64)))


@jit
def _choose(
    layers: tuple[Array, ...], c: int, inputs: Array, mask: Bools, hidden: Array, scores: Array
) -> int:
    """Candidate c's choice, counted from 1. This is `Mlp.__call__` for one row."""
    direct, first, first_bias, second, second_bias = layers
    for h in range(len(hidden)):
        hidden[h] = first_bias[c, 0, h]
    for a in range(len(scores)):
        scores[a] = second_bias[c, 0, a]
    for i in range(len(inputs)):
        for h in range(len(hidden)):
            hidden[h] += inputs[i] * first[c, i, h]
        for a in range(len(scores)):
            scores[a] += inputs[i] * direct[c, i, a]
    for h in range(len(hidden)):
        if hidden[h] > 0:
            for a in range(len(scores)):
                scores[a] += hidden[h] * second[c, h, a]
    best, highest, choice = 1, -np.inf, 0
    for a in range(len(scores)):
        choice += mask[a]
        if mask[a] and scores[a] > highest:
            best, highest = choice, scores[a]
    return best
