"""The goal and the model that `staff` and `forecast` take from their flags and a config."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from servicegym.cli import options

if TYPE_CHECKING:
    from servicegym.common.verdict import Verdict
    from servicegym.planning.staffing.forecast import Forecast
    from servicegym.planning.staffing.head_count import Goal

SHORT_CALL = 10 / 60
"""Hours, below which a call is seldom given the default 20 minutes to be answered in."""


@dataclass
class Asked:
    """What the flags and the config ask, whatever the demand.

    Attributes:
        usual: Where the handle time is given, and its hours.
        between_calls: The hours to add to every handle time.
        default_within: Whether --within was left out.
    """

    goal: "Goal"
    rates: dict[str, Any]
    usual: tuple[str, float] | None
    between_calls: float
    default_within: bool
    verdict: "Verdict | None"

    @property
    def measured(self) -> bool:
        return self.usual is not None and self.usual[0] != "--handle-time"

    @property
    def unit(self) -> float:
        """The handle time where a forecast has none. The paper's example takes an hour."""
        return (self.usual[1] if self.usual else 1.0) + self.between_calls

    def handle_times(self, forecast: "Forecast") -> list[float] | None:
        """That of each interval, if the forecast or the user gives any."""
        if forecast.handle_times:
            return [each + self.between_calls for each in forecast.handle_times]
        return [self.unit] * len(forecast.calls) if self.usual else None

    def take_verdict(self, of_table: "Verdict | None") -> "Verdict | None":
        """The config's verdict, or else the table's."""
        if of_table and not self.verdict:
            self.verdict = of_table
            warnings.warn(
                "`fit` checked the model with the patience and the time between calls that it "
                "wrote to centre.toml; pass that with --config",
                stacklevel=1,
            )
        return self.verdict

    def remarks(self, handle_time: float) -> list[str]:
        """What to say beside any answer, for calls of about so many hours."""
        from servicegym.planning.staffing.findings import between_calls

        remarks = between_calls(self.between_calls)
        if self.default_within and handle_time < SHORT_CALL:
            remarks.append(
                "--within is left at 20 minutes, though these calls last only a few. "
                "The usual target is 80% in 20 s: --target 80% --within 20s."
            )
        return remarks + ([self.verdict.trust] if self.verdict else [])


def ask(
    target: str,
    within: str | None,
    flags: dict[str, str | None],
    given: tuple[str, float] | None,
    settings: list[str] | None,
    config: Path | None,
) -> Asked:
    """Each of the `flags` wins over the parameter of its name, and `given` over a stored aht."""
    rates = options.parameters(settings, config)
    if (stored := rates.pop("aht", None)) is not None and not given:
        given = str(config), options.parse_hours("aht", str(stored))
    between = str(rates.pop("between_calls", 0))
    goal = {
        "target": options.parse_share("--target", target, "0.9 or 90%"),
        "within": options.parse_hours("--within", within or "20min", zero_allowed=True),
    }
    for name in "patience", "shrinkage", "max_occupancy":
        flag, stored = flags.get(name), rates.pop(name, None)
        if flag is not None or stored is not None:
            source, text = (
                (name, str(stored)) if flag is None else (f"--{name.replace('_', '-')}", flag)
            )
            goal[name] = (
                options.parse_hours(source, text)
                if name == "patience"
                else options.parse_share(source, text, "0.3 or 30%")
            )
    from servicegym.common.toml import read_verdict
    from servicegym.planning.staffing.head_count import Goal

    extra = options.parse_hours("between_calls", between, zero_allowed=True)
    verdict = read_verdict(config) if config else None
    return Asked(Goal(**goal), rates, given, extra, within is None, verdict)
