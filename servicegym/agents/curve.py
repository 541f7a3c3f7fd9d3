"""A learning curve: a policy's scores as its training goes on."""

from typing import Any

from servicegym.exact.mdp.policy_value import Criterion
from servicegym.scoring.evaluators.evaluator import EvaluationOptions
from servicegym.scoring.play.wrapped_env import WrappedEnv
from servicegym.scoring.scorer import Scorer


class Curve:
    """Every point is exact, or else simulated on the same episodes, as `evaluate` would do."""

    def __init__(self, wrapped: WrappedEnv, stochastic: bool = False) -> None:
        self._stochastic = stochastic
        self._evaluator = Scorer(wrapped, EvaluationOptions(Criterion(), lengthen=False))
        self.points: list[dict[str, Any]] = []

    def add(self, steps: int, policy: Any, log: Any = None) -> None:
        """`log` is a Stable-Baselines3 logger."""
        score = self._evaluator.score(self._evaluator.prepare(policy, self._stochastic))
        gap = score.gap if score.gap is not None and abs(score.gap) < float("inf") else None
        self.points.append({"steps": steps, "value": score.value, "gap": gap})
        if log is not None:
            log.record("score/value", score.value)
            if gap is not None:
                log.record("score/gap", gap)
            log.dump(steps)
