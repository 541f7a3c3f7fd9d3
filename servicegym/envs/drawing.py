"""Pieces that the finite envs' pictures share."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from servicegym.common.arrays import Ints
from servicegym.common.plotting import BLUE, label, new_figure
from servicegym.systems.dynamics import Dynamics

FRAME_SIZE = (6.4, 3.2)
_TRACK = "#E8E8E8"


def draw_gauges(axes: Any, gauges: list[tuple[str, float, float, str]]) -> None:
    """A bar for each (name, value, greatest value, colour), filled in proportion."""
    names, values, tops, colours = zip(*gauges, strict=True)
    places = -np.arange(len(gauges))
    axes.barh(places, 1, height=0.6, color=_TRACK)
    axes.barh(places, np.divide(values, np.maximum(tops, 1e-12)), height=0.6, color=colours)
    for place, value, top in zip(places, values, tops, strict=True):
        axes.text(1.02, place, f"{value:,.6g} of {top:,.6g}", va="center")
    axes.set_yticks(places, [label(name) for name in names])
    axes.set(xlim=(0, 1.35), xticks=[])
    axes.tick_params(length=0)
    axes.spines[["left", "bottom"]].set_visible(False)


def draw_variables(dynamics: Dynamics, state: Ints) -> Figure:
    """Each state variable against its greatest value."""
    figure, axes = new_figure(size=FRAME_SIZE)
    each = zip(dynamics.variables, state.tolist(), dynamics.high.tolist(), strict=True)
    draw_gauges(axes, [(name, value, top, BLUE) for name, value, top in each])
    axes.set_title(label(dynamics.name))
    return figure


def whole_ticks(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_locator(MaxNLocator(nbins=6, integer=True, min_n_ticks=1))
