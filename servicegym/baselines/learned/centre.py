"""A learned score for each pair of a contact centre."""

from collections.abc import Mapping

import numpy as np

from servicegym.baselines.centre.rules import RoutingPolicy
from servicegym.baselines.learned.base import LearnedPolicy
from servicegym.baselines.policy import BatchPolicy
from servicegym.common.arrays import Array, Bools, Floats
from servicegym.envs.base import ServiceEnv
from servicegym.envs.centre import ContactCentreEnv
from servicegym.systems.centre.description import Centre
from servicegym.systems.centre.layout import layout_of, observation_size
from servicegym.systems.centre.rules import FEATURES, actions_of, score_rule


class PairScores(LearnedPolicy):
    """It starts the pair with the highest score, or waits if none is above 0.

    It carries its centre, as JSON, and acts in any other with the same classes and pairs.
    """

    kind, for_one_family = "centre", True

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        super().__init__(arrays)
        self._centre = Centre.model_validate_json(str(arrays["centre"]))
        self._layout, weights = layout_of(self._centre), arrays["weights"]
        shape = len(self._centre.pairs), len(FEATURES)
        if weights.shape != shape or not np.isfinite(weights).all():
            raise ValueError(f"the weights must be finite numbers, in the shape {shape}")
        self._rule = score_rule(self._layout, weights)
        self.shape = (observation_size(self._layout),)

    @classmethod
    def of(cls, centre: Centre, weights: Floats) -> "PairScores":
        return cls({"centre": np.array(centre.model_dump_json()), "weights": weights})

    def act(
        self, observations: Array, masks: Bools | None, generator: np.random.Generator
    ) -> Array:
        return actions_of(self._layout, self._rule, observations)

    def misfit(self, env: ServiceEnv) -> str | None:
        if not isinstance(env, ContactCentreEnv):
            return "it is another system"
        same = env.system.names == self._centre.names
        return None if same else "the classes, the pools or their skills differ"

    def bound_to(self, env: ServiceEnv, stochastic: bool) -> BatchPolicy:
        if reason := self.misfit(env):
            raise ValueError(f"this policy was learned for another centre: {reason}")
        assert isinstance(env, ContactCentreEnv)
        return RoutingPolicy(env, score_rule(env.layout, self._rule.weights), **self.parameters)
