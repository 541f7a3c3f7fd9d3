"""Turning a name, a table, a function, an agent or a model into a policy that can be scored."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from servicegym.baselines.actions import sample
from servicegym.baselines.batched import BatchedPolicy
from servicegym.baselines.catalogue import build_baseline
from servicegym.baselines.finite import OwnMasksPolicy, StatePolicy, as_probabilities, table_policy
from servicegym.baselines.policy import (
    Baseline,
    BatchPolicy,
    Policy,
    PolicyBase,
    runs_users_code,
    takes_mask,
    with_mask,
)
from servicegym.baselines.transfer import StateTable, Transfer, transfer_between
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


class CountingPolicy(BatchPolicy):
    """A table in an env that is no finite system. It counts its steps in states that it lacks."""

    def __init__(self, policy: BatchPolicy) -> None:
        super().__init__(policy.masks_of, **policy.parameters)
        self._policy, self._steps, self._unknown = policy, 0, 0

    @property
    def share_unknown(self) -> float:
        return self._unknown / max(self._steps, 1)

    def act(
        self, observations: Array, masks: Bools | None, generator: np.random.Generator
    ) -> Array:
        self._steps += len(observations)
        self._unknown += int(self._policy.unknown(observations).sum())
        return self._policy.act(observations, masks, generator)


def baseline_policy(env: ServiceEnv, policy: Any, chosen: Floats | None = None) -> PreparedPolicy:
    """Prepare a policy that was built for this very env."""
    if isinstance(policy, StatePolicy) and is_finite(env) and env.action_space.shape:
        policy = OwnMasksPolicy(policy)
    return PreparedPolicy(policy, True, chosen)


class HorizonPolicy(PolicyBase, Baseline):
    """The optimum over a finite horizon, which counts the steps since `reset`."""

    is_table = True

    def __init__(self, env: FiniteEnv, choices: Ints) -> None:
        self.env, self._choices = env, choices
        self.horizon, self.parameters = len(choices), {}
        # Choice c in a state is its c-th allowed action.
        self._allowed = np.argsort(~env.tables.masks, axis=1, kind="stable")
        tables = env.tables
        self._numbers = StateTable(tables.index, np.arange(len(tables.states)), tables.terminal)
        self._transfer: Transfer | None = None
        self._every_state: Ints | None = None  # the own number for each state of `env`
        self._generator = np.random.default_rng()
        self.reset()

    def reset(self) -> None:
        self._step = 0

    def bound_to(self, env: ServiceEnv) -> "HorizonPolicy":
        """This policy in another env, or a ValueError."""
        bound = copy.copy(self)
        if env is not self.env and (transfer := transfer_between(self.env, env)):
            bound.env, bound._transfer, bound._every_state = transfer.env, transfer, None
        return bound

    def table(self, step: int) -> Floats:
        tables = self.env.tables
        if self._every_state is None:
            self._every_state = self._numbers(self._own(tables.states))
        return as_probabilities(self._actions(self._every_state, step), tables.masks.shape[1])

    def unknown(self, observations: Array) -> Bools:
        return self._numbers.unknown(self._own(self.env.states_of(observations)))

    def __call__(self, observation: Any) -> Any:
        numbers = self._numbers(self._own(self.env.states_of(np.asarray(observation)[None])))
        self._step += 1
        chosen = self._actions(numbers, self._step - 1)
        return self.env.action_of(
            (sample(chosen, self._generator) if self.stochastic else chosen)[0]
        )

    def _own(self, states: Ints) -> Ints:
        return self._transfer.states(states) if self._transfer else states

    def _actions(self, numbers: Ints, step: int) -> Array:
        if step >= self.horizon:
            raise ValueError(f"this policy is for {self.horizon} steps; reset() starts them again")
        chosen = self._choose(numbers, step)
        return self._transfer.actions(chosen) if self._transfer else chosen

    def _choose(self, numbers: Ints, step: int) -> Array:
        return np.asarray(self._allowed[numbers, self._choices[step][numbers]])


class _MixedHorizonPolicy(HorizonPolicy):
    """The same under limits, where it draws some of its actions."""

    stochastic = True

    def __init__(self, env: FiniteEnv, blend: Blend) -> None:
        super().__init__(env, blend.choices[0])
        self._blend = blend

    def _choose(self, numbers: Ints, step: int) -> Array:
        return self._blend(step, numbers)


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
        if bound.is_table and not is_finite(env):
            bound = CountingPolicy(bound)
    elif isinstance(policy, HorizonPolicy):
        bound = policy.bound_to(env)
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
