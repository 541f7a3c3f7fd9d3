"""The exact value of a policy that is given as a table of action probabilities."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.checks import whole_number
from servicegym.common.progress import working
from servicegym.exact.mdp.chain import Chain, chain_of_mixture
from servicegym.exact.mdp.horizon import check_horizon
from servicegym.exact.mdp.occupancy import long_run, step_forward, visits_until
from servicegym.systems.starts import Starts
from servicegym.systems.tables import Tables

TimeVaryingPolicy = Callable[[int], Floats]
"""A policy that changes with time: its table at each step."""


@dataclass(frozen=True)
class Criterion:
    """How rewards add up. With neither field set: by the long-run average in a continuing task,
    and over the whole episode in an episodic one."""

    discount: float = 1.0
    horizon: int | None = None

    @classmethod
    def of(cls, discount: float | None, horizon: int | None) -> "Criterion":
        """From a user's arguments."""
        if horizon is not None:
            horizon = whole_number("horizon", horizon, 1)
        if discount is None:
            return cls(1.0, horizon)
        is_number = isinstance(discount, int | float | np.floating)
        if not (is_number and 0 <= discount <= 1 and (discount < 1 or horizon)):
            raise ValueError(
                f"discount={discount!r}: must be at least 0 and below 1, or 1 with a horizon"
            )
        return cls(float(discount), horizon)

    @property
    def undiscounted_without_horizon(self) -> bool:
        return self.discount == 1 and self.horizon is None


def visits(tables: Tables, policy: Floats | TimeVaryingPolicy, criterion: Criterion) -> Floats:
    """The occupancy measure of each state and action, (states, actions).

    That is its share of the steps in the long run, or its expected discounted number of uses.
    """
    if criterion.horizon is not None:
        return _visits_within(tables, policy, criterion.horizon, criterion.discount)
    assert not callable(policy)
    chain, start, ends, scale = _chain(tables, policy), tables.start, tables.terminal, 1.0
    if criterion.discount == 0:
        return tables.start_distribution[:, None] * policy
    if tables.starts.random:  # enter from a further state, a step earlier
        chain, start = _with_initial_state(chain, tables.starts), chain.n_states
        ends, scale = np.append(ends, False), 1 / criterion.discount
    if is_average(tables, criterion):
        weights = long_run(chain, start)
    else:
        weights = scale * visits_until(chain, start, criterion.discount, ends)
    return weights[: len(policy), None] * policy


def value_of(tables: Tables, counts: Floats, criterion: Criterion) -> float:
    """The value, given `visits`."""
    rewards = tables.derived("rewards", lambda: tables.mdp.rewards[tables.rows])
    return float(np.vdot(counts, rewards)) / time_unit(tables, criterion)


def is_average(tables: Tables, criterion: Criterion) -> bool:
    return criterion.undiscounted_without_horizon and not tables.dynamics.system.episodic


def time_unit(tables: Tables, criterion: Criterion) -> float:
    """What a total of rewards is divided by to give a value."""
    return tables.dynamics.step_length if is_average(tables, criterion) else 1.0


def _chain(tables: Tables, policy: Floats) -> Chain:
    return chain_of_mixture(tables.mdp, tables.rows, np.ascontiguousarray(policy, dtype=float))


def _with_initial_state(chain: Chain, starts: Starts) -> Chain:
    """The chain with one more state, which leads to the starts."""
    return Chain(
        np.append(chain.first, np.int32(chain.first[-1] + len(starts.states))),
        np.append(chain.targets, starts.states),
        np.append(chain.weights, starts.chances),
    )


def _visits_within(
    tables: Tables, policy: Floats | TimeVaryingPolicy, horizon: int, discount: float
) -> Floats:
    check_horizon(horizon, len(tables.states))
    distribution, counts = tables.start_distribution, np.zeros(tables.rows.shape)
    table = policy(0) if callable(policy) else policy
    chain, total = _chain(tables, table), np.zeros_like(distribution)
    with working("evaluating a policy", horizon, "steps") as task:
        for step in range(horizon):
            if callable(policy) and not np.array_equal(now := policy(step), table):
                counts += total[:, None] * table
                table, chain, total = now, _chain(tables, now), np.zeros_like(total)
            total += distribution
            distribution = discount * step_forward(chain, distribution)
            task.done += 1
    counts += total[:, None] * table
    counts[tables.terminal] = 0
    return counts
