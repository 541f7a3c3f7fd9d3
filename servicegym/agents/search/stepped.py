"""Small networks for any env, compared through its ordinary steps."""

import numpy as np

from servicegym.agents.copies import Copies, ScaledInputs, seeds_from
from servicegym.agents.search.evolution import PolicySpace
from servicegym.agents.settings import SearchSettings
from servicegym.agents.table_simulator import LONGEST_EPISODE
from servicegym.agents.task import Task
from servicegym.baselines.learned.mlp import Mlp
from servicegym.baselines.learned.neural import ActionDecoder, NeuralPolicy
from servicegym.common.arrays import Array, Floats

_SAMPLED = 0.1  # the share of steps that count towards the inputs' scales
_CONTINUOUS_SCALE = 0.3  # since only the order of discrete scores matters, they need none


class SteppedSpace(PolicySpace):
    """A linear map plus a layer of ReLU units, on inputs that are standardised as it goes (Mania,
    Guy and Recht, "Simple Random Search Provides a Competitive Approach to Reinforcement
    Learning").

    Each candidate has a copy of the env, and the two of a pair are reset with the same seed.
    """

    shortest_run = 10

    def __init__(self, task: Task, settings: SearchSettings) -> None:
        self._copies, self._episodic = Copies(task, 2 * settings.pairs), task.env.episodic
        self._scaled = ScaledInputs(self._copies.observation_space)
        self._actions = ActionDecoder.of(self._copies.action_space)
        self._sizes = len(self._scaled.inputs.forms), *settings.net_arch, self._actions.outputs
        self.start, self.state_dict = (
            Mlp(self._sizes, "relu").weights.astype(float),
            self._scaled.state_dict,
        )

    def policy(self, weights: Floats) -> NeuralPolicy:
        return self._copies.policy(self._scaled.inputs, self._network(weights), self._actions)

    def simulate(
        self, candidates: Floats, steps: int, generator: np.random.Generator
    ) -> tuple[Floats, int]:
        copies, inputs = self._copies, self._scaled.inputs
        networks = self._network(candidates.reshape(copies.count, -1))
        rewards, taken, seen = np.zeros(copies.count), 0, list[Array]()
        while taken < steps * copies.count:
            copies.reset(np.repeat(seeds_from(generator, len(candidates)), 2).tolist())
            running = np.ones(copies.count, dtype=bool)
            for _ in range(LONGEST_EPISODE if self._episodic else steps - taken // copies.count):
                unscaled = inputs.unscaled(copies.observations)
                if generator.random() < _SAMPLED:
                    seen.append(unscaled[running])
                outputs = networks(inputs.scaled(unscaled)[:, None])[:, 0]
                step = copies.step(self._actions.greedy(outputs, copies.masks()), running)
                rewards[running] += step.rewards[running]
                taken += int(running.sum())
                running &= ~step.ended
                if not running.any():
                    break
        self._scaled.update(np.concatenate(seen or [unscaled]))
        return rewards.reshape(-1, 2), taken

    def _network(self, weights: Floats) -> Mlp:
        network = Mlp(self._sizes, "relu", weights.astype(np.float32))
        if not self._actions.discrete:
            network.multiply(_CONTINUOUS_SCALE)
        return network
