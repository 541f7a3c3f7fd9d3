"""Whether the lengths of a log's visits can be true, and are in the unit that they seem to be."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.special import gammainc, gammaincc

from servicegym.common.arrays import Ints
from servicegym.common.text import quoted
from servicegym.planning.clinic.rows import Rows
from servicegym.systems.clinic.description import MAX_MINUTES, Site

FAR = 4
"""Durations whose mean is this many times their station's, or as many times less, are doubtful."""

_HOURS_LONG = 300  # bare lengths that are usually more are seldom minutes


def in_likely_unit(rows: Rows, clinic: Site | None) -> Rows:
    """With bare lengths as seconds, if as minutes a usual visit would outlast the day's starts."""
    sheet, usual = rows.sheet, float(np.median(rows.minutes))
    expected = 0 if clinic is None else max(each.mean for each in clinic.stations.values())
    if (
        sheet.units.get("minutes") == "minutes, assumed"
        and "start" in sheet.sources
        and rows.kind == "clock"
        and len(rows.start) >= 10
        and usual >= max(_HOURS_LONG, np.ptp(rows.start) / 2, FAR * expected)
    ):
        sheet.units["minutes"] = "seconds, assumed"
        header = sheet.sources["minutes"]
        warnings.warn(
            f"{sheet.place}: {quoted(header)} is read as seconds, since a usual visit would "
            f'otherwise last {usual / 60:.1f} hours; --column "minutes={header} [s]" confirms that',
            stacklevel=2,
        )
        return replace(rows, minutes=rows.minutes / 60)
    return rows


def check_lengths(rows: Rows, station: Ints, clinic: Site | None) -> None:
    """Reject the visits that are too long, and warn of a unit that looks wrong."""
    sheet, usual = rows.sheet, float(np.median(rows.minutes))
    too_long = rows.minutes > MAX_MINUTES
    if rows.kind == "date" and "minutes" not in sheet.sources:
        # A week on a ward is real, where such visits are usual. Elsewhere a date is mistyped.
        for j in np.unique(station[too_long]):
            own = station == j
            too_long[own] &= rows.minutes[own] > min(
                100 * np.median(rows.minutes[own]), 50 * MAX_MINUTES
            )
    advice = sheet.advice_on_unit("minutes", usual / 15)
    rows.reject(
        np.flatnonzero(too_long),
        "a visit is too long",
        lambda n: (
            f"{rows.minutes[n]:g} minutes: must be at most {MAX_MINUTES:,}"
            + (f"; {advice}" if advice else "")
        ),
    )
    if clinic is not None:
        _compare_with(rows, station, clinic)
    elif advice and "assumed" in sheet.units["minutes"] and not 0.2 < usual < 180:
        warnings.warn(
            f"{sheet.place}: a usual visit is read as {usual:,.4g} minutes; {advice}", stacklevel=2
        )


def _compare_with(rows: Rows, station: Ints, clinic: Site) -> None:
    """Warn where the durations are far from their station's mean, and too far for chance."""
    far, odd, ratios = [], [], []
    for j, (name, described) in enumerate(clinic.stations.items()):
        own = np.flatnonzero(station == j)
        if not len(own):
            continue
        mean = rows.minutes[own].mean()
        ratio, shape = mean / described.mean, len(own) / np.clip(described.cv, 0.1, 1) ** 2
        chance = min(gammainc(shape, shape * ratio), gammaincc(shape, shape * ratio))
        if not 1 / FAR < ratio < FAR and (chance < 0.002 or not 1 / 30 < ratio < 30):
            far.append(f"{quoted(name)} {mean:,.4g} minutes against {described.mean:g}")
            ratios.append(ratio)
        else:
            odd += rows.index[
                own[rows.minutes[own] > described.mean * 20 * max(described.cv, 0.7) ** 2]
            ].tolist()
    if far:
        advice = rows.sheet.advice_on_unit("minutes", float(np.median(ratios)))
        advice = advice or "check the times and the clinic's means"
        warnings.warn(
            f"{rows.sheet.place}: the visits' durations are far from their station's mean "
            f"({'; '.join(far[:4])}{'; and more' if len(far) > 4 else ''}); {advice}",
            stacklevel=2,
        )
    rows.sheet.warn(odd, "a visit is far longer than its station's mean", "it is kept")
