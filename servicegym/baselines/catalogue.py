"""Building an env's baselines by name, from the builders in its registration."""

import inspect
from typing import Any

import gymnasium as gym
import numpy as np

from servicegym.baselines.actions import Space, joint, random_actions, uniform
from servicegym.baselines.batched import BatchedPolicy
from servicegym.baselines.finite import StatePolicy, TunableBuilder
from servicegym.baselines.policy import (
    Baseline,
    BatchPolicy,
    Policy,
    PolicyBase,
    has_memory,
    made_for,
    takes_mask,
    with_mask,
)
from servicegym.common.arrays import Array, Bools, Floats
from servicegym.common.compatibility import first_baselines
from servicegym.common.entry_points import resolve
from servicegym.common.errors import unknown
from servicegym.envs.base import ServiceEnv
from servicegym.envs.registry import Builder, registration_of
from servicegym.exact.mdp.policy_value import Criterion

BEST_KNOWN = "best_known"
"""Names the policy of `scoring.evaluators.best_known`, which is not counted among the baselines."""


class RandomPolicy(BatchPolicy, Baseline):
    """Uniform over the allowed actions."""

    stochastic = True

    def __init__(self, env: ServiceEnv) -> None:
        super().__init__(env.masks_of)
        self._space: gym.Space[Any] = env.action_space

    def probabilities(self, observations: Array, masks: Bools) -> Floats:
        return uniform(masks, self._space)

    def joint_probabilities(self, observations: Array, masks: Bools, space: Space) -> Floats:
        return joint(uniform(masks, space), space)

    def act(
        self, observations: Array, masks: Bools | None, generator: np.random.Generator
    ) -> Array:
        return random_actions(self._space, len(observations), masks, generator)

    def bound_to(self, env: ServiceEnv, stochastic: bool) -> "RandomPolicy":
        return RandomPolicy(env)


class FunctionBaseline(PolicyBase, Baseline):
    """A user's baseline: the function that their builder returned, with its parameters."""

    users_code = True

    def __init__(self, env: ServiceEnv, policy: Policy, parameters: dict[str, Any]) -> None:
        self._env, self.policy, self.parameters = env, policy, parameters
        self.takes_mask, self._call = takes_mask(policy), with_mask(policy)
        if has_memory(policy):
            self.reset = policy.reset  # type: ignore[attr-defined]

    def __call__(self, observation: Any, mask: Any = None) -> Any:
        if self.takes_mask and mask is None:
            mask = _mask_of(self._env, observation)
        return self._call(observation, mask)


class BatchedBaseline(BatchedPolicy, Baseline):
    """A user's baseline from `batched`."""

    def __init__(self, env: ServiceEnv, policy: BatchedPolicy, parameters: dict[str, Any]) -> None:
        vars(self).update(vars(policy.acting_in(env.action_space)))
        self._env, self.parameters = env, parameters

    def __call__(self, observation: Any, mask: Any = None) -> Any:
        mask = _mask_of(self._env, observation) if mask is None else mask
        return super().__call__(observation, mask)


def _mask_of(env: ServiceEnv, observation: Any) -> Bools | None:
    if not env.masks_follow_observations:
        if hasattr(env.unwrapped, "action_masks"):
            return env.action_masks()
        raise ValueError('this baseline needs the mask: call it on (obs, info["action_mask"])')
    masks = env.masks_of(np.asarray(observation)[None])
    return None if masks is None else masks[0]


def baseline_names(env: ServiceEnv) -> list[str]:
    return list(_builders(env))


def means_best_known(env: ServiceEnv, name: object) -> bool:
    """Whether this is the name of the best known policy, and of no baseline of the user's."""
    return isinstance(name, str) and name == BEST_KNOWN and name not in _builders(env)


def reserved_names(env: ServiceEnv) -> list[str]:
    """The baselines that our first release had for this env. Others give way to users' names."""
    registration = registration_of(env)
    return first_baselines(registration.id if registration else None)


def build_baseline(
    env: ServiceEnv, name: str, criterion: Criterion | None = None, /, **parameters: Any
) -> Baseline:
    builders = _builders(env)
    if name not in builders:
        raise ValueError(unknown("baseline", name, builders))
    _, *declared = inspect.signature(builders[name]).parameters.values()
    if all(each.kind is not each.VAR_KEYWORD for each in declared):
        accepted = [each.name for each in declared]
        for parameter in parameters:
            if parameter not in accepted:
                raise ValueError(unknown(f"parameter of {name}", parameter, accepted))
    if isinstance(builder := builders[name], TunableBuilder):
        parameters = builder.tune(env, criterion or Criterion(), parameters)
    policy = builders[name](env.unwrapped, **parameters)
    if not callable(policy):
        raise ValueError(f"the builder of the baseline {name!r} returned {policy!r}, not a policy")
    if criterion is not None and isinstance(policy, StatePolicy):
        policy = policy.tuned_for(criterion)
    if not isinstance(policy, Baseline):
        defaults = {each.name: each.default for each in declared if each.default is not each.empty}
        own = getattr(policy, "parameters", None)
        if isinstance(policy, BatchedPolicy):
            policy = BatchedBaseline(env, policy, own or defaults | parameters)
        else:
            own = own if isinstance(own, dict) else defaults | parameters
            policy = FunctionBaseline(env, policy, own)
    return made_for(env, policy)


def _builders(env: ServiceEnv) -> dict[str, Builder]:
    registration = registration_of(env)
    builders = dict(resolve(registration.baselines)) if registration else {}
    builders.setdefault("random", lambda _: RandomPolicy(env))
    return builders
