"""Finding out what a wrapper or a subclass does to the task, by playing with it and without it.

Both plays have the same seed and actions. Where there are tables, every action is also tried in
every state, and the trial is repeated with its counts wound forward. No trial can rule out all code
that acts late or rarely, so a `step` that takes decisions leaves a doubt, and each of its steps is
then checked as the policy is simulated.
"""

import copy
import dis
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from types import CodeType
from typing import Any

import gymnasium as gym
import numpy as np

from servicegym.baselines.actions import actions_of, random_actions
from servicegym.envs.base import ServiceEnv
from servicegym.envs.finite import is_finite
from servicegym.scoring.play.counters import winding_forward
from servicegym.scoring.play.known_wrappers import Wrapper
from servicegym.scoring.play.stack import Stack, Tap, frozen

Linker = Callable[[], AbstractContextManager[Stack]]
"""Links the user's objects afresh, and restores them afterwards."""

MAX_PAIRS = 1_000_000
"""The most pairs of a state and an action that are tried."""

_STEPS, _STEPS_TO_AN_END, _RESETS = 200, 5_000, 20
_DECIDING_OPERATIONS = ("JUMP_IF", "FOR_ITER", "COMPARE_OP", "CONTAINS_OP")
_DECIDING_NAMES = {"max", "min", "maximum", "minimum", "clip", "where", "random", "np_random"}
_LIBRARIES = ("gymnasium", "numpy", "servicegym", "torch")
_PARTS = ("the rewards", "when episodes end", "the dynamics")

Move = tuple[int | None, Any]  # the state to start from, if not the present one, and the action


@dataclass(frozen=True)
class Effect:
    """What a wrapper or a subclass does to the task.

    Attributes:
        changes: What it was seen to change, other than by recoding actions.
        recodes: Whether it translates actions, so that a baseline's must go around it.
        sure: Whether nothing can have been missed.
    """

    changes: str | None = None
    recodes: bool = False
    sure: bool = True


def probe_wrapper(link: Linker, layer: Wrapper) -> Effect:
    """`link` gives the stack whose outermost wrapper is `layer`."""
    other_space = layer.action_space != layer.env.action_space

    def play(link: Linker, moves: Sequence[Move] | None) -> tuple[list[Move], list[Move], Any]:
        with link() as stack:
            layer.env, passed = Tap(layer.env), []
            layer.env.traffic.before_step = lambda action: passed.append(copy.copy(action))
            given, trace = _trace(stack, layer.reset, layer.step, moves)
        return given, list(zip((s for s, _ in given), passed, strict=False)), [*trace, len(passed)]

    def compare(link: Linker, moves: Sequence[Move] | None) -> Effect:
        given, passed, trace = play(link, moves)
        if trace.pop() != len(given):
            return Effect("the dynamics", other_space)
        with link() as stack:
            changes = _difference(trace, _trace(stack, layer.env.reset, layer.env.step, passed)[1])
        if not other_space and _actions(given) == _actions(passed):
            return Effect(changes)
        if other_space or _actions(play(link, given[::-1])[1]) == _actions(passed[::-1]):
            return Effect(changes, recodes=True)
        return Effect(changes or "the actions")

    try:
        return _thoroughly(link, compare, layer)
    except Exception as error:
        recodes = other_space or isinstance(layer, gym.ActionWrapper)
        return Effect(f"something (a trial of it raised {error!r})", recodes)


def probe_subclass(link: Linker, env: ServiceEnv, parent: type[gym.Env[Any, Any]]) -> Effect:
    """Compare an env's own `step` and `reset` with those of the class that was solved."""
    inner = env.unwrapped

    def compare(link: Linker, moves: Sequence[Move] | None) -> Effect:
        with link() as stack:
            given, trace = _trace(stack, inner.reset, inner.step, moves, direct=True)
        with link() as stack:
            methods = partial(parent.reset, inner), partial(parent.step, inner)
            return Effect(_difference(trace, _trace(stack, *methods, given, direct=True)[1]))

    try:
        return _thoroughly(link, compare, inner)
    except Exception as error:
        return Effect(f"something (a trial of it raised {error!r})")


