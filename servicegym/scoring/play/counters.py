"""Winding forward the counts that a wrapper or an env keeps from one episode to the next.

A curriculum or a schedule acts only after more steps than any trial can take. With its counts
wound forward, it acts at once.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from servicegym.scoring.play.stack import Stack

_FACTOR = 100_003  # a prime, so that a count is no likelier to fall on a round period


@contextmanager
def winding_forward(stack: Stack) -> Iterator[None]:
    """On exit, multiply whatever the block added to the numbers that the user's own classes hold.

    The stack must be borrowed. Reset it next, which puts right all that belongs to one episode.
    """
    before = [(owner, dict(vars(owner))) for owner in _users_own(stack)]
    yield
    for owner, earlier in before:
        for name, now in vars(owner).items():
            then = earlier.get(name, getattr(type(owner), name, None))
            if name != "_np_random_seed" and {type(then), type(now)} <= {int, float}:
                vars(owner)[name] = then + (now - then) * _FACTOR


def may_count(stack: Stack) -> bool:
    return bool(_users_own(stack))


def _users_own(stack: Stack) -> list[object]:
    return [
        each
        for each in (*stack.layers, stack.env.unwrapped)
        if not type(each).__module__.startswith(("gymnasium.", "servicegym."))
    ]
