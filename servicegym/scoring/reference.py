"""The reference value of an env without tables: its optimum or bound, and its metrics."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from servicegym.baselines.policy import Policy
from servicegym.common.arrays import Floats
from servicegym.common.entry_points import resolve
from servicegym.envs.base import ServiceEnv
from servicegym.envs.registry import registration_of, takes_seed
from servicegym.scoring.results import Solution


class RunResults(NamedTuple):
    """What a policy's episodes gave, whether they were stepped or compiled.

    In a continuing task `phases` is (runs, 4): the reward per unit time in the second half of
    the warm-up and in each half of the rest, and the mean |reward| there.
    """

    values: Floats  # of each episode
    records: list[Any]  # for `metrics`; empty unless every episode was played to its end
    replaced: float = 0.0  # the share of the actions that were forbidden
    phases: Floats | None = None
    longest: int = 160_000  # the most steps that a run played in this way gets unasked
    unstable: bool = False
    unknown: float = 0.0  # the share of the steps in states that the policy's table lacks


class ReferenceValue(ABC):
    """What a simulated env's gaps are measured from, and the metrics of its episodes.

    Pass a subclass as the `bound` of `register`. An episode is named by the seed that `env.reset`
    gets, so policies and bounds meet the same ones. In a continuing task an episode is one run,
    and values are average rewards per unit time.

    Args:
        env: The unwrapped env, kept as `self.env`.

    Examples:
        >>> class NoWaiting(sg.ReferenceValue):
        ...     def bounds(self, seeds):
        ...         return [-self.env.service_cost(seed) for seed in seeds]
        ...     def record(self, env):
        ...         return env.served
        ...     def metrics(self, records):
        ...         return {"served": sum(records) / len(records)}
    """

    episodes: int | None = None
    """How many episodes are sampled by default. None means 100, or 20 runs of a continuing task."""

    steps: int = 10_000
    """The length of a run of a continuing task. Scoring sets it to the length in use.

    If a subclass leaves it as it is, runs are lengthened until they can be trusted.
    """

    _first_steps: int | None = None  # where that lengthening starts, if not at `steps`
    _why_no_bound: str = ""  # if `bounds` gives None

    deterministic: bool = False
    """Whether the env has no randomness, so that one episode scores a deterministic policy."""

    def __init__(self, env: Any) -> None:
        self.env = env

    @abstractmethod
    def bounds(self, seeds: Sequence[int]) -> Floats | Sequence[float] | None:
        """For each episode, a value that no policy exceeds, or None if no bound is known.

        It is asked when there is no optimum.
        """

    def optimum(self) -> Solution | None:
        """The exact optimum, or None where only bounds are known."""
        return None

    def begin(self, env: Any) -> None:
        """Called on the unwrapped `env` after the `reset` of each episode that is stepped."""
        return None

    def unstable(self, records: Sequence[Any]) -> bool:
        """Whether these runs show queues that grow without limit."""
        return False

    def record(self, env: Any) -> Any:
        """What `metrics` needs to know of the episode that the unwrapped `env` just finished."""
        return None

    def metrics(self, records: Sequence[Any]) -> dict[str, float]:
        """The field's figures over all the episodes."""
        return {}

    def shortcut(
        self, policy: Policy, seeds: Sequence[int]
    ) -> RunResults | tuple[Floats, list[Any]] | tuple[Floats, list[Any], float] | None:
        """The values and records that stepping would give, if `policy` has a compiled path.

        A third item gives the share of its actions that were forbidden.
        """
        return None


def compiled_runs(
    reference: ReferenceValue, policy: Policy, seeds: Sequence[int]
) -> RunResults | None:
    """The result of `shortcut`, which in a user's class is a plain pair or triple."""
    given = reference.shortcut(policy, seeds)
    return None if given is None else RunResults(*given)


class _RegisteredBound(ReferenceValue):
    """A bound that was registered as a number or as a function."""

    def __init__(self, env: Any, bound: Any, exact: bool) -> None:
        super().__init__(env)
        self._bound, self._exact = bound, exact

    def optimum(self) -> Solution | None:
        if not self._exact:
            return None
        value = float(self.bounds([0])[0])
        if not np.isfinite(value):
            raise ValueError(f"the registered optimum is {value}: must be a finite number")
        return Solution(value, value, value, "exact")

    def bounds(self, seeds: Sequence[int]) -> Floats:
        if not callable(self._bound):
            return np.full(len(seeds), self._bound)
        env = copy.deepcopy(self.env)  # the function may reset and step it
        if takes_seed(self._bound):
            return np.array([self._bound(env, seed) for seed in seeds])
        return np.full(len(seeds), self._bound(env))


def reference_of(env: ServiceEnv) -> ReferenceValue | None:
    """The env's reference value, or None if it was registered without a bound."""
    registration = registration_of(env)
    bound = resolve(registration.bound) if registration else None
    if isinstance(bound, type) and issubclass(bound, ReferenceValue):
        return bound(env.unwrapped)
    exact = bool(registration and registration.exact)
    return None if bound is None else _RegisteredBound(env.unwrapped, bound, exact)
