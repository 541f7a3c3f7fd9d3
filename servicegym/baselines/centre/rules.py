"""The routing rules that call centres use, each of which compiled code can follow."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from servicegym.baselines.centre.tuning import NEVER, held_back, tuned_thresholds
from servicegym.baselines.policy import Baseline, BatchPolicy
from servicegym.common.arrays import Array, Bools, Ints
from servicegym.common.checks import whole_number
from servicegym.common.errors import unknown
from servicegym.envs.centre import ContactCentreEnv
from servicegym.systems.centre.rules import RoutingRule, actions_of, c_mu_rule, fifo_rule


class RoutingPolicy(BatchPolicy, Baseline):
    """Follows a rule that was made for one centre."""

    def __init__(self, env: ContactCentreEnv, rule: RoutingRule, /, **parameters: Any) -> None:
        super().__init__(env.masks_of, **parameters)
        self.rule, self.centre, self._layout = rule, env.system, env.layout

    @property
    def compiled(self) -> "RoutingPolicy":
        return self

    def act(
        self, observations: Array, masks: Bools | None, generator: np.random.Generator
    ) -> Array:
        return actions_of(self._layout, self.rule, observations)


def fifo(env: ContactCentreEnv) -> RoutingPolicy:
    """The longest wait."""
    return RoutingPolicy(env, fifo_rule(env.layout))


def c_mu(env: ContactCentreEnv) -> RoutingPolicy:
    """The highest (waiting cost + abandonment cost / patience) × rate."""
    return RoutingPolicy(env, c_mu_rule(env.layout))


def reserve(env: ContactCentreEnv, free: Any = None, waiting: Any = None) -> RoutingPolicy:
    """`c_mu`, but a pair waits unless its pool has so many `free` or its class so many `waiting`.

    Each is a dict by "pool.class", or one number for all the pairs but each pool's first choice.
    If neither is given, both are tuned. A pair that is given only one goes by that alone.
    """
    names = [f"{pool}.{served}" for pool, served in env.pairs]
    if free is None and waiting is None:
        thresholds = tuned_thresholds(env.system)
    else:
        given = (_by_pair(env, names, *each) for each in (("free", free), ("waiting", waiting)))
        thresholds = np.array(list(given))
        thresholds[:, (thresholds == NEVER).all(axis=0)] = 1
    held = np.flatnonzero((thresholds > 1).all(axis=0))
    free, waiting = ({names[p]: int(row[p]) for p in held if row[p] < NEVER} for row in thresholds)
    rule = c_mu_rule(env.layout)._replace(least_free=thresholds[0], least_waiting=thresholds[1])
    return RoutingPolicy(env, rule, free=free, waiting=waiting)


def _by_pair(env: ContactCentreEnv, names: list[str], what: str, given: Any) -> Ints:
    if not isinstance(given, Mapping | None):
        return np.where(held_back(env.layout), whole_number(what, given, 1, NEVER - 1), NEVER)
    thresholds = np.full(len(names), NEVER)
    for name, count in (given or {}).items():
        if name not in names:
            raise ValueError(f"{what}: {unknown('pair', name, names)}")
        thresholds[names.index(name)] = whole_number(f"{what}[{name!r}]", count, 1, NEVER - 1)
    return thresholds


BASELINES: dict[str, Callable[..., RoutingPolicy]] = {
    "fifo": fifo,
    "c_mu": c_mu,
    "reserve": reserve,
}
