"""Windows on disk: the standard lines' prices and caps, and a cache of solved tables.

Neither holds a floor that is believed. What is read goes to the checker, so a damaged or altered
file can cost time, but cannot give a floor that is too high.
"""

import functools
import hashlib
import io
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from servicegym.common.arrays import Array
from servicegym.common.files import to_json, write_bytes
from servicegym.common.formats import refuse_newer
from servicegym.exact.network.model import Model, Window

SHIPPED = Path(__file__).with_name("prices.json")
VERSION = 1
MAX_CACHE_BYTES = 200_000_000


class Solved(NamedTuple):
    windows: Sequence[Window]
    tables: Sequence[Array]
    floor: float  # what the checker found; if it finds less another time, the file is damaged


def fingerprint(model: Model) -> str:
    """The same for networks that differ only in names, in idling or in unvisited classes."""
    return _digest([model.costs, model.server, model.moves])


def window_to_json(window: Window) -> str:
    return to_json(window._asdict(), indent=None)


def shipped_windows(model: Model) -> list[Window] | None:
    entry = _shipped().get(fingerprint(model))
    return entry and [_window(each) for each in entry["windows"]]


def load(model: Model, budget: float) -> Solved | None:
    """What `save` kept for this model and budget, if that can be read."""
    try:
        path = _path(model, budget)
        with np.load(path, allow_pickle=False) as arrays:
            windows = [_window(json.loads(each)) for each in arrays["windows"]]
            tables = [arrays[f"arr_{w}"] for w in range(len(windows))]
            solved = Solved(windows, tables, float(arrays["floor"]))
    except Exception:  # reading a damaged archive can raise almost anything
        return None
    with suppress(OSError):
        path.touch()
    return solved


def save(model: Model, budget: float, solved: Solved) -> None:
    """Keep the tables if there is room, and remove those that have been unused for longest."""
    content, windows = io.BytesIO(), [window_to_json(window) for window in solved.windows]
    np.savez(content, *solved.tables, windows=windows, floor=solved.floor)
    with suppress(OSError, RuntimeError):  # RuntimeError: the user has no home folder
        path = _path(model, budget)
        write_bytes(path, content.getvalue())
        files = {each: each.stat() for each in path.parent.glob("floor-*.npz")}
        total = 0
        for each in sorted(files, key=lambda each: -files[each].st_mtime):
            total += files[each].st_size
            if total > MAX_CACHE_BYTES:
                each.unlink()


@functools.cache
def _shipped() -> dict[str, Any]:
    document = json.loads(SHIPPED.read_text(encoding="utf-8"))
    refuse_newer(SHIPPED, document["version"], VERSION)
    return dict(document["networks"])


def _window(fields: dict[str, Any]) -> Window:
    classes, caps = (tuple(map(int, fields[name])) for name in ("classes", "caps"))
    return Window(classes, caps, *(np.array(fields[name], float) for name in ("prices", "tolls")))


def _path(model: Model, budget: float) -> Path:
    """A file's name covers all that its tables came from, so that answers repeat without it."""
    folder = os.environ.get("SERVICEGYM_CACHE_DIR") or (
        Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "servicegym"
    )
    own = fingerprint(model)
    return Path(folder) / f"floor-{_digest([own, _shipped().get(own, budget), _code()])}.npz"


@functools.cache
def _code() -> list[str]:
    return [path.read_text(encoding="utf-8") for path in sorted(SHIPPED.parent.glob("*.py"))]


def _digest(value: Any) -> str:
    return hashlib.sha256(to_json(value, indent=None).encode()).hexdigest()[:24]
