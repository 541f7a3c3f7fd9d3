"""What a log of calls says of a pool: its forecast, handle time, patience and speeds."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from servicegym.common.arrays import Floats
from servicegym.common.checks import whole_number
from servicegym.common.errors import NotConvergedError
from servicegym.common.files import output_folder, write_bytes, write_csv
from servicegym.common.parameters import NonNegative, Parameters, Positive
from servicegym.common.progress import working
from servicegym.common.sheets.moments import clock_label
from servicegym.common.toml import VERSION as TOML_VERSION
from servicegym.planning.staffing import forecast_table, names, replay
from servicegym.planning.staffing.calls import CallLog, read_calls
from servicegym.planning.staffing.duty import Duty, find_duty, ring_time
from servicegym.planning.staffing.likelihood import NORMAL, OVERWORKED, RUSHED
from servicegym.planning.staffing.speeds import NAMES, Z_95, History, Speeds
from servicegym.planning.staffing.starts import DAY, SHORTEST_CLOSURE

FORECAST, CONFIG = FILES = "forecast.csv", "centre.toml"

FEWEST_CALLS = 200
FEWEST_BUSY_DEPARTURES = 30


@dataclass(frozen=True)
class CallFit:
    """A pool as measured from its log of calls. Times are in hours.

    Attributes:
        calls: How many the log has.
        abandonment: The share of them that were not answered.
        aht: The mean handle time.
        patience: The mean time for which a caller would wait; None if the log cannot show it.
        rates: The overwork model's rates, as multiples of 1/`aht`; None if it cannot show them.
        intervals: The 95% confidence interval of `aht`, of `patience` and of each rate.
        fatigue: Whether overworked servers are slower, beyond doubt; None if it cannot tell.
        constant_speed: Whether the log shows no effect of load or overwork on speed.
        verdict: That finding, in a sentence or two.
        validation: The waits on the last days, as `recorded`, and as predicted from the earlier
            days by the `fitted` rates and by `constant_speed`; None if the log is too short.
        forecast: A row for each interval, with its `start`, `calls` and `aht_seconds`.
        head_count: Where the head count came from.
        columns: The header of each column that was read.
        units: The unit in which some of them were read.
        notes: What was assumed in reading the log.

    Examples:
        >>> log = "arrival,answer,end\\n9:00,9:00,9:04\\n9:01,,9:02\\n9:03,9:04,9:06\\n"
        >>> _ = open("calls.csv", "w").write(log)
        >>> fitted = sg.fit("calls.csv", servers=1)
        >>> round(60 * fitted.aht), round(60 * fitted.patience)
        (3, 2)
        >>> sg.staff(200, 0.8, 20 / 3600, **fitted.settings()).servers
        12
    """

    calls: int
    abandonment: float
    aht: float
    patience: float | None
    rates: dict[str, float] | None
    intervals: dict[str, tuple[float, float]]
    fatigue: bool | None
    constant_speed: bool
    verdict: str
    validation: dict[str, Any] | None
    forecast: list[dict[str, Any]] = field(repr=False)
    head_count: str | None
    columns: dict[str, str]
    units: dict[str, str]
    notes: list[str]

    def settings(self) -> dict[str, Any]:
        """Arguments for `staff`. They have the rates only if the log shows that speed varies."""
        rates = {} if self.constant_speed else self.rates or {}
        return {"aht": self.aht, "patience": self.patience, **rates}

    def summary(self) -> dict[str, Any]:
        """Everything but the forecast's rows, under its JSON keys."""
        return {name: value for name, value in vars(self).items() if name != "forecast"}

    def write(self, folder: str | Path, *, overwrite: bool = False) -> list[Path]:
        """Write the forecast and the config for `servicegym staff`, and return their paths."""
        folder = output_folder(folder, "fit", FILES, overwrite=overwrite, shared=True)
        version = {names.FORMAT.name: forecast_table.VERSION}
        write_csv(folder / FORECAST, [row | version for row in self.forecast])
        write_bytes(folder / CONFIG, self._config().encode())
        return [folder / name for name in FILES]

    def _config(self) -> str:
        lines = [f"# Measured from {self.calls:,} calls.", f"version = {TOML_VERSION}"]
        for name, hours in ("aht", self.aht), ("patience", self.patience):
            lines += [f'{name} = "{_seconds(hours)}s"'] if hours else []
        if self.rates:
            off = "# " if self.constant_speed else ""
            why = " The log does not tell them from 1, so they are not used." if off else ""
            lines += ["", f"# Multiples of 1/aht, with their 95% intervals.{why}"]
            for name, rate in self.rates.items():
                low, high = self.intervals[name]
                lines.append(f"{off}{name} = {rate:.4f}  # {low:.3f} to {high:.3f}")
        return "\n".join(lines) + "\n"


class _Request(Parameters):
    interval: Positive
    within: NonNegative


