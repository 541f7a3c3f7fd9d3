"""Borrowing a user's env: one thread at a time, and left as it was found."""

import dataclasses
import random
import sys
import threading
import weakref
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from types import CellType, FunctionType, SimpleNamespace
from typing import Any, cast

import numpy as np
from pydantic import BaseModel

from servicegym.baselines.batched import is_tensor
from servicegym.scoring.play.reachable import (
    ATOMS,
    MAX_ARRAY_BYTES,
    Globals,
    attributes_of,
    slots_of,
    walk,
)

_FOREIGN = {*sys.stdlib_module_names, "torch", "numba", "matplotlib"} - {"__main__"}
_LOCKS = (type(threading.Lock()), type(threading.RLock()), threading.Condition, threading.Thread)

_locks: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_making_a_lock = threading.Lock()


@contextmanager
def locked(thing: object) -> Iterator[None]:
    """Keep other threads that lock the same object waiting. A thread may lock it again."""
    with _making_a_lock:
        lock = _locks.setdefault(id(thing), threading.RLock())
    with lock:
        yield


@contextmanager
def restoring(roots: Iterable[object]) -> Iterator[None]:
    """Snapshot these objects and all that they hold, and restore them in place on exit."""
    restore = snapshot(roots)
    try:
        yield
    finally:
        restore()


def snapshot(roots: Iterable[object]) -> Callable[[], None]:
    """A function that puts these objects, and all that they hold, back as they are now.

    Nothing is replaced by a copy, so a function that closes over any part of them sees it change.
    Files, tensors, frozen objects and what is shared between threads are left alone.
    """
    undo: list[Callable[[], Any]] = []
    seen: dict[int, object] = {}
    waiting = list(roots)
    own = set(map(id, waiting))
    while waiting:
        thing = waiting.pop()
        if type(thing) not in ATOMS and id(thing) not in seen:
            seen[id(thing)] = thing
            waiting.extend(_save(thing, undo, always=id(thing) in own))
    return partial(_run, undo)


def deep_snapshot(roots: Mapping[str, object], exempt: Collection[int]) -> Callable[[], None]:
    """As `snapshot`, for all that the guard sees. It undoes a trial, which no plain loop has."""
    undo: list[Callable[[], Any]] = []
    for place, parts in walk(roots, exempt):
        thing = place.thing
        if isinstance(thing, Globals):
            named = {name: value for name, value in parts if name in thing.scope}
            undo.append(partial(_rebind, thing.scope, named, thing.scope.__setitem__))
        elif isinstance(thing, type):
            named = {name: value for name, value in parts if name}
            undo.append(partial(_rebind, vars(thing), named, partial(setattr, thing)))
        elif isinstance(thing, CellType):
            undo += [partial(setattr, thing, "cell_contents", value) for _, value in parts]
        elif is_tensor(thing):
            with suppress(RuntimeError, ValueError):  # it has no values yet
                if not thing.requires_grad:
                    undo.append(partial(_restore_tensor, thing, thing.clone()))
        elif isinstance(thing, np.ndarray) and thing.nbytes > MAX_ARRAY_BYTES:
            continue
        elif not str(type(thing).__module__).startswith("servicegym."):
            _save(thing, undo, always=isinstance(thing, FunctionType))
    return partial(_run, undo)


def _run(undo: list[Callable[[], Any]]) -> None:
    for step in undo:
        step()


def _rebind(
    now: Mapping[str, Any], saved: dict[str, Any], bind: Callable[[str, Any], None]
) -> None:
    for name, value in saved.items():
        if now.get(name) is not value:
            bind(name, value)


def _restore_tensor(tensor: Any, saved: Any) -> None:
    with suppress(RuntimeError):  # it cannot be written to, so it has not been
        if not tensor.equal(saved):
            tensor.copy_(saved)


def _save(thing: Any, undo: list[Callable[[], Any]], always: bool) -> Iterable[object]:
    """Add the step that restores the object itself, and return the objects that it holds."""
    if isinstance(thing, np.ndarray):
        if thing.flags.writeable:
            undo.append(partial(np.copyto, thing, thing.copy()))
    elif isinstance(thing, np.random.Generator):
        undo.append(partial(setattr, thing.bit_generator, "state", thing.bit_generator.state))
    elif isinstance(thing, np.random.RandomState):
        undo.append(partial(thing.set_state, thing.get_state()))
    elif type(thing) is random.Random:
        undo.append(partial(thing.setstate, thing.getstate()))
    elif isinstance(thing, dict):
        undo.append(partial(_restore_dict, thing, dict(thing)))
        return list(thing.values())
    elif isinstance(thing, list | deque | set):
        undo.append(partial(_refill, thing, items := list(thing)))
        return items
    elif isinstance(thing, tuple):
        return thing
    elif always or _is_private_state(thing):
        return _save_attributes(thing, undo)
    return ()


def _save_attributes(thing: Any, undo: list[Callable[[], Any]]) -> Iterable[object]:
    attributes = getattr(thing, "__dict__", {})
    undo.append(partial(_restore_dict, attributes, dict(attributes)))
    parts, kind = attributes_of(thing), cast(Any, type(thing))
    undo.extend(
        partial(slot.__set__, thing, parts[name]) for name, slot in slots_of(kind) if name in parts
    )
    return parts.values()


def _is_private_state(thing: Any) -> bool:
    kind = type(thing)
    if kind is SimpleNamespace:
        return True
    if isinstance(thing, type) or (str(kind.__module__).partition(".")[0] in _FOREIGN):
        return False
    if isinstance(thing, BaseModel) and thing.model_config.get("frozen"):
        return False
    if dataclasses.is_dataclass(kind) and kind.__dataclass_params__.frozen:  # type: ignore[attr-defined]
        return False
    return not any(isinstance(each, _LOCKS) for each in getattr(thing, "__dict__", {}).values())


def _restore_dict(target: dict[Any, Any], saved: dict[Any, Any]) -> None:
    for key in target.keys() - saved.keys():
        del target[key]
    for key, value in saved.items():
        if key not in target or target[key] is not value:
            target[key] = value


def _refill(target: Any, saved: list[Any]) -> None:
    if len(target) != len(saved) or any(a is not b for a, b in zip(target, saved, strict=True)):
        target.clear()
        (target.update if isinstance(target, set) else target.extend)(saved)
