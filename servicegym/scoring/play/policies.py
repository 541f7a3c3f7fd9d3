"""Turning a name, a table, a function, an agent or a model into a policy that can be scored."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from servicegym.baselines.actions import Space, actions_of, sample
from servicegym.baselines.batched import BatchedPolicy
from servicegym.baselines.catalogue import build_baseline
from servicegym.baselines.finite import StatePolicy, as_probabilities, table_policy
from servicegym.baselines.policy import (
    Baseline,
    BatchPolicy,
    Policy,
    PolicyBase,
    runs_users_code,
    takes_mask,
    with_mask,
)
from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.envs.base import ServiceEnv
from servicegym.envs.finite import FiniteEnv, is_finite
from servicegym.exact.limits.recovery import Blend
from servicegym.exact.mdp.policy_value import Criterion
from servicegym.scoring.notes import warn
from servicegym.scoring.play.stack import Stack, flat_mask
from servicegym.scoring.play.watch import PolicyWatch
from servicegym.scoring.play.wrapped_env import WrappedEnv


@dataclass(frozen=True)
class PreparedPolicy:
    """A policy prepared for evaluation.

    Attributes:
        policy: A function, a `BatchPolicy` or a `RecurrentPolicy`.
        raw: Whether it is a policy of the innermost env, and bypasses wrappers that only map
            observations or actions.
        chosen: A user's table as they gave it, before forbidden actions were replaced.
        notes: The warnings that were given as it was prepared.
    """

    policy: Any
    raw: bool
    chosen: Floats | None = None
    notes: tuple[str, ...] = ()

    @property
    def users_code(self) -> bool:
        """Whether asking it runs a function of the user's, which may do anything."""
        return runs_users_code(self.policy)

    @property
    def roots(self) -> dict[str, object]:
        """What a `Guard` must watch of it."""
        own = self.policy.users_object if isinstance(self.policy, PolicyBase) else self.policy
        return {} if own is None else {"the policy": own}

    def mask(self, stack: Stack, info: dict[str, Any]) -> Bools | None:
        """The mask that it is given. A model asks `action_masks()`, whatever `info` says."""
        if self.raw:
            mask = stack.env.action_masks()
            return None if mask is None else flat_mask(mask)
        return stack.mask(info if self.users_code else None)

    def asker(self, stack: Stack) -> Callable[[Any, dict[str, Any]], Any]:
        """A function from an observation of this stack and its info to the policy's action."""
        policy: Any = with_mask(self.policy) if takes_mask(self.policy) else self.policy
        call = partial(PolicyWatch(stack.env).call, policy) if self.users_code else policy
        if takes_mask(self.policy):
            return lambda observation, info: call(observation, self.mask(stack, info))
        return lambda observation, info: call(observation)


class _JointPolicy(BatchPolicy):
    """A rule over the tables' joint actions, in an env whose actions are MultiDiscrete."""

    def __init__(self, env: FiniteEnv, policy: StatePolicy) -> None:
        super().__init__(env.masks_of, **policy.parameters)
        self._env, self._policy = env, policy

    def joint_probabilities(self, observations: Array, masks: Bools | None, space: Space) -> Floats:
        joint = self._env.joint_masks(self._env.states_of(observations))
        return self._policy.probabilities(observations, joint)

    def act(
        self, observations: Array, masks: Bools | None, generator: np.random.Generator
    ) -> Array:
        space = self._env.action_space
        numbers = sample(self.joint_probabilities(observations, masks, space), generator)
        return actions_of(numbers, space)


def baseline_policy(env: ServiceEnv, policy: Any, chosen: Floats | None = None) -> PreparedPolicy:
    """Prepare a policy that was built for this very env."""
    if isinstance(policy, StatePolicy) and is_finite(env) and env.action_space.shape:
        policy = _JointPolicy(env, policy)
    return PreparedPolicy(policy, True, chosen)


class HorizonPolicy(PolicyBase, Baseline):
    """The optimum over a finite horizon, which counts the steps since `reset`."""

    def __init__(self, env: FiniteEnv, choices: Ints) -> None:
        self.env, self._choices = env, choices
        self.horizon, self.parameters = len(choices), {}
        # Choice c in a state is its c-th allowed action.
        self._allowed = np.argsort(~env.tables.masks, axis=1, kind="stable")
        self.reset()

    def reset(self) -> None:
        self._step = 0

    def table(self, step: int) -> Floats:
        actions = self._allowed[np.arange(len(self._allowed)), self._at(step)]
        return as_probabilities(actions, self._allowed.shape[1])

    def __call__(self, observation: Any) -> Any:
        state = self.env.tables.find(self.env.states_of(np.asarray(observation)[None]))[0]
        self._step += 1
        return self.env.action_of(self._allowed[state, self._at(self._step - 1)[state]])

    def _at(self, step: int) -> Ints:
        if step >= self.horizon:
            raise ValueError(f"this policy is for {self.horizon} steps; reset() starts them again")
        return np.asarray(self._choices[step])


