"""The exact trade-off between the reward and a metric, or between two metrics."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from servicegym.baselines.policy import Policy
from servicegym.common.arrays import Floats
from servicegym.envs.finite import FiniteEnv
from servicegym.exact.limits.criterion import limits_of
from servicegym.exact.limits.frontier import Corner, trace
from servicegym.exact.limits.polytope import VALUE, Polytope, metrics_in
from servicegym.exact.limits.recovery import is_close, recover
from servicegym.exact.mdp.policy_value import Criterion
from servicegym.scoring.evaluators.evaluator import EvaluationOptions
from servicegym.scoring.evaluators.finite import FiniteEvaluator
from servicegym.scoring.notes import warn
from servicegym.scoring.play.policies import mixed_policy
from servicegym.scoring.play.wrapped_env import WrappedEnv, wrapped_env_of
from servicegym.scoring.results import Score
from servicegym.scoring.scorer import Scorer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_TOLERANCE = 1e-9
_MARKERS = "osD^vP*X"


@dataclass(frozen=True, eq=False)
class Frontier:
    """The best that any policy can do in one figure, at each value of a metric.

    Attributes:
        names: The two axes: a metric, and another or "value".
        points: The corners, (corners, 2), in order of the first metric. The curve is the line
            through them.
        policies: A policy at each corner. Each is built when it is asked for.
        tolerance: How far the true curve can be from that line, as a share of its width and
            height. That is proven between sums and means. For a ratio it is measured at the middle
            of each piece.

    Examples:
        >>> front = sg.frontier("LearningServer", "jobs_0", "jobs_1", tolerance=1e-2)
        >>> front.points[0].round(2).tolist()
        [0.72, 2.97]
    """

    names: tuple[str, str]
    points: Floats = field(repr=False)
    policies: Sequence[Policy] = field(repr=False)
    tolerance: float
    _point_of: Callable[[Any], tuple[float, float]] = field(repr=False)

    def plot(self, policies: Mapping[str, Any] | Iterable[str] = ()) -> "Figure":
        """Draw the curve, with any policies as points beside it.

        Args:
            policies: Baselines' names; or by name, anything that `evaluate` takes or returns, such
                as the result of `compare`.
        """
        from servicegym.common.plotting import COLOURS, label, new_figure

        if not isinstance(policies, Mapping):
            policies = {
                name: name for name in ([policies] if isinstance(policies, str) else policies)
            }
        figure, axes = new_figure()
        marker = "." if len(self.points) <= 30 else None
        axes.plot(*self.points.T, color="black", marker=marker, label="the frontier")
        for i, (name, policy) in enumerate(policies.items()):
            style = {
                "marker": _MARKERS[i % len(_MARKERS)],
                "color": COLOURS[i % (len(COLOURS) - 1)],
            }
            axes.plot(*self._point_of(policy), linestyle="", label=label(name), **style)
        axes.set(xlabel=label(self.names[0]), ylabel=label(self.names[1]))
        if policies:
            figure.legend(loc="outside right upper", frameon=False)
        return figure


def frontier(
    env: Any,
    first: str,
    second: str | None = None,
    *,
    between: tuple[float, float] | None = None,
    tolerance: float | None = None,
    discount: float | None = None,
    horizon: int | None = None,
) -> Frontier:
    """The least of one metric, or the best reward, at each value of another metric.

    The curve runs over all values of `first` that policies can have. So it falls and then rises,
    or the reverse, and serves whether less of `first` is better or more is.

    Args:
        env: A finite env from `gym.make`, or its name. Any limits on it are kept to.
        first: A metric's name.
        second: Another's. Without it, the curve is of the best value.
        between: The least and the greatest value of `first` to cover.
        tolerance: How close the curve must be, as a share of its width and height. By default it
            aims for 1e-7, or 1e-4 with a ratio, and stops short of that in a large system.
        discount: As for `solve`.
        horizon: As for `solve`.

    Returns:
        The corners, their policies, and the tolerance that was reached.

    Examples:
        >>> front = sg.frontier("DiscretionaryRelease", "jobs", between=(0.2, 1), tolerance=1e-2)
        >>> figure = front.plot(["single_threshold"])
    """
    wrapped = wrapped_env_of(env)
    finite = wrapped.finite_env("frontier")
    options = EvaluationOptions(Criterion.of(discount, horizon), gaps=False)
    criterion = FiniteEvaluator(wrapped, options).options.criterion
    metrics = [first] if second is None else [first, second]
    if not all(isinstance(name, str) for name in metrics) or first == second:
        raise ValueError(f"first={first!r}, second={second!r}: must name different metrics")
    if not (
        tolerance is None or (isinstance(tolerance, Real) and _LEAST_TOLERANCE <= tolerance < 1)
    ):
        raise ValueError(f"tolerance={tolerance!r}: must be a share from {_LEAST_TOLERANCE:g} to 1")
    limits, span = limits_of(criterion), _checked_range(between)
    limited = [limit.metric for limit in limits]
    polytope = Polytope(finite.tables, criterion, metrics_in(finite.tables, [*metrics, *limited]))
    corners, reached = trace(polytope, (first, second or VALUE), limits, span, tolerance)
    return Frontier(
        (first, second or "value"),
        np.array([corner.at for corner in corners]),
        _Policies(finite, polytope, corners),
        reached,
        partial(_point_of, wrapped, options, first, second),
    )


class _Policies(Sequence[Policy]):
    def __init__(self, env: FiniteEnv, polytope: Polytope, corners: list[Corner]) -> None:
        self._env, self._polytope, self._corners = env, polytope, corners

    def __len__(self) -> int:
        return len(self._corners)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        corner = self._corners[index]
        found = recover(self._polytope, corner.plan, corner.limits)
        if found is None:
            raise ValueError(f"no stationary policy was found at the corner {corner.at.tolist()}")
        if found.random_share or not is_close(corner.plan, found.point):
            warn(
                f"the corner {corner.at.tolist()} mixes ways of running that never meet, so a "
                "stationary policy can only come near it"
            )
        return mixed_policy(self._env, found.policy)


def _point_of(
    wrapped: WrappedEnv, options: EvaluationOptions, first: str, second: str | None, policy: Any
) -> tuple[float, float]:
    score = policy
    if not isinstance(policy, Score):
        scorer = Scorer(wrapped, options)
        score = scorer.score(scorer.prepare(policy))
    return score.metrics.get(first, 0.0), score.metrics.get(second, 0.0) if second else score.value


def _checked_range(between: Any) -> tuple[float, float]:
    if between is None:
        return -math.inf, math.inf
    ends = tuple(between) if isinstance(between, Iterable) else ()
    if not (len(ends) == 2 and all(isinstance(end, Real) for end in ends) and ends[0] <= ends[1]):
        raise ValueError(f"between={between!r}: must be two numbers, the lesser first")
    return float(ends[0]), float(ends[1])
