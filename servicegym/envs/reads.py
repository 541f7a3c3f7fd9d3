"""Our envs say when they are read or moved, so that scoring notices a policy that asks the wrong
one for its masks or its state."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

MOVED = "moved"

listener: ContextVar[Callable[[Any, str], None] | None] = ContextVar("listener", default=None)
"""Set while a user's policy is being asked. It is told the env, and the member read or `MOVED`."""


def announce(env: Any, event: str) -> None:
    if listen := listener.get():
        listen(env, event)
