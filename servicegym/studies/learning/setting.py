"""The paper's settings (its Tables 1 and 2) as envs, and its five policies."""

from typing import Any

from servicegym.baselines.policy import Policy
from servicegym.envs.learning import LearningServerEnv
from servicegym.scoring.api import baseline, evaluate, solve

RULES = ("lqf", "smax", "smin", "muc")
POLICIES = (*RULES, "optimum")

BASE_RATE = 0.25
MODERATE, HIGH, VERY_HIGH = BASE_RATE / 500, BASE_RATE / 32, BASE_RATE / 2
"""Learning rates."""


def setting(
    utilisation: float, learning: float, forgetting: float | None = None, **others: Any
) -> LearningServerEnv:
    """The paper's utilisation is nominal: at 1, each class arrives at 0.75 times the base rate."""
    return LearningServerEnv(
        arrival_rates=utilisation * 0.75 * BASE_RATE,
        learning_rates=learning,
        forgetting_rates=learning / 3 if forgetting is None else forgetting,
        **others,
    )


def policy_named(env: LearningServerEnv, name: str) -> Policy:
    return optimal_policy(env) if name == "optimum" else baseline(env, name)


def optimal_policy(env: LearningServerEnv, discount: float | None = None) -> Policy:
    policy = solve(env, discount=discount).policy
    assert policy is not None
    return policy


def measures(env: LearningServerEnv, policy: Policy) -> dict[str, float]:
    """A policy's long-run figures in the paper's units."""
    score = evaluate(env, policy)
    return {
        "jobs": score.metrics["jobs"],
        "speed": score.metrics["mean_speed"] / BASE_RATE,
        "overflow_per_1000": 1000 * score.metrics["overflow"],
        "cost": -score.value,
    }
