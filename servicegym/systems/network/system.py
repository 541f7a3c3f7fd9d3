"""The base of every family of networks, which is a finite system when every class has a cap."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from math import prod
from typing import Any, Self

import numpy as np

from servicegym.common.arrays import Array, Floats, Index, Ints
from servicegym.common.caching import cached_property
from servicegym.common.jit import jit
from servicegym.systems.finite import ContinuousTimeSystem, Transition, ratio
from servicegym.systems.network.description import Network
from servicegym.systems.network.events import assign, fill, join, leave, masks_of
from servicegym.systems.network.layout import NONE, Layout, State, layout_of, new_state
from servicegym.systems.tables import MAX_PAIRS, MAX_STATES, MAX_TRANSITIONS

MAX_JOINT_ACTIONS = 10_000


class NetworkSystem(ContinuousTimeSystem):
    """Parameters that `describe` a network.

    In the tables an action is a joint one, numbered with the last server's choice changing
    fastest. Their transitions come from the compiled functions that step the env.
    """

    vectorized = True

    def describe(self) -> Network:
        raise NotImplementedError

    @cached_property
    def description(self) -> Network:
        return self.describe()

    @classmethod
    def build(cls, **parameters: Any) -> Self:
        """The system of an env's parameters, once it is known to be stable."""
        return cls(**parameters).checked()

    def checked(self, place: str = "") -> Self:
        """Refuse a network that no policy keeps stable, and warn if only its caps do."""
        network = self.description
        if overload := network.overload(shedding=True):
            raise ValueError(
                f"{place}no policy can keep this network stable, since {overload}. Every load "
                "must be below 1: lower the arrival rates, or add or speed up servers"
            )
        if network.capped.any() and (overload := network.overload()):
            warnings.warn(
                f"{place}{overload}, so only the jobs lost at the caps keep this network stable, "
                "and its costs depend on those caps",
                stacklevel=2,
            )
        return self

    @property
    def finite(self) -> bool:
        """Whether the network has tables: it is capped, exponential and within their limits."""
        network = self.description
        if network.hyperexponential or not network.capped[network.visited].all():
            return False
        joint = prod(network.choices)
        return (
            joint <= MAX_JOINT_ACTIONS
            and self.size() <= MAX_STATES
            and self.size() * joint <= MAX_PAIRS
            and self.size() * joint * ways_of(network) <= MAX_TRANSITIONS
        )

    @property
    def actions(self) -> tuple[str, ...]:  # type: ignore[override]
        network = self.description
        each = [
            [f"{name}: {choice}" for choice in [*server.rates, *["idle"] * network.idling]]
            for name, server in network.servers.items()
        ]
        return tuple(", ".join(joint) for joint in itertools.product(*each))

    def variables(self) -> dict[str, tuple[int, int]]:
        network = self.description
        tops = zip(network.classes, network.caps, strict=True)
        return {name: (0, cap or 0) for name, cap in tops}

    def size(self) -> int:
        network = self.description
        return prod((cap or 0) + 1 for cap in itertools.compress(network.caps, network.visited))

    def start(self) -> tuple[int, ...]:
        return (0,) * len(self.description.classes)

    def clock_rate(self) -> float:
        return layout_of(self.description).clock_rate

    def allowed(self, state: Any, action: int) -> Any:
        masks = masks_of(layout_of(self.description), _jobs(state))
        firsts = np.cumsum([0, *self.description.choices[:-1]])
        return masks[:, firsts + self._choices(action)].all(axis=1)

    def substitute(self, state: Any, action: int) -> Any:
        counts = self.description.choices
        masks = masks_of(layout_of(self.description), _jobs(state))
        each = zip(np.split(masks, np.cumsum(counts[:-1]), 1), self._choices(action), strict=True)
        kept = [np.where(own[:, choice], choice, own.argmax(axis=1)) for own, choice in each]
        return np.ravel_multi_index(kept, counts)

    def reward(self, state: Any, action: int) -> Any:
        return 0.0 - _jobs(state) @ self.description.costs

    def transitions(self, state: Any, action: int) -> Iterator[Transition]:
        rates, targets, _, _ = self._moves(state, action)
        return ((rate, tuple(target)) for rate, target in zip(rates, targets, strict=True))

    def metrics(self, state: Any, action: int) -> dict[str, Any]:
        _, _, busy, flows = self._moves(state, action)
        return figures(self.description, np.array(state), busy, *flows)

    def summarise(self, metrics: dict[str, float]) -> dict[str, float]:
        return summary(metrics)

    def _choices(self, action: int) -> Ints:
        return np.array(np.unravel_index(action, self.description.choices))

    def _moves(self, state: Any, action: int) -> tuple[Array, ...]:
        layout, ways = layout_of(self.description), ways_of(self.description)
        return _moves(layout, new_state(layout), _jobs(state), self._choices(action), ways)


