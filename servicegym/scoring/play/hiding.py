"""Which wrappers may hide from a policy some of what the env shows to a baseline."""

import itertools

import numpy as np

from servicegym.envs.finite import is_finite
from servicegym.scoring.play import known_wrappers as known
from servicegym.scoring.play.known_wrappers import Wrapper
from servicegym.scoring.play.probing import random_moves
from servicegym.scoring.play.stack import Tap, copied, frozen
from servicegym.scoring.play.wrapped_env import WrappedEnv

_STEPS = 200


def hiding_wrappers(wrapped: WrappedEnv) -> list[Wrapper]:
    """A wrapper is cleared if it only adds to an observation, or maps the states one to one."""
    played = wrapped.played_wrappers
    return [
        layer
        for i, layer in enumerate(played)
        if not known.keeps_observations(layer) and _may_hide(wrapped, played[: i + 1])
    ]


def _may_hide(wrapped: WrappedEnv, layers: list[Wrapper]) -> bool:
    layer, env, pairs = layers[-1], wrapped.env, []
    with wrapped.linked(True, layers) as stack:
        layer.env = below = Tap(layer.env)
        layer.reset(seed=0)
        for move in itertools.islice(random_moves(stack), _STEPS):
            shown, _, terminated, truncated, _ = layer.step(move.action)
            pairs.append((below.traffic.observation, copied(shown)))
            if terminated or truncated:
                layer.reset()
        if all(_is_kept(given, shown) for given, shown in pairs):
            return False
        if not (is_finite(env) and env.tabular) or wrapped.task_changer:
            return True
        for state in np.flatnonzero(~env.tables.terminal).tolist():
            with stack.arriving(state):
                shown = layer.step(move.action)[0]
            pairs.append((below.traffic.observation, copied(shown)))
    distinct = {(repr(frozen(given)), repr(frozen(shown))) for given, shown in pairs}
    return any(len(set(side)) < len(distinct) for side in zip(*distinct, strict=True))


def _is_kept(given: object, shown: object) -> bool:
    """Whether `shown` is `given`, begins with it, or holds it under a key."""
    if isinstance(shown, dict) and frozen(shown) != frozen(given):
        return any(_is_kept(given, part) for part in shown.values())
    whole, start = frozen(shown), frozen(given)
    return whole == start or (
        isinstance(whole, bytes) and isinstance(start, bytes) and whole.startswith(start)
    )
