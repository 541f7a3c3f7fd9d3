"""Small networks for a finite system, run inside its compiled simulator."""

import numpy as np

from servicegym.agents.search.evolution import PolicySpace
from servicegym.agents.settings import SearchSettings
from servicegym.agents.table_simulator import LONGEST_EPISODE, numbered_inputs
from servicegym.agents.task import Task
from servicegym.baselines.learned.inputs import AS_IS, FLAG, LOGARITHM, Inputs
from servicegym.baselines.learned.mlp import Mlp
from servicegym.baselines.learned.neural import ActionDecoder, NeuralPolicy
from servicegym.common.arrays import Array, Floats
from servicegym.common.jit import jit
from servicegym.common.streams import new_streams, uniform
from servicegym.envs.finite import is_finite
from servicegym.envs.sampler import Sampler, bisecting_sampler_of, step

_RESTART_ROUNDS = 20  # after which a continuing task begins from its start again
_MAX_CACHED_ACTIONS = 2**26  # over all states and the candidates that run together


class FiniteSpace(PolicySpace):
    """A linear score for each action, plus a layer of ReLU units; the best allowed one is taken.

    The inputs are each variable, its logarithm, and a flag for its least value. A candidate's
    action in a state is worked out once a round. In a continuing task a round goes on from a state
    that the last one reached.
    """

    def __init__(self, task: Task, settings: SearchSettings) -> None:
        env = task.env
        assert is_finite(env)
        self._tables, self._episodic = env.tables, env.episodic
        self._limit = task.time_limit or LONGEST_EPISODE
        states = self._tables.states
        low, high, entries = states.min(axis=0), states.max(axis=0), np.arange(states.shape[1])
        self._inputs = numbered_inputs(task) or Inputs.of(
            (entries, LOGARITHM, low, np.minimum(np.log1p(high - low) / 2, 2), 1),
            (entries, FLAG, low, 0, 1),
            (entries, AS_IS, 0, low, 2 / np.maximum(high - low, 1)),
        )
        self._features, self._actions = self._inputs(states), ActionDecoder.of(env.action_space)
        self._sizes = self._features.shape[1], *(settings.net_arch or (0,)), self._actions.outputs
        self.start = Mlp(self._sizes, "relu").weights.astype(float)
        self._position = np.array([self._tables.start, 0])  # the state, and the rounds so far
        self.state_dict = {"place": self._position}

    def check(self) -> None:
        if not 0 <= self._position[0] < len(self._features):
            raise ValueError("it stopped in an unknown state")

    def policy(self, weights: Floats) -> NeuralPolicy:
        mlp, shape = Mlp(self._sizes, "relu", weights.astype(np.float32)), self._tables.states.shape
        masked = not self._tables.masks.all()
        return NeuralPolicy.of(self._inputs, mlp, self._actions, shape[1:], masked=masked)

    def simulate(
        self, candidates: Floats, steps: int, generator: np.random.Generator
    ) -> tuple[Floats, int]:
        starts = self._tables.starts.pick(generator.random(min(steps, 4_096))).astype(np.uint64)
        if not self._episodic and self._position[1] % _RESTART_ROUNDS:
            starts[:] = self._position[0]
        weights = candidates.reshape(-1, candidates.shape[2]).astype(np.float32)
        together = 2 * max(_MAX_CACHED_ACTIONS // (2 * len(self._features)), 1)
        stream, results = new_streams(generator, 1), []
        for first in range(0, len(weights), together):
            mlp = Mlp(self._sizes, "relu", weights[first : first + together])
            count, outputs = len(mlp.weights), self._tables.masks.shape[1]
            cache = np.zeros((len(self._features), count), np.min_scalar_type(max(outputs, 256)))
            totals, states = np.zeros((2, count)), np.zeros(count, np.uint64)
            _play_candidates(
                bisecting_sampler_of(self._tables), self._features,
                (mlp.direct.copy(), *(layer.copy() for layer in mlp.layers)), cache,
                np.empty(self._sizes[1], np.float32), np.empty(outputs, np.float32),
                starts, stream.copy(), steps, self._limit if self._episodic else steps,
                totals[0], totals[1], states,
            )  # fmt: skip
            results.append(np.vstack([totals, states]))
        rewards, taken, ends = np.concatenate(results, axis=1)
        self._position[:] = ends[np.argsort(rewards)[len(rewards) // 2]], self._position[1] + 1
        return rewards.reshape(-1, 2), int(taken.sum())


@jit(refcount=False)
def _play_candidates(
    sampler: Sampler, features: Array, layers: tuple[Array, ...], cache: Array, hidden: Array,
    scores: Array, starts: Array, stream: Array, steps: int, limit: int,
    rewards: Floats, taken: Floats, states: Array,
) -> None:  # fmt: skip
    """Play episodes with all candidates side by side, until they average `steps` each.

    Fills in their `rewards`, steps `taken` and last `states`. `cache` holds each action plus 1.
    """
    count, width = len(states), np.uint64(len(scores))
    for episode in range(steps):
        states[:] = starts[episode % len(starts)]
        for _ in range(limit):
            draw, running = uniform(stream, 0), False
            for c in range(count):
                state = states[c]
                if sampler.terminal[state]:
                    continue
                if cache[state, c] == 0:
                    mask = sampler.masks[state]
                    cache[state, c] = _choose(layers, c, features[state], mask, hidden, scores) + 1
                move = state * width + np.uint64(cache[state, c]) - np.uint64(1)
                reward, states[c], _entry = step(sampler, move, draw)
                rewards[c] += reward
                taken[c] += 1
                running = True
            if not running:
                break
        if taken.sum() >= steps * count:
            break


@jit(refcount=False, nogil=True)  # not inlined, since it is seldom called
def _choose(
    layers: tuple[Array, ...], c: int, inputs: Array, mask: Array, hidden: Array, scores: Array
) -> int:
    """Candidate c's action. This is `Mlp.__call__` for one row."""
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
    best, highest = -1, -np.inf
    for a in range(len(scores)):
        if mask[a] and scores[a] > highest:
            best, highest = a, scores[a]
        elif mask[a] and best < 0:
            best = a
    return best
