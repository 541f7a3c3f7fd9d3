"""Writing results: whole or not at all, and never over earlier ones unasked."""

import csv
import io
import itertools
import json
import math
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from servicegym.common.locks import locked
from servicegym.common.parameters import plain
from servicegym.common.text import printable

RESULTS = Path("results")

_held: ContextVar[ExitStack | None] = ContextVar("held", default=None)


def write_bytes(path: str | Path, data: bytes) -> None:
    """Write `data` to `path` atomically: after any failure the old file is as it was."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def to_json(document: Any, indent: int | None = 2) -> str:
    """Strict JSON: NumPy values become plain ones, and NaN and infinity become null."""
    return json.dumps(_finite(plain(document)), indent=indent, allow_nan=False)


def write_json(path: str | Path, document: Any) -> None:
    write_bytes(path, (to_json(document) + "\n").encode())


def write_csv(path: str | Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write `rows` for a spreadsheet: no text runs as a formula, or holds a control character
    other than a newline."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    content = text.getvalue()
    # Excel reads UTF-8 only after a byte-order mark.
    write_bytes(path, content.encode("ascii" if content.isascii() else "utf-8-sig"))


@contextmanager
def holding_outputs() -> Iterator[None]:
    """Keep each folder that `output_folder` gives in the block locked until the block ends.

    Folders that were made for it and are still empty are then removed.
    """
    with ExitStack() as stack:
        token = _held.set(stack)
        stack.callback(_held.reset, token)
        yield


def output_folder(
    asked: str | Path | None,
    name: str,
    files: Iterable[str],
    *,
    overwrite: bool = False,
    shared: bool = False,
) -> Path:
    """Claim the folder in which to write `files`. Call it before the work, so that it fails early.

    Args:
        asked: The folder. None makes the first of results/NAME, results/NAME-2, ... that is
            free, or with `overwrite` takes results/NAME.
        name: That NAME.
        files: The files that will be written. Without `overwrite`, none may be there.
        overwrite: Whether files may be replaced.
        shared: Whether others may write there meanwhile. If not, it is locked for the rest of
            the `holding_outputs` block.
    """
    with ExitStack() as own:
        stack = _held.get() or own
        if asked is None and not overwrite:
            folders = (RESULTS / (f"{name}-{n}" if n > 1 else name) for n in itertools.count(1))
            folder = next(each for each in folders if _make(each))
        else:
            folder = RESULTS / name if asked is None else Path(asked)
            if folder.exists() and not folder.is_dir():
                raise FileExistsError(f"{folder} is a file; the results need a folder")
            _make(folder)
        if not shared:
            stack.enter_context(locked(folder))
        for file in files:
            if (folder / file).is_dir():
                raise FileExistsError(f"{folder / file} is a folder, where a file must be written")
            if not overwrite and (folder / file).exists():
                raise FileExistsError(
                    f"{folder / file} already exists; choose another folder, or pass --overwrite"
                )
        probe = folder / f".{secrets.token_hex(4)}.tmp"
        try:
            write_bytes(probe, b"\n")
            probe.unlink()
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(folder)) from None
    return folder


def _make(folder: Path) -> bool:
    """Make the folder and its parents. Return False if it was there: only one process gets True."""
    for tries in itertools.count(1):  # another command may remove an empty parent meanwhile
        try:
            folder.mkdir()
            break
        except FileExistsError:
            return False
        except FileNotFoundError:
            if tries == 3 or folder.parent == folder:
                raise
            _make(folder.parent)
    if stack := _held.get():
        stack.callback(_remove_if_empty, folder.absolute())
    return True


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> Any:
    value = _finite(plain(value))
    if isinstance(value, dict | list):
        return json.dumps(value)
    if isinstance(value, str):
        text = printable(value)
        return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return value
