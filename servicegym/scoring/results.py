"""What `solve` and `evaluate` return."""

from dataclasses import dataclass, field
from typing import Literal

from servicegym.baselines.policy import Policy


@dataclass(frozen=True)
class Solution:
    """The best possible value of an env, or a bound on it.

    Attributes:
        value: Reward per unit of model time in a continuing task; expected return in an
            episodic one.
        lower: With `upper`, a certificate: lower <= optimum <= upper. It is minus infinity
            where only a bound from above is known.
        kind: "exact", or "bound" when `value` is a bound that no policy can beat on average.
        policy: A policy that earns the optimum. A bound has none.
        stderr: The standard error of a bound that is a mean over sampled episodes.
    """

    value: float
    lower: float
    upper: float
    kind: Literal["exact", "bound"]
    policy: Policy | None = field(default=None, repr=False, compare=False)
    stderr: float = 0.0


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
    """

    value: float
    gap: float | None
    stderr: float
    method: Literal["exact", "simulation"]
    metrics: dict[str, float]
    gap_stderr: float = 0.0
