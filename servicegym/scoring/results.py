"""What `solve`, `evaluate` and `compare` return."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NamedTuple

from servicegym.baselines.policy import Policy
from servicegym.common.arrays import Floats
from servicegym.common.lazy_fields import lazy_field, resolved
from servicegym.common.text import percent, printable, shown


@dataclass(frozen=True)
class Solution:
    """The best possible value of an env, or a bound on it.

    Attributes:
        value: Reward per unit of model time in a continuing task; expected return in an
            episodic one.
        lower: With `upper`, a certificate: lower <= optimum <= upper. It is minus infinity
            where only a bound from above is known.
        upper: See `lower`.
        kind: "exact", or "bound" when `value` is a bound that no policy can beat on average.
        policy: A policy that earns the optimum. It is None for a bound.
        stderr: The standard error of a bound that is a mean over sampled episodes.
        values: In a finite env, the optimal value of each state in `tables(env).states`. Under the
            long-run average they are relative values: how much more a state earns in all than the
            start does. It is None for a bound, and where the average can depend on the state.
            Under limits it is None too.
        action_values: Likewise for each state and action, if the optimum follows that action, and
            minus infinity where it is forbidden. A row's greatest is the state's value. With a
            horizon they are for the first step. They are worked out when they are first read.
        prices: Under limits, by metric: the value gained for each unit by which its limit is eased.
            `value` is then the optimum over all policies, and `lower` is what `policy` earns.

    Examples:
        >>> best = sg.solve("DiscretionaryRelease")
        >>> best.kind, best.lower <= best.value <= best.upper
        ('exact', True)
    """

    value: float
    lower: float
    upper: float
    kind: Literal["exact", "bound"]
    # Any stands for None here, so that a script can call the policy without checking for it.
    policy: Policy | Any = field(default=None, repr=False, compare=False)
    stderr: float = 0.0
    values: Floats | Any = field(default=None, repr=False, compare=False)
    prices: dict[str, float] = field(default_factory=dict, repr=False, hash=False)
    action_values: Floats | Any = lazy_field(None, shown=False)  # noqa: RUF009


class Feasibility(NamedTuple):
    """The fields of a `Score` that say whether it meets the env's limits."""

    feasible: bool
    violations: dict[str, float]
    violations_stderr: dict[str, float]


@dataclass(frozen=True)
class Score:
    """How well a policy does.

    Attributes:
        value: In the units of `Solution.value`.
        gap: (optimum - value) / |optimum|, measured from the bound where there is no optimum.
            None where neither is known.
        stderr: The standard error of `value`; 0 when it is exact.
        method: "exact" or "simulation".
        metrics: Figures in the field's own terms, such as jobs, wait or red faces.
        gap_stderr: The standard error of `gap`.
        replaced: The share of its actions that were forbidden, and that the env had to replace.
        unstable: Whether its queues grow without limit. The value is then minus infinity.
        notes: Why it was simulated or has no gap, where that is not the env's nature, and
            anything else that bears on the figures.
        gap_from_best: The same as `gap` where the optimum is known. Elsewhere it is measured from
            the best known policy on the same episodes, so the true gap lies between the two. It
            is negative for a better policy, and None if no policy is known. It is worked out when
            it is first read, which may mean tuning every heuristic.
        gap_from_best_stderr: The standard error of `gap_from_best`.
        unknown_states: For a table that was made for another env, the share of its steps in states
            that it lacks. There it acts as in the nearest state that it has.
        feasible: Whether it meets the env's limits, if that has any. If not, it has no gap.
        violations: By limited metric, how far it passes the limit; 0 if it meets it.
        violations_stderr: The standard error of each limited metric; 0 when it is exact.

    Examples:
        >>> score = sg.evaluate("DiscretionaryRelease", "single_threshold")
        >>> round(score.value, 2), score.stderr
        (19.63, 0.0)
    """

    value: float
    gap: float | None
    stderr: float
    method: Literal["exact", "simulation"]
    metrics: dict[str, float]
    gap_stderr: float = 0.0
    replaced: float = 0.0
    unstable: bool = False
    notes: tuple[str, ...] = field(default=(), compare=False)
    gap_from_best: float | None = lazy_field(None)
    gap_from_best_stderr: float = lazy_field(0.0)
    feasible: bool = True
    violations: dict[str, float] = field(default_factory=dict)
    violations_stderr: dict[str, float] = field(default_factory=dict)
    unknown_states: float = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return resolved(self)


