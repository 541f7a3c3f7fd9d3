"""Whether a clinic's model can be trusted to tell what its recorded days would have been."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from servicegym.common.sheets.columns import words
from servicegym.common.sheets.moments import MINUTES_A_DAY
from servicegym.common.text import quoted
from servicegym.common.toml import read_verdict
from servicegym.common.verdict import Verdict
from servicegym.planning.clinic.audit import ROUTINE
from servicegym.planning.clinic.columns import is_departure
from servicegym.planning.clinic.log import INSTANT, VisitLog
from servicegym.planning.clinic.recorded import spare_at_starts, without_idling
from servicegym.scoring.families.clinic.metrics import Figures
from servicegym.systems.clinic.description import Site

TOLERANCE, LEAST_MISS = 0.2, 1.0
"""The mean wait is reproduced if it is within this share of the record, or so many minutes."""

MOST_NOISE = 0.4
"""A log is too short to check if chance alone could move its mean wait by more than this share."""

MOST_OVERNIGHT = 0.05
"""The share of stays that may run into the next day, which the model starts empty."""

MOST_UNSTAFFED = 0.02
"""The share of recorded visits that may start while the model has no server free."""

HEADING = "Fitted to"
"""How every clinic file that `fit` has written begins, after the mark of a comment."""


def verdict_on_fit(
    log: VisitLog, clinic: Site, figures: Mapping[str, Figures], simulated_days: int
) -> Verdict:
    """From the figures that were "recorded", "replayed" under `lcw`, and simulated ("fitted")."""
    recorded, replayed, fitted = (each.overall["wait"].value for each in figures.values())
    if doubt := shortcomings(log) or replay_miss(log, clinic, replayed):
        return Verdict.because(False, doubt)
    if "arrival" not in log.columns and not log.waits[log.firsts].any():
        lacks = "The log lacks the times of arrival, so the waits cannot all be checked."
        return Verdict.because(None, lacks)
    found = (
        f"The recorded wait before a station is {recorded:,.1f} minutes. The model gives "
        f"{replayed:,.1f} on the same days, and {fitted:,.1f} on days of its own."
    )
    target = recorded
    if not _agree(recorded, replayed):
        target = replayed
        found += " The order in which customers were called explains the first difference."
    # How far the mean wait of so few days would stray by chance, if the model were true.
    noise = figures["fitted"].overall["wait"].ci * math.sqrt(simulated_days / log.days)
    if not _agree(target, fitted) and abs(fitted - target) > noise:
        found += " Real days differ from those: in when customers come, or how long they take."
        return Verdict.because(False, found)
    if recorded < LEAST_MISS / 10:
        return Verdict.because(None, "Hardly anyone waited, so there are no waits to check.")
    if log.days < 2 or noise > max(MOST_NOISE * recorded, LEAST_MISS):
        return Verdict.because(None, f"{found} The log has too few days to rule out chance.")
    waits = {
        name: [figures[side].stations[name]["wait"].value for side in ("recorded", "replayed")]
        for name in log.names
    }
    name = max(waits, key=lambda name: np.ptp(waits[name]))
    if np.ptp(waits[name]) > max(max(waits[name]) / 2, ROUTINE):
        real, model = waits[name]
        found += f" It is furthest out at {quoted(name)}, with {model:,.1f} for {real:,.1f}."
    return Verdict.because(True, found)


def shortcomings(log: VisitLog) -> str:
    """Why no model of a clinic's day can stand for this log, in sentences; or nothing."""
    reasons = []
    if np.mean(log.minutes < INSTANT) > 0.5:
        reasons.append("The log lacks service times: most of its visits end as they start.")
    elif _ends_are_departures(log):
        start, end = (quoted(log.columns[name]) for name in ("start", "end"))
        reasons.append(
            f"The log lacks service times: {end} looks like the time of leaving, and not of "
            f"freeing the server, so the time since {start} shows neither how long the work took "
            "nor how many servers there are. If it is the end of the service, rename it 'end'."
        )
    overnight = log.arrival + log.stays > MINUTES_A_DAY
    if log.dates and overnight.mean() > MOST_OVERNIGHT:
        reasons.append(
            f"The model starts each day empty, so it cannot hold the {overnight.sum():,} of "
            f"{len(overnight):,} stays that run into a later day."
        )
    return " ".join(reasons)


def replay_miss(log: VisitLog, clinic: Site, model: float) -> str:
    """How the `model` wait, on the recorded days under `lcw`, misses the record; or nothing.

    It is no miss if the clinic's servers give the recorded waits when they call in the same order.
    """
    real = float(log.waits.mean())
    if _agree(real, model) or (
        np.mean(spare_at_starts(log, clinic).servers <= 0) < MOST_UNSTAFFED
        and _agree(real, without_idling(log, clinic).waits.mean())
    ):
        return ""
    lacks = (
        "The log does not show why customers waited so long: work between visits, absences, or "
        "servers who idle would all look alike."
        if model < real
        else "The log does not show who was on duty, and some days had more servers than the model."
    )
    return (
        f"The recorded wait before a station is {real:,.1f} minutes, but the model gives "
        f"{model:,.1f} on the same days. {lacks}"
    )


def stored_verdict(clinic: object) -> Verdict | None:
    """What `fit` said of a clinic's file or dict, or None if it is not from `fit`."""
    if isinstance(clinic, Mapping):
        return Verdict.stored(clinic)
    if not isinstance(clinic, str | Path):
        return None
    if verdict := read_verdict(clinic):
        return verdict
    with Path(clinic).open("rb") as file:
        is_fitted = f"# {HEADING} ".encode() in file.readline(100)
    return Verdict.because(None, "Its file holds no verdict; fit it again.") if is_fitted else None


def _agree(wait: float, model: float) -> bool:
    return bool(abs(model - wait) <= max(TOLERANCE * wait, LEAST_MISS))


def _ends_are_departures(log: VisitLog) -> bool:
    """Whether each customer's one visit ends as they go home, and not as the server is freed."""
    if not (
        "start" in log.columns
        and is_departure(log.columns.get("end", ""))
        and len(log.start) < 1.1 * len(log.arrival)
    ):
        return False
    waited = log.waits > ROUTINE
    if waited.sum() < 10:
        return "seen" in words(log.columns["start"])
    # A wait for a server ends just after someone's service does, and no more often just before.
    lift = (
        (log.day[log.customer] * len(log.names) + log.station)
        * 2
        * (log.ends.max() + MINUTES_A_DAY)
    )
    starts, ends = (lift + log.start)[waited] + INSTANT, np.sort(lift + log.ends)
    window = min(ROUTINE, float(np.median(np.diff(ends))))
    after, before = (
        np.mean(np.searchsorted(ends, edge) > np.searchsorted(ends, edge - window - 2 * INSTANT))
        for edge in (starts, starts + window + 2 * INSTANT)
    )
    return bool(after - before < (1 - before) / 2)
