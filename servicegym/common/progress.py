"""Progress of long work: any code may report it, and a command shows it.

    with working("backward induction", total=horizon, unit="steps") as task:
        for step in range(horizon):
            ...
            task.done = step + 1

Reporting only sets an attribute, and prints nothing. Whoever shows progress reads the tasks that
are under way, from another thread. Compiled code keeps that thread waiting, so it should return to
Python about once a second.
"""

import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

T = TypeVar("T")


@dataclass(eq=False)
class Activity:
    """A piece of work that is under way. Set `done`, `total` and `detail` as it goes."""

    name: str
    total: float | None = None
    unit: str = ""  # what `done` and `total` count; without one, a percentage is shown
    done: float = 0
    detail: str = ""  # such as the width of a certificate
    began: float = field(default_factory=time.monotonic)

    @property
    def fraction(self) -> float | None:
        """The share that is done, if the total is known."""
        total = self.total
        return min(max(self.done / total, 0.0), 1.0) if total else None

    def __str__(self) -> str:
        total, fraction = self.total, self.fraction
        if self.unit:
            count = f"{self.done:,.0f}{f' of {total:,.0f}' if total else ''} {self.unit}"
        else:
            count = "" if fraction is None else f"{int(100 * fraction)}%"
        return ", ".join(part for part in (self.name, count, self.detail) if part)


_under_way: ContextVar[list[Activity] | None] = ContextVar("tasks", default=None)


@contextmanager
def working(name: str, total: float | None = None, unit: str = "") -> Iterator[Activity]:
    """Report a task for as long as the block runs. Tasks may nest."""
    task, tasks = Activity(name, total, unit), _under_way.get()
    if tasks is None:
        yield task
        return
    tasks.append(task)
    try:
        yield task
    finally:
        tasks.remove(task)


def counted(name: str, items: Collection[T], unit: str) -> Iterator[T]:
    """Yield the items, and report how many are done."""
    with working(name, len(items), unit) as task:
        for item in items:
            yield item
            task.done += 1


@contextmanager
def watching() -> Iterator[list[Activity]]:
    """Yield a live list of the tasks that the block has under way, the outermost first."""
    tasks: list[Activity] = []
    token = _under_way.set(tasks)
    try:
        yield tasks
    finally:
        _under_way.reset(token)
