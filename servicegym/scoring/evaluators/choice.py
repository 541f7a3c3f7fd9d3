"""Which evaluator an env gets."""

from servicegym.scoring.evaluators.evaluator import EvaluationOptions, Evaluator
from servicegym.scoring.evaluators.finite import FiniteEvaluator
from servicegym.scoring.evaluators.simulated import SimulationEvaluator
from servicegym.scoring.play.wrapped_env import WrappedEnv


def evaluator_for(wrapped: WrappedEnv, options: EvaluationOptions) -> Evaluator:
    kind = FiniteEvaluator if wrapped.finite else SimulationEvaluator
    return kind(wrapped, options)