def fit_calls(
    path: str | Path,
    *,
    servers: int | str | Path | None = None,
    columns: Mapping[str, str] | None = None,
    queues: Sequence[str] = (),
    interval: float = 0.5,
    within: float = 20 / 3600,
    seed: int = 0,
) -> CallFit:
    """Fit a pool to a log of calls. `servicegym.fit` describes the arguments."""
    ask = _Request(interval=interval, within=within)
    minutes = round(60 * ask.interval, 6)
    if minutes % 1 or not minutes or DAY % minutes:
        raise ValueError(f"interval: {minutes:g} minutes must be whole, and divide a day evenly")
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    of_log = dict(columns or {})
    of_table: dict[str, str] = {}
    if isinstance(servers, str | Path):
        of_table = {name: of_log.pop(name) for name in ("servers", "start") if name in of_log}
    notes: list[str] = []
    with working("fitting", total=4, unit="steps") as task:
        log, sheet = read_calls(path, of_log, queues, notes)
        if servers is not None:
            sheet.forget("servers")
        read, notes = (sheet.sources, sheet.units), [*sheet.report(), *notes]
        del sheet  # Its cells take most of the memory.
        task.done = 1
        duty = find_duty(log, servers, of_table)
        patience, intervals = _patience(log, notes)
        aht, intervals["aht"] = _handle_time(log, notes)
        speeds, fatigue, varies, verdict = _speeds(log, duty, generator)
        task.done = 3
        validation = _validate(log, duty, 3600 * ask.within, generator) if speeds and duty else None
    # Rates that vary already explain why calls are longer at the peak.
    by_hour = np.full(24, aht) if varies else _handle_times_by_hour(log, notes)
    intervals = {name: (low / 3600, high / 3600) for name, (low, high) in intervals.items()}
    return CallFit(
        calls=len(log),
        abandonment=float(1 - log.answered.mean()),
        aht=aht / 3600,
        patience=patience and patience / 3600,
        rates=speeds.rates if speeds else None,
        intervals=intervals | (speeds.intervals if speeds else {}),
        fatigue=fatigue,
        constant_speed=not varies,
        verdict=verdict,
        validation=validation,
        forecast=_forecast(log, int(minutes), by_hour),
        head_count=duty.source if duty else None,
        columns=read[0],
        units=read[1],
        notes=notes,
    )


def _handle_time(log: CallLog, notes: list[str]) -> tuple[float, tuple[float, float]]:
    """The mean and its interval, by batch means, since calls in a row are alike."""
    durations = (log.end - log.answer)[log.answered]
    mean = float(durations.mean())
    if len(durations) >= FEWEST_CALLS and (spread := durations.std() / mean) > 1.3:
        notes.append(
            f"The handle times' standard deviation is {spread:.1f} times their mean. `staff` takes "
            "it for 1, so real waits may be longer than it predicts."
        )
    means = [each.mean() for each in np.array_split(durations, min(len(durations), 30))]
    if len(means) < 2:
        return mean, (0.0, math.inf)
    half = float(special.stdtrit(len(means) - 1, 0.975) * np.std(means, ddof=1) / len(means) ** 0.5)
    return mean, (max(mean - half, 0.0), mean + half)