def ways_of(network: Network) -> int:
    """The most ways in which one state can change under one action."""
    ends = np.count_nonzero(network.routing, axis=1) + (network.exit_shares > 0)
    by_server = (ends * (network.rates > 0)).max(axis=1)
    return int(np.count_nonzero(network.arrival_rates) + by_server.sum())


def figures(
    network: Network, jobs: Array, busy: Array, admitted: Any, departed: Any, lost: Any
) -> dict[str, Any]:
    """The metrics before `summary`, from jobs by class, work by server, and three rates."""
    return {
        "jobs": jobs.sum(axis=0),
        "time_in_system": admitted,
        "utilisation": busy.mean(axis=0),
        "throughput": departed,
        "overflow": lost,
        **{f"{name}.jobs": own for name, own in zip(network.classes, jobs, strict=True)},
        **{f"{name}.utilisation": own for name, own in zip(network.servers, busy, strict=True)},
    }


def summary(means: Mapping[str, float]) -> dict[str, float]:
    """The means of `figures`, with the time in the system by Little's law."""
    return {**means, "time_in_system": ratio(means["jobs"], means["time_in_system"])}


def _jobs(state: Any) -> Ints:
    return np.column_stack(tuple(state)).astype(np.int64, copy=False)


@jit
def _moves(
    layout: Layout, scratch: State, jobs: Ints, choices: Ints, ways: int
) -> tuple[Floats, Ints, Floats, Floats]:
    """Rates (ways, n), next states (ways, classes, n), which servers work (servers, n), and the
    rates at which jobs are admitted, depart and are lost (3, n)."""
    count, classes = jobs.shape
    rates, targets = np.zeros((ways, count)), np.zeros((ways, classes, count), np.int64)
    busy, flows = np.zeros((len(layout.servers), count)), np.zeros((3, count))
    for s in range(len(choices)):
        scratch.posts[s].choice = choices[s]

    def move(row: int, way: int, rate: float, source: Index, target: Index) -> int:
        if source != NONE:
            leave(scratch, source)
        if target == NONE:
            flows[1, row] += rate
        elif not join(layout, scratch, target):
            flows[2, row] += rate
        elif source == NONE:
            flows[0, row] += rate
        rates[way, row] = rate
        for k in range(classes):
            targets[way, k, row] = scratch.queues[k].jobs
        fill(scratch, jobs[row])
        return way + 1

    for row in range(count):
        fill(scratch, jobs[row])
        assign(layout, scratch, 0, len(choices) - 1)
        way = 0
        for clock in layout.clocks:
            if clock.server == NONE:
                way = move(row, way, clock.rate, NONE, np.int64(clock.job_class))
            elif scratch.posts[clock.server].skill != NONE:
                busy[clock.server, row] = 1
                skill = layout.skills[scratch.posts[clock.server].skill]
                k, own = np.int64(skill.job_class), layout.classes[skill.job_class]
                for route in layout.routes[own.first_route : own.end_route]:
                    way = move(row, way, skill.rate * route.share, k, np.int64(route.target))
                if own.exit_share > 0:
                    way = move(row, way, skill.rate * own.exit_share, k, NONE)
    return rates, targets, busy, flows
