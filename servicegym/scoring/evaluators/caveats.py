"""Two ways in which a true number misleads."""

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.text import percent, shown
from servicegym.exact.mdp.policy_value import Criterion, visits
from servicegym.scoring.notes import note, warn
from servicegym.systems.tables import Tables

LONG_RUN = 1_000_000
"""The mean length, in steps, of the finite runs whose value is set beside that of the long run."""

_NOTICEABLE = 0.01  # of the optimum
_SHARE_OF_THE_LOSS = 0.25
_NEAR_ZERO = 0.1  # of the rewards and costs that a policy meets


def warn_of_far_trap(tables: Tables, policy: Floats, value: float, optimum: float) -> None:
    """Warn if much of a policy's long-run loss arises where no run of a usual length gets to."""
    least = max(_NOTICEABLE * abs(optimum), _SHARE_OF_THE_LOSS * (optimum - value))
    if optimum - value <= least:
        return
    # Discounting is the same as ending the run at random, and takes one solve however long it is.
    counts = visits(tables, policy, Criterion(1 - 1 / LONG_RUN))
    mean = np.average(tables.mdp.rewards[tables.rows], weights=counts)
    finite = float(mean / tables.dynamics.step_length)
    if abs(finite - value) > least:
        gap = f", a gap of {percent((optimum - finite) / abs(optimum))}" if optimum else ""
        warn(
            f"the long-run value, {shown(value)}, is set by states that take very long to reach, "
            f"such as a trap that the policy never leaves. Over runs of {LONG_RUN:,} steps on "
            f"average it earns {shown(finite)}{gap}"
        )


def note_scale(value: float, best: float, gross: float) -> None:
    """Give the loss itself if the gap has no scale. `gross` adds up the policy's |rewards|."""
    if abs(best) < _NEAR_ZERO * gross:
        note(
            f"the gap is measured from {shown(best)}, which is near 0 beside this policy's rewards "
            f"and costs, so it has little meaning; in the reward's own units the loss is "
            f"{shown(best - value)}"
        )
