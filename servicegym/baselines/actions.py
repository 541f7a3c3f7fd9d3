"""Discrete and MultiDiscrete actions, and their numbers.

Masks and probabilities have a column for each choice of each dimension, end to end. Tables have
one for each joint action, numbered by `np.ravel_multi_index`. For Discrete the two are the same.
"""

import copy
import math
from typing import Any

import gymnasium as gym
import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.envs.base import action_sizes, check_action, first_action

Space = gym.Space[Any]


def sizes_of(space: Space) -> tuple[int, ...]:
    """The number of choices in each dimension of a space that is known to be discrete."""
    sizes = action_sizes(space)
    assert sizes is not None
    return sizes


def actions_of(numbers: Ints, space: Space) -> Ints:
    """The action with each number, as the space has it."""
    if not space.shape:
        return numbers
    return np.stack(np.unravel_index(numbers, sizes_of(space)), axis=-1)


def numbers_of(actions: Any, space: Space) -> Ints:
    """The number of each action. Raise a ValueError if one is outside the space."""
    values, sizes = np.asarray(actions), sizes_of(space)
    if values.size == len(values) * len(sizes) and values.dtype.kind in "iub":
        rows = values.reshape(len(values), len(sizes)).astype(np.int64)
        outside = ((rows < 0) | (rows >= sizes)).any(axis=1)
        if not outside.any():
            return np.asarray(np.ravel_multi_index(tuple(rows.T), sizes))
        values = values[outside]
    raise ValueError(f"action {values[0].tolist()!r} is outside the action space, {space}")


def number_of(action: Any, space: Space) -> int:
    if isinstance(space, gym.spaces.Discrete):
        return check_action(action, int(space.n))
    return int(numbers_of(np.asarray(action)[None], space)[0])


def one_hot(numbers: Ints, count: int) -> Floats:
    table = np.zeros((len(numbers), count))
    table[np.arange(len(numbers)), numbers] = 1
    return table


def by_dimension(columns: Array, space: Space) -> list[Array]:
    """Masks or probabilities, split into those of each dimension."""
    return np.split(columns, np.cumsum(sizes_of(space))[:-1], axis=-1)


def joint(probabilities: Floats, space: Space) -> Floats:
    """The probability of each joint action, where the dimensions are drawn independently."""
    table, *rest = by_dimension(probabilities, space)
    for part in rest:
        table = (table[:, :, None] * part[:, None, :]).reshape(len(table), -1)
    return table


def joint_count(space: Space) -> int:
    return math.prod(sizes_of(space))


def uniform(masks: Bools, space: Space) -> Floats:
    """Equal probabilities for the allowed choices of each dimension."""
    return np.hstack([m / m.sum(axis=1, keepdims=True) for m in by_dimension(masks, space)])


def sample(probabilities: Floats, generator: np.random.Generator) -> Array:
    """One action for each row of probabilities."""
    cumulative = probabilities.cumsum(axis=1)
    draws = generator.random((len(cumulative), 1)) * cumulative[:, -1:]
    return np.asarray((cumulative <= draws).sum(axis=1))


def sample_in(space: Space, probabilities: Floats, generator: np.random.Generator) -> Array:
    """One action of the space for each row of probabilities."""
    if not space.shape:
        return np.asarray(sample(probabilities, generator) + first_action(space))
    parts = [sample(each, generator) for each in by_dimension(probabilities, space)]
    return np.asarray(np.stack(parts, -1) + first_action(space))


def random_actions(
    space: Space, count: int, masks: Bools | None, generator: np.random.Generator
) -> Array:
    """Uniform over the allowed actions, or else as the space samples them."""
    if masks is not None:
        return sample_in(space, uniform(masks, space), generator)
    if isinstance(space, gym.spaces.Box) and space.dtype.kind == "f" and space.is_bounded():
        return generator.uniform(space.low, space.high, (count, *space.shape)).astype(space.dtype)
    space = copy.deepcopy(space)
    space.seed(int(generator.integers(2**31)))
    return np.array([space.sample() for _ in range(count)])


def is_forbidden(action: Any, mask: Any, offsets: Ints | None) -> bool:
    """`offsets` takes each dimension's action to its place in the mask, or is None if that is 0."""
    try:
        if offsets is None:
            return not mask[action if type(action) is int else int(np.asarray(action).item())]
        return not mask[offsets + np.asarray(action)].all()
    except (IndexError, TypeError, ValueError):  # the env will say what is wrong with it
        return False
