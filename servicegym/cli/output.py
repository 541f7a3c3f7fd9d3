"""Printing: results on standard output, progress and messages on standard error."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from numbers import Real
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from servicegym.common.text import printable, shown

if TYPE_CHECKING:
    from servicegym.scoring.results import Score

WIDTH_OF_A_PIPE = 200


def console(*, stderr: bool = False) -> Console:
    """A console that prints text as it is, with no markup."""
    is_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    width = None if is_terminal else WIDTH_OF_A_PIPE
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def say(message: str = "") -> None:
    """Print a line of the result."""
    console().print(printable(message), soft_wrap=True)


def note(message: str) -> None:
    """Print a message that is no part of the result."""
    console(stderr=True).print(printable(message), soft_wrap=True)


def print_json(document: Any) -> None:
    from servicegym.common.files import to_json

    print(to_json(document))


def print_table(rows: Sequence[Mapping[str, Any]], title: str | None = None) -> None:
    """Print rows under their keys. Numbers and percentages are aligned to the right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    columns = list(dict.fromkeys(column for row in rows for column in row))
    for column in columns:
        numeric = all(_is_figure(row.get(column)) for row in rows)
        header = Text(printable(column).replace("_", " "))
        table.add_column(header, justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(shown(row.get(column))) for column in columns))
    if title:
        console().print(printable(title), style="bold", soft_wrap=True)
    console().print(table)


def print_score(title: str, score: "Score") -> None:
    from servicegym.scoring.results import value_and_gap

    value, gap = value_and_gap(score)
    say(f"{title}: value {value}, gap {gap or 'unknown'} ({score.method})\n")
    print_metrics(score.metrics)


def print_metrics(metrics: Mapping[str, float]) -> None:
    """Print each metric, with the half-width of its interval if `NAME_ci` gives one."""
    rows = [
        {"metric": name, "value": value}
        | ({"± (95%)": metrics[f"{name}_ci"]} if f"{name}_ci" in metrics else {})
        for name, value in metrics.items()
        if not (name.endswith("_ci") and name.removesuffix("_ci") in metrics)
    ]
    if rows:
        print_table(rows)


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar while the block runs. Call what it yields with (done, total) to advance it."""
    screen = console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    if not screen.is_terminal:
        note(f"{description}...")
    bar = Progress(
        *columns,
        console=screen,
        transient=True,
        redirect_stdout=False,
        disable=not screen.is_terminal,
    )
    # Whatever a user's own code prints meanwhile must not get into a JSON document.
    with bar, redirect_stdout(sys.stderr):
        task = bar.add_task(printable(description), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _is_figure(value: Any) -> bool:
    return value is None or isinstance(value, Real) or str(value).lstrip("-$±")[:1] in "0123456789"
