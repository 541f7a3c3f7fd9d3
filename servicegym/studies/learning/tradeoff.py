"""The paper's trade-off between short queues and capacity (its Figure 11), as an exact curve."""

import numpy as np

from servicegym.common import plotting
from servicegym.scoring.frontier import frontier
from servicegym.studies.learning.setting import (
    BASE_RATE,
    HIGH,
    POLICIES,
    VERY_HIGH,
    measures,
    policy_named,
    setting,
)
from servicegym.studies.study import Findings

LEARNING_RATES = {"high": HIGH, "very high": VERY_HIGH}
"""The two ends of the figure's range."""

_TOLERANCE = 1e-3


def queues_against_capacity() -> Findings:
    figure, panels = plotting.new_figure(1, 2, size=(10, 4))
    policies, corners, notes = [], [], []
    for axes, (learning, rate) in zip(panels, LEARNING_RATES.items(), strict=True):
        env = setting(1.0, rate, VERY_HIGH / 6)
        front = frontier(env, "mean_speed", "jobs", tolerance=_TOLERANCE)
        speeds, jobs = (front.points / [BASE_RATE, 1]).T
        corners += [
            {"learning": learning, "speed": speed, "least_jobs": least}
            for speed, least in zip(speeds.tolist(), jobs.tolist(), strict=True)
        ]
        axes.plot(speeds, jobs, color="black", label="the frontier")
        for name, marker, colour in zip(POLICIES, "osD^x", plotting.COLOURS, strict=False):
            own = measures(env, policy_named(env, name))
            least = float(np.interp(own["speed"], speeds, jobs))
            figures = {"speed": own["speed"], "jobs": own["jobs"], "least_jobs": least}
            policies.append({"learning": learning, "policy": name} | figures)
            axes.plot(own["speed"], own["jobs"], marker, color=colour, label=name)
        axes.set(title=f"{learning} learning rate", xlabel="mean speed, over the base rate")
        shortest = int(jobs.argmin())
        notes.append(
            f"At the {learning} learning rate, the most capacity is "
            f"{speeds[-1] / speeds[shortest] - 1:.1%} above that of the shortest queues, and takes "
            f"{jobs[-1] / jobs[shortest] - 1:.0%} more jobs."
        )
    panels[0].set_ylabel("mean jobs")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside right upper", frameon=False)
    return Findings(
        tables={"policies": policies},
        figures={"frontier": figure},
        notes=[
            "The settings are those of Figure 11. `least_jobs` is the fewest of any policy at "
            f"the same mean speed, to {_TOLERANCE:g} of the plot's size.",
            *notes,
        ],
        series={"frontier": corners},
    )
