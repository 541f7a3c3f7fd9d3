"""Writing results: whole or not at all, and never over earlier ones unasked."""

import csv
import io
import itertools
import json
import math
import os
import secrets
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from servicegym.common.parameters import plain

RESULTS = Path("results")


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
    """Write `rows` for a spreadsheet, in which no text of theirs runs as a formula."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    content = text.getvalue()
    # Excel reads UTF-8 only after a byte-order mark.
    write_bytes(path, content.encode("ascii" if content.isascii() else "utf-8-sig"))


def output_folder(
    asked: str | Path | None, name: str, files: Iterable[str], *, overwrite: bool = False
) -> Path:
    """The folder in which to write `files`. Call it before the work, so that it fails early.

    With nothing `asked` it is the first of results/NAME, results/NAME-2, ... that is free.
    """
    if asked is None:
        names = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
        return next(RESULTS / each for each in names if overwrite or not (RESULTS / each).exists())
    folder = Path(asked)
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file; the results need a folder")
    for file in files:
        if not overwrite and (folder / file).exists():
            raise FileExistsError(
                f"{folder / file} already exists; choose another folder, or pass --overwrite"
            )
    return folder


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
    if isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    ):
        return "'" + value
    return value
