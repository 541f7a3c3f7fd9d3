"""A network without caps, with one server for each class, as the rates of each action's moves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from servicegym.common.arrays import Floats, Ints
from servicegym.common.caching import cached_property
from servicegym.systems.network.description import Network

NEGLIGIBLE_COST = 1e-6
"""A class whose cost is below this share of the largest is left out of a floor."""


class Window(NamedTuple):
    """A few classes, with a cap for each, and prices for the actions in `Model.actions`."""

    classes: tuple[int, ...]
    caps: tuple[int, ...]
    prices: Floats  # (actions, classes): the cost rate of a job while the action is taken
    tolls: Floats  # (actions): the cost rate of the action itself


@dataclass(frozen=True, eq=False)
class Model:
    """With K classes, action a < K serves class a. Then comes an action that idles each server.

    The last action brings the arrivals from outside, and is the only one of a server of its own.
    """

    costs: Floats  # (K)
    server: Ints  # (actions)
    moves: Floats  # (actions, K + 1): the rate at which a job goes to each class, or leaves

    def actions(self, classes: Sequence[int]) -> Ints:
        """Every action of the servers that serve or feed these classes."""
        touching = np.asarray(self.moves[:, list(classes)].any(axis=1))
        touching[list(classes)] = True
        return np.flatnonzero(np.isin(self.server, self.server[touching]))

    @cached_property
    def relative_costs(self) -> Floats:
        """The costs as shares of the largest, in which prices are given; 0 where negligible."""
        shares = self.costs / (self.costs.max() or 1)
        return np.where(shares > NEGLIGIBLE_COST, shares, 0)

    @cached_property
    def steps(self) -> Floats:
        """The drift of X under each action, (actions, K)."""
        taken = np.eye(*self.moves.shape)[:, :-1] * self.moves.sum(axis=1, keepdims=True)
        return np.asarray(self.moves[:, :-1] - taken)

    @cached_property
    def squares(self) -> Any:
        """Σ rate × δδᵀ over each action's moves δ, as a sparse (actions, K × K)."""
        count = len(self.costs)
        a, j = np.nonzero(self.moves)
        pairs = np.array([[a, a], [j, j], [a, j], [j, a]]).transpose(1, 0, 2)
        values = np.outer([1, 1, -1, -1], self.moves[a, j])
        inside = (pairs < count).all(axis=0)
        places = np.tile(a, (4, 1))[inside], (pairs[0] * count + pairs[1])[inside]
        return sparse.csr_array((values[inside], places), shape=(len(self.server), count**2))

    @cached_property
    def shares(self) -> Floats:
        """The share of the time that every stable policy spends on each action."""
        count = len(self.costs)
        busy = np.linalg.solve(self.steps[:count].T, -self.steps[-1])
        return np.concatenate([busy, 1 - np.bincount(self.server[:count], busy), [1]])

    @cached_property
    def flows(self) -> Floats:
        """The jobs that each action moves in a unit of time, shaped as `moves`."""
        return self.moves * self.shares[:, None]

    @cached_property
    def fast_rate(self) -> float:
        """A rate past which a class hardly queues, and its prices grow with its rate."""
        return 16 * float(self.flows.sum(axis=0)[:-1].max())


def model_of(network: Network) -> Model | None:
    """Its visited classes. None unless they are exponential, uncapped and have one server each."""
    kept = network.visited
    skills = network.rates[:, kept]
    skills = skills[skills.any(axis=1)]
    servers, count = skills.shape
    if network.hyperexponential or network.capped[kept].any() or np.count_nonzero(skills) > count:
        return None
    ends = np.column_stack([network.routing[np.ix_(kept, kept)], network.exit_shares[kept]])
    np.fill_diagonal(ends, 0)  # a job that returns to its own class changes nothing
    moves = np.zeros((count + servers + 1, count + 1))
    moves[:count] = skills.sum(axis=0)[:, None] * ends
    moves[-1, :count] = network.arrival_rates[kept]
    return Model(network.costs[kept], np.append(skills.argmax(axis=0), range(servers + 1)), moves)
