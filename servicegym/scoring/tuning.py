"""Users' heuristics with ranges for their parameters, tuned by scoring each candidate."""

import functools
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from math import prod
from types import FunctionType
from typing import Any

import numpy as np

from servicegym.baselines.finite import TunableBuilder, exact_value
from servicegym.baselines.policy import has_memory, with_mask
from servicegym.common.arrays import Ints
from servicegym.common.errors import EndlessEpisodeError, unknown
from servicegym.common.fingerprint import fingerprint
from servicegym.common.progress import working
from servicegym.common.tuning import Point, local_search
from servicegym.envs.base import ServiceEnv
from servicegym.envs.constrained import limits_of_env
from servicegym.envs.finite import FiniteEnv, is_finite
from servicegym.envs.plain import as_service_env
from servicegym.exact.limits.criterion import limits_of, with_limits
from servicegym.exact.mdp.policy_value import Criterion
from servicegym.scoring.evaluators.evaluator import EvaluationOptions
from servicegym.scoring.play.guard import AssumptionError, Guard
from servicegym.scoring.play.wrapped_env import wrapped_env_of
from servicegym.scoring.scorer import Scorer
from servicegym.systems.actions import VALUES_ADVICE, values_of
from servicegym.systems.limits import merit

_MAX_EXHAUSTIVE = 200  # candidates, up to which all are tried
_COARSE_GRID_SIZE = 64  # candidates on the grid from which a larger search begins
_REFUSED = -1e300
_SEED = 7_919_041  # of simulated candidates, so that scores are not on the episodes tuned for


