"""The paper's figures: sample paths (2 to 6), cost against load (9), and cross-training (11)."""

from typing import Any

import numpy as np

from servicegym.baselines.policy import BatchPolicy
from servicegym.common import plotting
from servicegym.common.arrays import Ints
from servicegym.envs.learning import LearningServerEnv
from servicegym.envs.sampler import play_tables
from servicegym.scoring.api import solve
from servicegym.studies.learning.setting import (
    HIGH,
    POLICIES,
    VERY_HIGH,
    measures,
    policy_named,
    setting,
)
from servicegym.studies.study import Findings

UTILISATIONS = (0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
FORGETTING_SHARES = {"none": 0, "a_third": 1 / 3, "equal": 1, "threefold": 3}
"""Forgetting rates, over the learning rate."""

TICKS, TICKS_SHOWN = 200_000, 1000


def cost_of_forgetting() -> Findings:
    rows = [
        {"utilisation": utilisation}
        | {
            f"forgetting_{name}": -solve(setting(utilisation, HIGH, share * HIGH)).value
            for name, share in FORGETTING_SHARES.items()
        }
        for utilisation in UTILISATIONS
    ]
    figure, axes = plotting.new_figure()
    for name, share in FORGETTING_SHARES.items():
        costs = [row[f"forgetting_{name}"] for row in rows]
        axes.plot(UTILISATIONS, costs, "o-", label=f"{share:.2g} × the learning rate")
    axes.set(xlabel="utilisation", ylabel="cost a minute under the optimal policy", ylim=0)
    axes.legend(title="forgetting rate", frameon=False)
    rises = [row["forgetting_threefold"] / row["forgetting_none"] - 1 for row in rows]
    return Findings(
        tables={"costs": rows},
        figures={"costs": figure},
        notes=[
            "Each figure is the optimal long-run cost a minute. The learning rate is the base rate "
            "over 32, and the forgetting rates are our choice of multiples of it.",
            "The paper shows, in a plot with no printed figures, that forgetting raises the cost. "
            f"Here the fastest forgetting raises it by {min(rises):.0%} to {max(rises):.0%}.",
        ],
    )


def cross_training() -> Findings:
    rates = np.geomspace(HIGH, VERY_HIGH, 9).tolist()
    names, rows = ("lqf", "smax", "smin"), []
    for rate in rates:
        env = setting(1.0, rate, VERY_HIGH / 6)
        each = {name: measures(env, policy_named(env, name)) for name in names}
        figures = {f"{m}_{name}": each[name][m] for m in ("speed", "jobs") for name in names}
        rows.append({"learning_rate": rate} | figures)
    figure, panels = plotting.new_figure(1, 2, size=(10, 4))
    titles = {"speed": "mean speed, over the base rate", "jobs": "mean jobs"}
    for axes, (measure, title) in zip(panels, titles.items(), strict=True):
        for name, role in zip(names, ("longest queue", "specialise", "cross-train"), strict=True):
            axes.plot(rates, [r[f"{measure}_{name}"] for r in rows], "o-", label=f"{name}: {role}")
        axes.set(xlabel="learning rate", ylabel=title)
    panels[0].legend(frameon=False)

    def claim(text: str, measure: str, other: str, published: str) -> dict[str, Any]:
        excess = [100 * (row[f"{measure}_smin"] / row[f"{measure}_{other}"] - 1) for row in rows]
        extremes = {"least_percent": min(excess), "most_percent": max(excess)}
        return {"comparison": text, **extremes, "published_percent": published}

    ahead = [row["learning_rate"] for row in rows if row["speed_smin"] > row["speed_smax"]]
    return Findings(
        tables={
            "comparisons": [
                claim("speed of smin above smax", "speed", "smax", "up to 5"),
                claim("speed of smin above lqf", "speed", "lqf", "up to 3"),
                claim("jobs of smin above smax", "jobs", "smax", "25 to 40"),
            ],
            "by_learning_rate": rows,
        },
        figures={"cross_training": figure},
        notes=[
            "Utilisation is 1. Learning runs from the base rate over 32 to half of it, while "
            "forgetting stays at the base rate over 12.",
            f"Cross-training (smin) gives the higher mean speed at {len(ahead)} of these "
            f"{len(rows)} learning rates, from {min(ahead):.3g} up. The paper's text does not "
            "mention that specialising (smax) is ahead below that.",
        ],
    )


def time_series() -> Findings:
    env = setting(0.9, HIGH)
    minutes = np.arange(TICKS_SHOWN) / env.system.clock_rate()
    figure, panels = plotting.new_figure(len(POLICIES), 2, size=(12, 9), sharex=True, sharey="col")
    summary, series = [], []
    for (queues, skills), name in zip(panels, POLICIES, strict=True):
        whole = _path(env, name)
        path, neglects = whole[:TICKS_SHOWN], _neglects(whole) * minutes[1]
        for c in (0, 1):
            queues.step(minutes, path[:, c], where="post", linewidth=0.9, label=f"class {c}")
            skills.step(minutes, path[:, 2 + c] + 0.04 * c, where="post")
        queues.set(ylabel=f"{name}\njobs", yticks=range(0, 10, 3))
        skills.set(ylabel="skill", yticks=range(3))
        columns = (*env.system.variables(), "attends")
        series += [
            {"policy": name, "minute": minute, **dict(zip(columns, tick, strict=True))}
            for minute, tick in zip(minutes.tolist(), path.tolist(), strict=True)
        ]
        summary.append(
            {
                "policy": name,
                "jobs": float(whole[:, :2].sum(axis=1).mean()),
                "exact_jobs": measures(env, policy_named(env, name))["jobs"],
                "mean_neglect_minutes": float(neglects.mean()),
                "neglect_minutes_99th_percentile": float(np.quantile(neglects, 0.99)),
            }
        )
    for axes in panels[-1]:
        axes.set_xlabel("minutes")
    handles = panels[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False)
    return Findings(
        tables={"paths": summary},
        figures={"time_series": figure},
        notes=[
            f"Each policy runs {TICKS:,} ticks of the clock from an empty system and the lowest "
            f"skills, with the same seed. The plot has the first {TICKS_SHOWN:,}, each drawn at "
            "its mean length.",
            "Utilisation is 0.9, and the learning rate is the base rate over 32. The paper gives "
            "no settings for its paths, so only their character can be compared.",
            "Neglect is an unbroken stretch in which a class has jobs and the other is attended.",
        ],
        series={"time_series": series},
    )


def _path(env: LearningServerEnv, name: str) -> Ints:
    """The state and the class attended, at each tick."""
    policy, tables = policy_named(env, name), env.tables
    assert isinstance(policy, BatchPolicy)
    chances = policy.probabilities(env.observations_of(tables.states), tables.masks)
    events, ties = np.random.default_rng(0).spawn(2)
    moves, _ = play_tables(tables, chances, events, ties, TICKS)
    states, attended = np.divmod(moves, chances.shape[1])
    return np.column_stack([tables.states[states], attended])


def _neglects(path: Ints) -> Ints:
    """The ticks in each stretch in which a class has jobs and the other is attended."""
    edges = [np.diff((path[:, c] > 0) & (path[:, -1] != c), prepend=0, append=0) for c in (0, 1)]
    return np.concatenate([np.flatnonzero(e < 0) - np.flatnonzero(e > 0) for e in edges])
