"""The `servicegym` command: argument parsing and printing only.

A command's module imports what it needs inside the command, so that `--help` and `list` load
no Numba, torch or matplotlib.
"""

import functools
import importlib
import io
import sys
import warnings
from typing import Annotated

import typer

from servicegym import __version__
from servicegym.cli.output import note
from servicegym.common.errors import MissingExtraError, NotConvergedError
from servicegym.common.files import holding_outputs

# Each command's module; it holds a function named `command`.
_COMMANDS = {
    "list": "listing",
    "solve": "solve",
    "evaluate": "evaluate",
    "benchmark": "benchmark",
    "train": "train",
    "reproduce": "reproduce",
    "fit": "fit",
    "forecast": "forecast",
    "staff": "staffing",
    "centre": "centre",
    "clinic": "clinic",
    "schedule": "factory",
    "sample": "sample",
}

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name, _module in _COMMANDS.items():
    app.command(_name)(importlib.import_module(f"{__name__}.{_module}").command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"servicegym {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Service operations, with every policy scored against the exact optimum."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit: 2 after a user's mistake, 130 after Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for terminals that lack a character
    say_once = functools.cache(note)
    try:
        with warnings.catch_warnings(), holding_outputs():
            warnings.showwarning = lambda message, *_, **__: say_once(f"warning: {message}")
            app(arguments, prog_name="servicegym")
    except SystemExit as stop:
        if stop.code == 130:
            note("Interrupted. Results already written are intact.")
        raise
    except (ValueError, MissingExtraError, NotConvergedError) as error:
        note(f"error: {error}")
        sys.exit(2)
    except MemoryError:
        note("error: out of memory; try a smaller system")
        sys.exit(2)
    except OSError as error:
        note(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        sys.exit(2)