def tuned(**ranges: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Declare the ranges of a heuristic's parameters, so that those not given are tuned.

    Candidates are scored as `evaluate` does, which is exact in a finite env, and under the discount
    or horizon of the comparison. Up to 200 candidates are all tried. More are searched from a
    coarse grid, until no step in one parameter or in two does better. A candidate is skipped if
    the builder raises ValueError for it, or if it may never end the episode. Under limits the
    best feasible candidate wins, or else the one that passes them least.

    Args:
        **ranges: For each parameter its least and greatest whole number, a range, or a set of
            numbers; or a function of the unwrapped env that returns one of those.

    Returns:
        A decorator for a function `builder(env, **parameters)` that returns a policy. Pass the
        result to `register` among the `baselines`, or call it with an env to get the policy.

    Examples:
        >>> @sg.tuned(periods=(1, 20))
        ... def release_after(env, periods):
        ...     return lambda obs: int(obs[1] >= periods)
        >>> policy = release_after(gym.make("servicegym/DiscretionaryRelease-v0"))
        >>> policy([1, 5]), policy([1, 6])
        (0, 1)
    """
    return functools.partial(_Builder, ranges=ranges)


class _Builder(TunableBuilder):
    def __init__(self, function: Callable[..., Any], ranges: Mapping[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.function, self._ranges = function, ranges
        _, *declared = inspect.signature(function).parameters.values()
        names = [each.name for each in declared]
        takes_any = any(each.kind is each.VAR_KEYWORD for each in declared)
        for name, span in ranges.items():
            if name not in names and not takes_any:
                raise ValueError(unknown("parameter of the heuristic", name, names))
            if not callable(span):
                _values(name, span)

    def __call__(self, env: Any, /, **parameters: Any) -> Any:
        if self._ranges.keys() - parameters.keys():
            criterion = with_limits(Criterion(), limits_of_env(env))
            parameters = self.tune(as_service_env(env.unwrapped), criterion, parameters)
        return self.function(env.unwrapped, **parameters)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    def tune(self, env: ServiceEnv, criterion: Criterion, given: dict[str, Any]) -> dict[str, Any]:
        free = {
            name: _values(name, span(env.unwrapped) if callable(span) else span)
            for name, span in self._ranges.items()
            if name not in given
        }
        if not free:
            return given
        search = functools.partial(self._search, env, criterion, given, free)
        if is_finite(env) and env.tabular:
            key: Any = (
                self,
                criterion,
                env.indexed,
                type(env.unwrapped),
                fingerprint((given, free)),
            )
            return dict(env.tables.derived(key, search))
        return search()

    def _search(
        self,
        env: ServiceEnv,
        criterion: Criterion,
        given: dict[str, Any],
        free: dict[str, Sequence[Any]],
    ) -> dict[str, Any]:
        value_of = _PolicyValues(env, criterion)
        refusals: dict[Point, ValueError] = {}

        def named(point: Point) -> dict[str, Any]:
            return given | {name: free[name][i] for name, i in zip(free, point, strict=True)}

        def score(point: Point) -> float:
            task.done += 1
            policy = None
            try:
                policy = self.function(env.unwrapped, **named(point))
                return value_of(policy)
            except Exception as error:
                error.add_note(f"while tuning the heuristic, at {named(point)}")
                if not isinstance(error, ValueError if policy is None else EndlessEpisodeError):
                    raise
                refusals[point] = error
                return _REFUSED

        spans = [range(len(values)) for values in free.values()]
        count = prod(map(len, spans))
        with working("tuning", count if count <= _MAX_EXHAUSTIVE else None, "candidates") as task:
            if count <= _MAX_EXHAUSTIVE:
                best = max(itertools.product(*spans), key=score)
            else:
                best = local_search(score, _coarse_grid(spans), spans)
        if best in refusals:
            raise refusals[best]
        return named(best)


class _PolicyValues:
    """Values of policies. Once scoring has found one to be a function of the state, the others
    are spared its cross-check, which takes most of the time in a small system."""

    def __init__(self, env: ServiceEnv, criterion: Criterion) -> None:
        self._env, self._criterion, self._scored_exactly = env, criterion, False

    def __call__(self, policy: Any) -> float:
        env, criterion = self._env, self._criterion
        plain = isinstance(policy, FunctionType) and not has_memory(policy)
        if self._scored_exactly and plain and is_finite(env):
            with suppress(AssumptionError):
                return exact_value(env.tables, _actions_of(env, policy), criterion)
        options = EvaluationOptions(criterion, seed=_SEED, gaps=False, lengthen=False)
        scorer = Scorer(wrapped_env_of(env), options)
        score, _ = scorer.evaluator.play(scorer.prepare(policy))
        self._scored_exactly = score.method == "exact"
        return merit(score.value, limits_of(criterion), score.violations)


def _actions_of(env: FiniteEnv, policy: Any) -> Ints:
    tables, ask = env.tables, with_mask(policy)
    observations = env.observations_of(tables.states)
    masks, actions = env.masks_of(observations), np.zeros(len(observations), dtype=int)
    shown = observations.tolist() if env.indexed else observations
    wrapped = wrapped_env_of(env)
    guard = Guard({"the policy": policy}, wrapped.exempt)
    with wrapped.borrowed():
        for state in np.flatnonzero(~tables.terminal).tolist():
            env.place_at(state)
            actions[state] = env.action_number(ask(shown[state], masks[state]))
            guard.tick()
        guard.check()
    return actions


def _values(name: str, span: Any) -> Sequence[Any]:
    values = values_of(span)
    if not values:
        raise ValueError(f"the range of {name} is {span!r}. {VALUES_ADVICE}")
    return values


def _coarse_grid(spans: list[range]) -> list[list[Point]]:
    """Points across the ranges, in up to four groups by their first coordinate."""
    each = max(round(_COARSE_GRID_SIZE ** (1 / len(spans))), 2)
    axes = [
        np.unique(np.linspace(0, span[-1], each).round().astype(int)).tolist() for span in spans
    ]
    parts = np.array_split(axes[0], min(4, len(axes[0])))
    return [list(itertools.product(part.tolist(), *axes[1:])) for part in parts]
