"""`python -m benchmarks.cheap_wins`: try to win each case of standard-v2 with a cheap policy."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import servicegym as sg
from servicegym.benchmarking.jobs import Case
from servicegym.benchmarking.plan import env_ids
from servicegym.benchmarking.suites import load_suite
from servicegym.envs.finite import is_finite
from servicegym.envs.lookup import make
from servicegym.exact.mdp.policy_value import Criterion
from servicegym.scoring.evaluators.evaluator import EvaluationOptions
from servicegym.scoring.play.wrapped_env import wrapped_env_of
from servicegym.scoring.scorer import Scorer

NOT_CHEAP = ("overwork_fit", "rolling_lp", "cyclic_plan", "_idling", "_overtaking")
"""These fit a model, solve an LP or tune a threshold for each station. Other baselines are cheap,
tuned or not. `red_last` and the priorities are the ones that ignore some customers."""


class Trial(NamedTuple):
    env: gym.Env[Any, Any]
    best: sg.Score
    cheap: dict[str, sg.Score]

    @property
    def lead(self) -> float:
        """How far the best cheap policy is behind."""
        value = max(score.value for score in self.cheap.values())
        return (self.best.value - value) / abs(self.best.value)


def one_line_rules(env: Any) -> dict[str, Any]:
    """Constant actions, and rules of thumb that are no baselines, by their descriptions."""
    inner, space = env.unwrapped, env.action_space
    if is_finite(inner):
        states, actions = inner.tables.masks.shape
        # A network's constant actions are its priorities.
        return {f"always {a}": np.full(states, a) for a in range(actions * (not space.shape))}
    if inner.name == "StaffingLoop":  # `fixed` is the best constant
        least = inner.system.min_servers
        return {
            f"{a} × arrivals + {b}": sg.batched(
                lambda x, a=a, b=b: (x[:, 1] * a + b - least).clip(0, space.n - 1) // 1
            )
            for a, b in itertools.product((1.5, 1.65), (1, 4))
        }
    if inner.name == "ServiceFactory":
        return {
            f"always {a}": lambda _, a=a: np.full(space.shape, a, np.float32) for a in (-1, -0.3, 0)
        }
    if inner.name == "Clinic":
        return {"first to arrive": sg.batched(lambda x, mask: mask.argmax(axis=1))}
    return {}


def attempt(case: Case, baselines: Sequence[str], episodes: int | None) -> Trial:
    env = make(case.env, case.parameters)
    options = EvaluationOptions(Criterion(), episodes=episodes, seed=7, gaps=False, lengthen=False)
    scorer = Scorer(wrapped_env_of(env), options)
    policies: dict[str, Any] = {name: name for name in baselines if not name.endswith(NOT_CHEAP)}
    policies |= one_line_rules(env)
    scores = {
        name: scorer.evaluator.play(scorer.prepare(policy))[0]
        for name, policy in {"best": "best_known", **policies}.items()
    }
    return Trial(env, scores.pop("best"), scores)


def trials(episodes: Mapping[str, int]) -> Iterator[tuple[str, Trial]]:
    """Each case's title and trial. `episodes`, by env id, replaces the suite's numbers."""
    for block in load_suite("standard-v2").envs:
        for env in env_ids(block.env):
            case = Case(env, block.set, block.label)
            count = episodes.get(env.removeprefix("servicegym/"), block.episodes)
            yield case.title.partition(" (")[0], attempt(case, block.baselines or (), count)


if __name__ == "__main__":
    print("| Case | Best cheap policy | Its gap |\n|---|---|--:|")
    for title, trial in trials({}):
        name = max(trial.cheap, key=lambda name: trial.cheap[name].value)
        print(f"| {title} | `{name}` | {trial.lead:.1%} |", flush=True)
