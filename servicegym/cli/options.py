"""The flags that several commands share, and their parsing."""

import json
import math
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from servicegym.common.text import quoted
from servicegym.common.toml import is_file_name, paths_beside, read_toml, read_verdict

Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter. May be repeated."),
]
Config = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="A TOML file of parameters.")
]
AtMost = Annotated[
    list[str] | None,
    typer.Option("--at-most", metavar="NAME=VALUE", help="Limit a metric. May be repeated."),
]
AtLeast = Annotated[
    list[str] | None,
    typer.Option("--at-least", metavar="NAME=VALUE", help="The same from below."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="OURS=THEIRS",
        help='Name a column of your table, and maybe its unit: "aht=Talk [min]". May be repeated.',
    ),
]
SheetName = Annotated[
    str | None, typer.Option("--sheet", metavar="NAME", help="The workbook's sheet to read.")
]
Since = Annotated[
    str | None, typer.Option("--from", metavar="DATE", help="The first day of the table to read.")
]
Until = Annotated[
    str | None, typer.Option("--to", metavar="DATE", help="The last day of the table to read.")
]
Strict = Annotated[
    bool, typer.Option("--strict", help="Refuse a log with a bad row, rather than leave it out.")
]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="FOLDER", help="Where to write. Default: a new one in results/."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files already there.")]
EnvName = Annotated[
    str,
    typer.Argument(
        metavar="ENV", help="A name from `servicegym list`, or my_module:Name for your own."
    ),
]
Discount = Annotated[float | None, typer.Option("--discount", help="Discount for each step.")]
Horizon = Annotated[int | None, typer.Option("--horizon", help="Add up this many steps.")]
Episodes = Annotated[int | None, typer.Option("--episodes", help="How many episodes to sample.")]
Seed = Annotated[int, typer.Option("--seed", min=0, help="Seed of the random numbers.")]

_WORDS = {"none": None, "true": True, "false": False}


def parameters(settings: list[str] | None, config: Path | None = None) -> dict[str, Any]:
    """The parameters in a `--config` file, overridden by those of `--set`."""
    values: dict[str, Any] = {}
    if config is not None:
        values = paths_beside(config, read_toml(config))
        if not values and not read_verdict(config):
            raise ValueError(f"{config} sets no parameter")
    for setting in settings or []:
        name, equals, text = setting.partition("=")
        if not equals or not name.strip():
            raise ValueError(f"{setting!r}: must look like name=value")
        values[name.strip().replace("-", "_")] = parse_value(text)
    return values


def limits(at_most: list[str] | None, at_least: list[str] | None) -> dict[str, dict[str, float]]:
    """The arguments of `constrained`, from `--at-most` and `--at-least`. 5% is 0.05."""
    found: dict[str, dict[str, float]] = {"at_most": {}, "at_least": {}}
    for (side, bounds), given in zip(found.items(), (at_most, at_least), strict=True):
        for text in given or []:
            flag = "--" + side.replace("_", "-")
            name, _, number = (part.strip() for part in text.partition("="))
            bound = parse_value(number.removesuffix("%"))
            if not (name and type(bound) in (int, float) and math.isfinite(bound)):
                raise ValueError(f"{flag} {quoted(text)}: must be NAME=NUMBER, such as wait=0.5")
            if name in bounds:
                raise ValueError(f"{flag} names {name} twice; keep one")
            bounds[name] = bound / (100 if number.endswith("%") else 1)
    return found


def column_names(assignments: list[str] | None) -> dict[str, str]:
    """The user's header for each of our names, from `--column`."""
    names: dict[str, str] = {}
    for assignment in assignments or []:
        ours, _, theirs = (part.strip() for part in assignment.partition("="))
        if not ours or not theirs:
            raise ValueError(
                f"--column {quoted(assignment)}: must look like ours=theirs, as in calls=Offered"
            )
        if names.setdefault(ours, theirs) != theirs:
            raise ValueError(f"--column names two columns as {ours}; keep one")
    return names


def parse_value(text: str) -> Any:
    """A number, 1/128, 10**6, true, false, none, a list ([1, 2] or 1,2), or else text."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if text.startswith(("[", "(", "{")):
        try:
            return json.loads(text.replace("(", "[").replace(")", "]"))
        except (ValueError, RecursionError):
            raise ValueError(f"{text[:60]!r}: must be a list such as [1, 2]") from None
    if "," in text and not is_file_name(text):
        return [parse_value(part) for part in text.split(",")]
    for number in (int, float, _fraction, _power):
        try:
            return number(text)
        except (ValueError, ArithmeticError):
            continue
    return text


def parse_share(flag: str, text: str, examples: str) -> float:
    """A share written as 0.9 or 90%. `examples` are shown if it is neither."""
    try:
        return round(float(text.strip().removesuffix("%")) / (100 if "%" in text else 1), 12)
    except ValueError:
        raise ValueError(f"{flag} {quoted(text)}: must be a share, such as {examples}") from None


def parse_hours(flag: str, text: str, *, zero_allowed: bool = False) -> float:
    """A time such as 20s, 1h30min or 0:03:00. A bare number other than 0 has no unit."""
    from servicegym.common.sheets.durations import hours_in

    tidy = text.strip().lower()
    hours = 0.0 if re.fullmatch(r"0+(\.0*)?", tidy) else hours_in(tidy)
    if hours is None:
        raise ValueError(
            f"{flag} {quoted(text)}: must be a time with a unit, such as 20s, 5min or 1h"
        )
    if not hours and not zero_allowed:
        raise ValueError(f"{flag} {quoted(text)}: must be longer than 0")
    return hours


def _fraction(text: str) -> float:
    numerator, denominator = text.split("/")
    return float(numerator) / float(denominator)


def _power(text: str) -> float:
    base, exponent = text.split("**")
    return math.pow(float(base), float(exponent))