class _MixedHorizonPolicy(HorizonPolicy):
    """The same under limits, where it draws some of its actions."""

    stochastic = True

    def __init__(self, env: FiniteEnv, blend: Blend) -> None:
        super().__init__(env, blend.choices[0])
        self._blend, self._generator = blend, np.random.default_rng()

    def table(self, step: int) -> Floats:
        self._at(step)
        return self._blend(step)

    def __call__(self, observation: Any) -> Any:
        states = self.env.tables.find(self.env.states_of(np.asarray(observation)[None]))
        self._at(self._step)
        row, self._step = self._blend(self._step, states), self._step + 1
        return self.env.action_of(sample(row, self._generator)[0])


def mixed_policy(env: FiniteEnv, policy: Floats | Blend) -> Policy:
    """What `exact.limits` found, as a policy of the env."""
    if isinstance(policy, Blend):
        return _MixedHorizonPolicy(env, policy)
    return table_policy(env, policy)


def adapt_policy(
    wrapped: WrappedEnv, policy: Any, stochastic: bool, criterion: Criterion | None
) -> PreparedPolicy:
    """Prepare any policy but "best_known". A named baseline is tuned for the `criterion`."""
    env = wrapped.env
    if isinstance(policy, str):
        return baseline_policy(env, build_baseline(env, policy, criterion))
    if isinstance(policy, np.ndarray | list):
        if not is_finite(env):
            raise ValueError(f"a table of actions needs a finite system, and {env.name} is not one")
        table = _checked_table(env, policy)
        return baseline_policy(env, table_policy(env, table), table)
    is_model = hasattr(policy, "predict") and hasattr(policy, "observation_space")
    if is_model and not isinstance(policy, BatchPolicy):
        from servicegym.scoring.play.sb3 import model_policy

        return PreparedPolicy(model_policy(policy, wrapped, stochastic), raw=False)
    if not callable(policy):
        raise ValueError(
            f"policy={policy!r}: must be a baseline's name, a function of the observation, a "
            "table of actions or of their probabilities, an agent, or an SB3 model"
        )
    raw, bound = isinstance(policy, Baseline), policy
    if isinstance(policy, BatchedPolicy):
        bound = policy.acting_in((env if raw else wrapped.outer).action_space)
    elif isinstance(policy, BatchPolicy):
        bound = policy.bound_to(env, stochastic)
    _check_fit(wrapped, policy, raw)
    return baseline_policy(env, bound) if raw else PreparedPolicy(bound, raw)


def _check_fit(wrapped: WrappedEnv, policy: Policy, raw: bool) -> None:
    """Refuse a policy that was made for another env, and warn if its wrappers are missing."""
    meaning = wrapped.env.action_meaning
    if meaning is not None and getattr(policy, "action_meaning", meaning) not in (None, meaning):
        raise ValueError(
            f"this policy was made for a {wrapped.env.name} whose actions mean something else; "
            "make or train it for this one"
        )
    present = {type(wrapper).__name__ for wrapper in wrapped.layers}
    if lacking := sorted(set(getattr(policy, "wrappers", ())) - present):
        warn(
            f"the agent was trained behind {', '.join(lacking)}, which this env lacks; "
            "pass the wrapped env to score it as it was trained"
        )
    if wrapped.normalise and not raw:
        raise ValueError("only an SB3 model can be scored behind VecNormalize; pass a single env")


def _checked_table(env: FiniteEnv, values: Any) -> Floats:
    table, (states, actions) = np.asarray(values), env.tables.masks.shape
    if table.shape == (states,) and np.isin(table, np.arange(actions)).all():
        return as_probabilities(table, actions)
    if table.shape != (states, actions) or table.dtype.kind not in "biuf":
        raise ValueError(
            f"a table of shape {table.shape} is no policy here: it must hold {states:,} actions "
            f"from 0 to {actions - 1}, or {states:,} × {actions} probabilities, in the order of "
            "servicegym.tables(env).states"
        )
    totals = table.sum(axis=1, dtype=float)
    valid = (table >= 0).all(axis=1) & (np.abs(totals - 1) <= 1e-5)
    if not valid.all():
        row = int(valid.argmin())
        raise ValueError(
            f"row {row} of the table ({env.dynamics.words(env.tables.states[row])}) is "
            f"{table[row].tolist()}: probabilities must be at least 0 and sum to 1"
        )
    return np.asarray(table / totals[:, None])
