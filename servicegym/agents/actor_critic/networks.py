"""The actor's and the critic's networks, and how they are fitted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from servicegym.agents.rounds import Adam, RoundLearner
from servicegym.agents.settings import ActorCriticSettings, annealed
from servicegym.baselines.learned.mlp import Mlp, Tape
from servicegym.baselines.learned.neural import ActionDecoder
from servicegym.common.arrays import Array, Bools, Floats, Ints

_FORBIDDEN = -1e9  # the score of a forbidden action


class ActorCritic(RoundLearner):
    """The networks. A subclass gathers experience, and says what they should learn from it.

    The critic's outputs are standardised. When the targets' scale moves, its last layer is rescaled
    so that its values stay as they were (van Hasselt and others, "Learning Values Across Many
    Orders of Magnitude").
    """

    def __init__(
        self,
        inputs: int,
        actions: ActionDecoder,
        settings: ActorCriticSettings,
        seed: int,
        log: Any,
    ) -> None:
        super().__init__(settings, seed, log)
        self._settings, self._actions, generator = settings, actions, self.generator()
        self._actor, self._critic = (
            Mlp((inputs, *settings.net_arch, outputs), "silu").randomise(generator)
            for outputs in (actions.outputs, 1)
        )
        self._actor_adam = Adam(self._actor.weights, (0.9, 0.99))
        self._critic_adam = Adam(self._critic.weights, (0.9, 0.99))
        self._value_scale = np.array([0.0, 1.0])  # mean, deviation
        self.state_dict |= self._actor_adam.state_dict("actor") | self._critic_adam.state_dict(
            "critic"
        )
        self.state_dict["value_scale"] = self._value_scale

    def _values(self, inputs: Array) -> Floats:
        mean, deviation = self._value_scale
        return np.asarray(mean + deviation * self._critic(inputs)[:, 0].astype(float))

    def _fit_critic(self, inputs: Array, targets: Floats, batches: Ints) -> None:
        """One step of Adam on the squared error of each row of `batches`."""
        mean, deviation = old = self._value_scale.copy()
        sample = targets[batches.ravel()]
        if sample.std() > 0:
            share = max(1 / (self.rounds + 1), 0.1)
            self._value_scale += share * (np.array([sample.mean(), sample.std()]) - old)
        new_mean, new_deviation = self._value_scale
        self._critic.multiply(deviation / new_deviation)
        self._critic.bias[:] += (mean - new_mean) / new_deviation
        scaled = ((targets - new_mean) / new_deviation).astype(np.float32)[:, None]
        rate = annealed(self._settings.critic_learning_rate, self.share_done)
        _descend(self._critic, self._critic_adam, rate, inputs, batches, lambda v, b: v - scaled[b])

    def _fit_actor(
        self, inputs: Array, batches: Ints, gradient: Callable[[Array, Ints], Array]
    ) -> None:
        """`gradient(outputs, batch)` is that of each row's loss by the actor's outputs."""
        rate = annealed(self._settings.learning_rate, self.share_done)
        _descend(self._actor, self._actor_adam, rate, inputs, batches, gradient)

    def _log_chances(self, scores: Array, masks: Bools | None) -> Array:
        """The logarithm of the softmax over the allowed choices of each part of the action."""
        scores = scores if masks is None else np.where(masks, scores, np.float32(_FORBIDDEN))
        scores = scores - self._by_part(np.maximum, scores)
        return np.asarray(scores - np.log(self._by_part(np.add, np.exp(scores))))

    def _by_part(self, reduction: np.ufunc, values: Array) -> Array:
        """Reduce over each part's choices, in a shape that broadcasts against `values`."""
        reduced = reduction.reduceat(values, self._actions.firsts, axis=1)
        return reduced if reduced.shape[1] == 1 else reduced.repeat(self._actions.choices, axis=1)


def _descend(
    network: Mlp,
    adam: Adam,
    rate: float,
    inputs: Array,
    batches: Ints,
    gradient: Callable[[Array, Ints], Array],
) -> None:
    for batch in batches:
        tape = Tape()
        grad_outputs = gradient(network(inputs[batch], tape), batch) / len(batch)
        adam.step(network.gradient(tape, grad_outputs)[0], rate)