def _handle_times_by_hour(log: CallLog, notes: list[str]) -> Floats:
    """The mean for each hour of the day if they differ beyond doubt, and else the log's mean."""
    calls = log.part(log.answered)
    durations, hours = calls.end - calls.answer, (calls.arrival // 3600 % 24).astype(int)
    counts = np.bincount(hours, minlength=24)
    excess = np.bincount(hours, durations - durations.mean(), 24) / np.maximum(counts, 1)
    excess[counts < FEWEST_CALLS] = 0
    statistic = counts @ excess**2 / max(durations.var(), 1e-9)
    chance = special.chdtrc(max(np.count_nonzero(excess) - 1, 1), statistic)
    if chance > 1e-5 or np.ptp(excess) < 0.1 * durations.mean():
        return np.full(24, durations.mean())
    means: Floats = durations.mean() + excess
    notes.append(
        f"The handle time changes with the hour of the day, from {means.min():,.0f} to "
        f"{means.max():,.0f} s, so the forecast has each hour's own."
    )
    return means


def _patience(
    log: CallLog, notes: list[str]
) -> tuple[float | None, dict[str, tuple[float, float]]]:
    """All the time waited over the hang-ups. A caller who was answered would have waited longer."""
    lost, waited = int((~log.answered).sum()), float(np.nansum(log.waits))
    untimed = int(np.isnan(log.end).sum())
    if not lost:
        notes.append("Nobody hung up, so patience is not estimated.")
    elif not log.has_waits or 2 * untimed > lost or not waited:
        notes.append(
            "The log does not say how long callers waited before they hung up, so patience is not "
            "estimated. It needs each call's arrival, answer and end."
        )
    else:
        if untimed:
            notes.append(f"{untimed:,} hang-ups have no time, and are given the mean of the rest.")
            waited += untimed * float(np.nanmean(log.waits[~log.answered]))
        low, high = waited / special.gammaincinv([lost + 1, lost], [0.975, 0.025])
        return waited / lost, {"patience": (float(low), float(high))}
    return None, {}


def _speeds(
    log: CallLog, duty: Duty | None, generator: np.random.Generator
) -> tuple[Speeds | None, bool | None, bool, str]:
    """The rates, whether they show fatigue, whether they vary at all, and that in words."""
    if not log.has_waits:
        lack = "it does not tell a call's arrival from its answer"
    elif duty is None:
        lack = (
            "the head count is unknown. Pass --servers, or name a column with --column agent=NAME"
        )
    elif log.answered.sum() < FEWEST_CALLS:
        lack = f"it has fewer than {FEWEST_CALLS} answered calls"
    elif np.nanstd(log.end - log.answer) < 0.02 * np.nanmean(log.end - log.answer):
        return None, False, False, "The log shows no fatigue: every call takes the same time."
    else:
        _warn_of_idling(log, duty)
        history = History(log, duty, generator)
        if history.aht < 10 * log.resolution:
            lack = "its times are too coarse for calls so short"
        elif history.busy_departures < FEWEST_BUSY_DEPARTURES:
            lack = "the servers were next to never all busy"
        else:
            try:
                speeds = history.speeds()
                adjusted = history.adjusted_speeds() if speeds.vary else speeds
                return speeds, *_findings(speeds, adjusted)
            except NotConvergedError as error:  # The forecast and the handle time still stand.
                lack = str(error)
    return None, None, False, f"The log cannot show whether there is fatigue: {lack}."


def _findings(speeds: Speeds, adjusted: Speeds) -> tuple[bool, bool, str]:
    def against(other: int) -> str:
        difference, error = speeds.contrast(OVERWORKED, other)
        mean, low, high = np.expm1(difference + Z_95 * error * np.array([0, -1, 1]))
        return f"{mean:+.1%} ({low:+.1%} to {high:+.1%})"

    figures = (
        f"Overworked servers' speed is {against(NORMAL)} against normal, "
        f"and {against(RUSHED)} against rushed."
    )
    if speeds.show_fatigue and adjusted.show_fatigue:
        return True, True, f"The log shows fatigue. {figures}"
    if not speeds.vary:
        return False, False, f"The log shows no fatigue. {figures}"
    if adjusted.vary:
        return (
            False,
            True,
            f"The log shows no fatigue, but speed does change with the load. {figures}",
        )
    why = "the hour of the day, the queue or the agent can explain its changes of speed"
    return False, False, f"The log shows no fatigue: {why}. {figures}"


def _warn_of_idling(log: CallLog, duty: Duty) -> None:
    calls = log.part(log.answered)
    middles = (calls.arrival + calls.answer)[calls.waits > 2 * ring_time(log) + 2] / 2
    busy = np.searchsorted(np.sort(calls.answer), middles + ring_time(log), "right")
    busy -= np.searchsorted(np.sort(calls.end), middles - ring_time(log))
    idling = int((busy < duty.at(middles)).sum())
    if idling > max(10, len(middles) / 5):
        warnings.warn(
            f"{log.place}: {idling:,} of the {len(middles):,} callers who waited did so while a "
            "server was free, which the model rules out. The head count may be too high, or the "
            "ends of calls may leave out after-call work",
            stacklevel=2,
        )


def _validate(
    log: CallLog, duty: Duty, within: float, generator: np.random.Generator
) -> dict[str, Any] | None:
    first = replay.first_left_out(log)
    earlier = log.part(slice(first))
    if earlier.answered.sum() < FEWEST_CALLS or np.isnan(log.waits[first:]).all():
        return None
    history = History(earlier, duty, generator)
    try:
        models = {"fitted": history.speeds().rates, "constant_speed": dict.fromkeys(NAMES, 1.0)}
    except NotConvergedError:
        return None
    patience = _patience(earlier, [])[0]
    return replay.compare(log, first, duty, history.aht, patience, models, within, generator)


def _forecast(log: CallLog, minutes: int, by_hour: Floats) -> list[dict[str, Any]]:
    """The calls in each interval. Spells without any are left out if they are long enough."""
    used, counts = np.unique(log.arrival // (60 * minutes), return_counts=True)
    calls = dict(zip(used.astype(int).tolist(), counts.tolist(), strict=True))
    slots = list(calls)
    # One row alone could not show how long an interval is.
    for slot, following in zip(slots, [*slots[1:], slots[-1] + 1 + (len(slots) == 1)], strict=True):
        if (following - slot) * minutes < SHORTEST_CLOSURE or len(slots) == 1:
            calls |= dict.fromkeys(range(slot + 1, following), 0)
    rows = []
    for slot in sorted(calls):
        day, clock = divmod(int(log.origin) + slot * minutes, DAY)
        start: dict[str, Any] = {"start": log.label(60 * slot * minutes)}
        if log.kind == "numbered":
            start = {"day": day, "start": clock_label(clock)}
        aht = float(_seconds(by_hour[clock // 60] / 3600))
        rows.append(start | {"calls": calls[slot], "aht_seconds": aht})
    return rows


def _seconds(hours: float) -> str:
    return np.format_float_positional(3600 * hours, 6, fractional=False, trim="-")
