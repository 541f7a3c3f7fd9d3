"""The usual names of columns, and vendors' layouts, from the files in `data`."""

import functools
import itertools
import re
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from importlib import resources
from typing import Any

from servicegym.common.sheets.columns import Column
from servicegym.common.sheets.grids import Grid, Line


@functools.cache
def data_in(file: str) -> dict[str, Any]:
    text = (resources.files(__package__) / "data" / f"{file}.toml").read_text("utf-8")
    return tomllib.loads(text)


@functools.cache
def column_in(file: str, key: str) -> Column:
    """The column under `key`, in either case. data/centre.toml explains the notation."""
    if key.lower() not in data_in(file):
        raise AttributeError(f"{file}.toml has no column {key}")
    entry = data_in(file)[key.lower()]
    lists: dict[str, Any] = {
        name: _spelt(entry.get(name, ""), data_in(file).get("words", {}))
        for name in ("usual", "ignoring", "resembles")
    }
    return Column(entry.get("name", key.lower()), kind=entry.get("kind"), **lists)


def cells_in(file: str, key: str) -> str:
    """A pattern for the words that cells hold, from the table [cells]."""
    return "".join(data_in(file)["cells"][key].split("\n"))


def _spelt(text: str, shorthands: dict[str, str]) -> tuple[str, ...]:
    return tuple(
        " ".join(" ".join(parts).split())
        for group in text.format_map(shorthands).split(";")
        if group.strip()
        for parts in itertools.product(*(each.split(",") for each in group.split("*")))
    )


def with_known_header(grid: Grid) -> Grid:
    """The grid under the header that it lacks, if its first rows show a vendor's layout."""
    try:
        rows = list(itertools.islice(grid.lines(), 30))
    except ValueError:
        return grid
    wide = [(number, cells) for number, cells in rows if sum(map(bool, cells)) > 4]
    # Narrower rows are titles, and one with no figures is a header after all.
    if not wide or not re.search(r"\d{4}", "".join(wide[0][1])):
        return grid
    for name, layout in data_in("layouts").items():
        pattern = re.compile(layout["row"], re.VERBOSE)
        widths = [len(row) for _, row in wide if pattern.match("¦".join(row)[:2000] + "¦")]
        if 2 * len(widths) > len(wide):
            header = layout["header"].split()[: max(widths)]
            return replace(under(header, grid, wide[0][0]), layout=name)
    return grid


def under(header: list[str], grid: Grid, first: int) -> Grid:
    """The grid from its row `first`, under a row 0."""

    def lines() -> Iterator[Line]:
        yield 0, list(header)
        yield from (line for line in grid.lines() if line[0] >= first)

    return replace(grid, lines=lines)
