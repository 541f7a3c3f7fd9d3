"""A finite system's tables, laid out for drawing steps from them."""

from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.jit import inline, jit, lean
from servicegym.common.streams import uniform
from servicegym.systems.tables import Tables

_UNROLLED = 8  # rows up to this long are searched without branches


class Sampler(NamedTuple):
    """Choosing action a in state s is move s * actions + a. Indices are unsigned, which spares
    compiled code the check for negative ones."""

    rewards: Floats  # (moves,)
    first: Array  # (moves,) uint32: the move's first entry
    cumulative: Floats  # (entries,): an entry is drawn if it is the first above a uniform draw
    targets: Array  # (entries,) uint32
    observations: Array  # (states, variables) float32
    masks: Array  # (states, actions) int8
    terminal: Bools  # (states,)


def sampler_of(tables: Tables) -> Sampler:
    """The one sampler that all envs of these tables share."""

    def build() -> Sampler:
        mdp, rows = tables.mdp, tables.rows.ravel()
        return Sampler(
            mdp.rewards[rows],
            mdp.first_entry[rows].view(np.uint32),
            _accumulate(mdp.first_entry, mdp.probabilities),
            mdp.targets.view(np.uint32),
            tables.states.astype(np.float32),
            tables.masks.view(np.int8),
            tables.terminal,
        )

    return tables.derived("sampler", build)


def shape_of(tables: Tables) -> tuple[tuple[int, ...], ...]:
    """The counts of variables, actions and entries a row, each as the length of a tuple.

    A tuple's length is part of its type, so loops over these counts are unrolled.
    """
    longest = int(np.diff(tables.mdp.first_entry).max())
    counts = tables.states.shape[1], tables.masks.shape[1], min(longest, _UNROLLED + 1)
    return tuple((0,) * count for count in counts)


@jit
def _accumulate(first_entry: Ints, probabilities: Floats) -> Floats:
    cumulative = np.empty_like(probabilities)
    for row in range(len(first_entry) - 1):
        total = 0.0
        for entry in range(first_entry[row], first_entry[row + 1]):
            total += probabilities[entry]
            cumulative[entry] = total
        cumulative[first_entry[row + 1] - 1] = np.inf
    return cumulative


@inline
def draw_entry(cumulative: Floats, first: int, draw: float, longest: int) -> np.uint64:
    """The entry that a uniform draw picks, in a row of at most `longest` entries."""
    entry = np.uint64(first)
    if longest > _UNROLLED:
        while cumulative[entry] <= draw:
            entry += np.uint64(1)
    else:
        for _ in range(longest - 1):
            entry += np.uint64(cumulative[entry] <= draw)
    return entry


@lean
def step_all(
    actions: Ints,
    new_observations: Array,
    new_rewards: Floats,
    new_flags: Bools,
    new_masks: Array,
    states: Array,
    steps: Ints,
    finished: Bools,
    streams: Array,
    limit: int,
    start: int,
    rewards: Floats,
    first: Array,
    cumulative: Floats,
    targets: Array,
    observations: Array,
    masks: Array,
    terminal: Bools,
    variables: tuple[int, ...],
    choices: tuple[int, ...],
    entries: tuple[int, ...],
) -> bool:
    """Step every env, restarting those that finished. False, with nothing changed, if an action
    is out of range. The rows of `new_flags` are terminated, truncated and all true."""
    count, width = len(states), np.uint64(len(choices))
    largest = np.uint64(0)
    for i in range(count):
        largest = max(largest, np.uint64(actions[i]))
    if largest >= width:
        return False
    # Short loops, each with one job, let the processor overlap many envs.
    draws = new_rewards
    for i in range(count):
        draws[i] = uniform(streams, i)
    for i in range(count):
        if finished[i]:
            state, steps[i], new_rewards[i] = np.uint64(start), 0, 0.0
        else:
            move = np.uint64(states[i]) * width + np.uint64(actions[i])
            entry = draw_entry(cumulative, first[move], draws[i], len(entries))
            state, new_rewards[i] = np.uint64(targets[entry]), rewards[move]
            steps[i] += 1
        states[i] = state
    for i in range(count):
        state = states[i]
        for v in range(len(variables)):
            new_observations[i, v] = observations[state, v]
        for a in range(len(choices)):
            new_masks[i, a] = masks[state, a]
        new_flags[0, i] = terminal[state]
    for i in range(count):
        new_flags[1, i] = steps[i] >= limit
        new_flags[2, i] = True
        finished[i] = new_flags[0, i] | new_flags[1, i]
    return True


def walk_tables(
    tables: Tables,
    policy: Floats,
    env_draws: np.random.Generator,
    policy_draws: np.random.Generator,
    steps: int,
) -> Ints:
    """The moves of one episode of at most `steps`, under a table of action probabilities.

    It is the path that the env would take with `env_draws` as its generator.
    """
    sampler, state = sampler_of(tables), tables.start
    parts, size = [], 256
    while steps > 0 and not tables.terminal[state]:
        size = min(2 * size, steps, 2**16)
        moves, state = _walk(
            sampler, policy, state, env_draws.random(size), policy_draws.random(size)
        )
        parts.append(moves)
        steps -= size
    return np.concatenate(parts)


@jit
def _walk(
    sampler: Sampler, policy: Floats, state: int, env_draws: Floats, policy_draws: Floats
) -> tuple[Ints, int]:
    moves = np.empty(len(env_draws), np.int64)
    for step in range(len(moves)):
        action, left = 0, policy_draws[step] - policy[state, 0]
        while left >= 0 and action < policy.shape[1] - 1:
            action += 1
            left -= policy[state, action]
        moves[step] = move = state * policy.shape[1] + action
        entry = draw_entry(sampler.cumulative, sampler.first[move], env_draws[step], _UNROLLED + 1)
        state = int(np.int64(sampler.targets[entry]))
        if sampler.terminal[state]:
            return moves[: step + 1], state
    return moves, state
