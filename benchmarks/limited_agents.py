"""`python -m benchmarks.limited_agents`: the default learner within limits, scored exactly.

It prints the worst of three seeds, on the reference cases and on two systems of the gallery.
"""

import time
import warnings

import gymnasium as gym

import servicegym as sg
from examples.gallery import lost_sales, pricing  # noqa: F401
from servicegym import agents

SEEDS = (0, 1, 2)

_FREE_OVERFLOW = {"overflow_cost": 0}
_POOL = {"arrival_rate": 8, "min_servers": 6, "max_servers": 16, "capacity": 40, "max_overwork": 3}
_POOL |= {"call_in_cost": 10, "waiting_cost": 0}
CASES = [
    ("servicegym/LearningServer-v0", {}, {"at_most": {"jobs_0": 1.2}}),
    ("servicegym/LearningServer-v0", _FREE_OVERFLOW, {"at_most": {"overflow": 0.01}}),
    (
        "servicegym/LearningServer-v0",
        _FREE_OVERFLOW,
        {"at_most": {"overflow": 0.012, "jobs_0": 1.1}},
    ),
    ("servicegym/OverworkPool-v0", _POOL, {"at_most": {"wait": 0.05}}),
    ("servicegym/OverworkPool-v0", _POOL, {"at_most": {"delay_probability": 0.2}}),
    ("gallery/LostSales-v0", {}, {"at_most": {"stock": 5}}),
    ("gallery/Shop-v0", {}, {"at_least": {"stock": 7}}),
]


def main() -> None:
    warnings.simplefilter("ignore")
    print("| Env | Limits | Feasible | Inside the binding limit | Gap | Time |")
    print("|---|---|--:|--:|--:|--:|")
    for name, parameters, limits in CASES:
        env = sg.constrained(gym.make(name, **parameters), **limits)
        best, began = sg.solve(env), time.process_time()
        trained = [agents.train(env, seed=seed) for seed in SEEDS]
        seconds = (time.process_time() - began) / len(SEEDS)
        scores = [sg.evaluate(env, agent) for agent in trained]
        binding = [limit for limit in env.limits if best.prices[limit.metric]]
        inside = [
            limit.sign * (1 - score.metrics[limit.metric] / limit.bound)
            for limit in binding
            for score in scores
        ]
        gap = max((best.value - score.value) / abs(best.value) for score in scores)
        cells = (
            env.spec.name,
            ", ".join(map(str, env.limits)),
            f"{sum(score.feasible for score in scores)} of {len(SEEDS)}",
            f"{min(inside):.2%} to {max(inside):.2%}",
            f"{gap:.2%}",
            f"{seconds:.0f} s",
        )
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
