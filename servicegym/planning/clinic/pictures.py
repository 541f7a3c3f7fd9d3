"""The plot that compares policies at the clinic."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from servicegym.common import plotting
from servicegym.scoring.families.clinic.metrics import Figures

_MARKERS = "osD^vP"


def draw_trade_off(
    results: Mapping[str, Figures], title: str, recorded: Mapping[str, Figures] | None = None
) -> Figure:
    """Time in the clinic against red faces, with intervals. Idling policies are hollow."""
    figure, axes = plotting.new_figure(size=(9, 5))
    for number, (name, figures) in enumerate(results.items()):
        time, faces = figures.overall["system_time"], figures.overall["red_faces"]
        colour = plotting.COLOURS[number % len(_MARKERS)]
        idles = any(each["overlapped_wait"].value > 1e-6 for each in figures.stations.values())
        errors = {"xerr": np.nan_to_num(time.ci), "yerr": np.nan_to_num(faces.ci)}
        axes.errorbar(time.value, faces.value, **errors, color=colour, linewidth=0.8, alpha=0.6)
        axes.plot(
            time.value,
            faces.value,
            _MARKERS[number % len(_MARKERS)],
            color=colour,
            markerfacecolor="white" if idles else colour,
            markersize=7,
            markeredgewidth=1.5,
            label=plotting.label(name),
        )
    for marker, (name, figures) in zip("*X", (recorded or {}).items(), strict=False):
        time, faces = figures.overall["system_time"], figures.overall["red_faces"]
        errors = {"xerr": np.nan_to_num(time.ci), "yerr": np.nan_to_num(faces.ci)}
        axes.errorbar(time.value, faces.value, **errors, color="black", linewidth=0.8, alpha=0.6)
        axes.plot(time.value, faces.value, marker, color="black", markersize=11, label=name)
    axes.set(xlabel="Mean minutes in the clinic", ylabel="Red faces a day")
    axes.set_ylim(0, max(axes.get_ylim()[1], 1) * 1.05)
    axes.set_title(plotting.label(title), loc="left")
    figure.legend(loc="outside right center", frameon=False, title="Hollow: idles on purpose")
    return figure