def value_and_gap(score: Score) -> tuple[str, str]:
    """Both as text, with their standard errors."""
    if score.unstable:
        return "unstable", ""
    value = shown(score.value) + (f" ± {score.stderr:.2g}" if score.stderr else "")
    gap = percent(score.gap) + (f" ± {percent(score.gap_stderr)}" if score.gap_stderr else "")
    return value, gap


def feasibility(score: Score) -> str:
    """Such as "yes", or "no: wait by 0.02 ± 0.001"; or nothing if there are no limits."""
    errors = {name: f" ± {error:.2g}" for name, error in score.violations_stderr.items() if error}
    passed = [
        f"{printable(name)} by {excess:.3g}{errors.get(name, '')}"
        for name, excess in score.violations.items()
        if excess
    ]
    return f"no: {', '.join(passed)}" if passed else "yes" if score.violations else ""


def from_best(score: Score) -> str:
    """`gap_from_best` as text with its standard error, or nothing if it only repeats `gap`."""
    gap, stderr = score.gap_from_best, score.gap_from_best_stderr
    if gap is None or (gap, stderr) == (score.gap, score.gap_stderr):
        return ""
    return percent(gap) + (f" ± {percent(stderr)}" if stderr else "")


@dataclass(frozen=True, repr=False)
class Comparison(Mapping[str, Score]):
    """Scores by name, after the optimum's or the bound's own. It prints as a table.

    Attributes:
        scores: The scores by name.
        solution: What the gaps are measured from, if that is known.
        parameters: What each heuristic was tuned to.
        sees_more: The rows that see what a wrapper may hide from your policies. They print with
            a star.

    Examples:
        >>> sg.compare("DiscretionaryRelease").parameters["single_threshold"]
        {'periods': 6}
    """

    scores: dict[str, Score]
    solution: Solution | None
    parameters: dict[str, dict[str, Any]]
    sees_more: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Score:
        return self.scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.scores)

    def __len__(self) -> int:
        return len(self.scores)

    def rows(self) -> list[dict[str, Any]]:
        """A dict for each policy, ready for `pandas.DataFrame` or JSON."""
        return [
            {"policy": name, **asdict(score), "parameters": self.parameters.get(name, {})}
            for name, score in self.items()
        ]

    def __repr__(self) -> str:
        lines: list[tuple[str, ...]] = [
            ("policy", "value", "gap", "gap from best", "feasible", "method", "parameters")
        ]
        for name, score in self.items():
            value, gap = value_and_gap(score)
            tuned = ", ".join(f"{k}={v}" for k, v in self.parameters.get(name, {}).items())
            gaps = gap, from_best(score), feasibility(score)
            label = printable(name) + (" *" if name in self.sees_more else "")
            lines.append((label, value, *gaps, score.method, printable(tuned)))
        kept = [i for i in range(7) if i not in (3, 4) or any(line[i] for line in lines[1:])]
        lines = [tuple(line[i] for i in kept) for line in lines]
        sides = ["<>>><<<"[i] for i in kept]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        layout = "  ".join(f"{{:{side}{n}}}" for side, n in zip(sides, widths, strict=True))
        table = "\n".join(layout.format(*line).rstrip() for line in lines)
        footnote = "\n* sees the env's own observation, some of which a wrapper may hide from yours"
        return table + footnote if self.sees_more else table