def heeds_the_time_limit(link: Linker, limits: Sequence[Any]) -> bool:
    """Whether the stack shows or pays otherwise when these TimeLimits are about to run out."""

    def play(late: bool, moves: Sequence[Move] | None) -> tuple[list[Move], list[Any]]:
        with link() as stack:

            def reset(**arguments: Any) -> Any:
                result = stack.outer.reset(**arguments)
                for limit in limits:
                    steps = limit._max_episode_steps
                    limit._elapsed_steps = max(steps - 50, (steps + 1) // 2) * late
                return result

            def step(action: Any) -> Any:
                shown, reward, *_, info = stack.outer.step(action)
                return (shown, stack.mask(info)), reward, False, False, {}

            return _trace(stack, reset, step, moves, direct=True)

    try:
        moves, trace = play(False, None)
        return trace != play(True, moves)[1]
    except Exception:
        return True


def _thoroughly(
    link: Linker, compare: Callable[[Linker, Sequence[Move] | None], Effect], owner: object
) -> Effect:
    effect = compare(link, None)
    if effect == Effect():
        with suppress(Exception):  # a count may be an index, which cannot be wound forward
            effect = compare(partial(_much_later, link), None)
    if effect != Effect():
        return effect
    with link() as stack:
        env = stack.env
    sure = not _decides(owner)
    if is_finite(env) and env.tabular:
        tables = env.tables
        states, numbers = np.nonzero(~tables.terminal[:, None] & np.ones_like(tables.masks))
        if len(states) > MAX_PAIRS:
            some = np.random.default_rng(0).integers(len(states), size=MAX_PAIRS // 50)
            states, numbers, sure = states[some], numbers[some], False
        actions = actions_of(numbers, env.action_space)
        effect = compare(link, list(zip(states.tolist(), actions, strict=True)))
    return Effect(sure=sure) if effect == Effect() else effect


@contextmanager
def _much_later(link: Linker) -> Iterator[Stack]:
    with link() as stack:
        with winding_forward(stack):
            _trace(stack, stack.outer.reset, stack.outer.step, None, direct=True)
        yield stack


def _trace(
    stack: Stack,
    reset: Callable[..., Any],
    step: Callable[[Any], Any],
    moves: Sequence[Move] | None,
    direct: bool = False,
) -> tuple[list[Move], list[Any]]:
    """Play these moves, or random ones. Return them, and an entry of `_PARTS` for each result.

    The observations compared are the innermost env's, or if `direct` those that `step` returns.
    """
    env, made, trace = stack.env, [], []

    def note(shown: Any, reward: Any = 0.0, ended: Any = None) -> None:
        trace.append((float(reward), ended, frozen(shown if direct else stack.traffic.observation)))

    def random_moves() -> Iterator[Move]:
        generator, space = np.random.default_rng(0), stack.outer.action_space
        for count in range(_STEPS_TO_AN_END):
            if count >= _STEPS and (endings or not env.episodic):
                return
            mask = stack.mask()
            yield None, random_actions(space, 1, None if mask is None else mask[None], generator)[0]

    endings = 0
    for seed in [*range(_RESETS), None, 0]:
        note(reset(seed=seed)[0])
    for state, action in random_moves() if moves is None else moves:
        if state is not None:
            env.place_at(state)
        made.append((state, action))
        shown, reward, terminated, truncated, _ = step(copy.copy(action))
        note(shown, reward, (bool(terminated), bool(truncated)))
        if terminated or truncated:
            endings += 1
            note(reset()[0])
    return made, trace


def _difference(first: list[Any], second: list[Any]) -> str | None:
    for ours, theirs in zip(first, second, strict=False):
        if ours != theirs:
            return next(part for part, a, b in zip(_PARTS, ours, theirs, strict=True) if a != b)
    return None


def _actions(moves: Sequence[Move]) -> list[Any]:
    return [frozen(action) for _, action in moves]


def _decides(owner: object) -> bool:
    """Whether `owner.step`, or a function of the user's that it names, branches or compares."""
    waiting = [vars(owner).get("step"), *(vars(kind).get("step") for kind in type(owner).__mro__)]
    own = type(owner).step if isinstance(owner, gym.Wrapper) else None  # even if a library's
    waiting += [getattr(owner, "action", None)] * isinstance(owner, gym.ActionWrapper)
    seen: set[CodeType] = set()
    while waiting:
        function = waiting.pop()
        function = getattr(function, "__func__", function)
        if not inspect.isfunction(function) or function.__code__ in seen:
            continue
        library = (function.__module__ or "").partition(".")[0] in _LIBRARIES
        if library and function is not own and function.__name__ != "action":
            continue
        seen.add(code := function.__code__)
        operations = " ".join(each.opname for each in dis.get_instructions(code))
        if _DECIDING_NAMES & set(code.co_names) or any(
            each in operations for each in _DECIDING_OPERATIONS
        ):
            return True
        waiting += inspect.getclosurevars(function).nonlocals.values()
        for name in set(code.co_names) - {"observation"}:
            waiting += [inspect.getattr_static(owner, name, None), function.__globals__.get(name)]
    return False
