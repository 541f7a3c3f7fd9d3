"""A finite system's tables, laid out for drawing steps from them."""

from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Index, Ints
from servicegym.common.jit import jit
from servicegym.common.streams import uniform
from servicegym.systems.tables import Tables

_UNROLLED = 8  # rows up to this long are searched without branches
_WIDEST = 32  # loops over up to this many variables or actions are unrolled


class Sampler(NamedTuple):
    """Choosing action a in state s is move s * actions + a. Indices are unsigned, which spares
    compiled code the check for negative ones."""

    rewards: Floats  # (moves,): the mean
    first: Array  # (moves,) uint32: the move's first entry
    cumulative: Floats  # (entries,): an entry is drawn if it is the first above a uniform draw
    targets: Array  # (entries,) uint32
    observations: Array  # (states, variables) float32
    masks: Array  # (states, actions) int8
    terminal: Bools  # (states,)
    paid: Floats | None  # (entries,): the reward of each, if rewards depend on the outcome
    starts: Floats | None  # (2, n): cumulative chances over states, if the start is random


def sampler_of(tables: Tables) -> Sampler:
    """The one sampler that all envs of these tables share."""

    def build() -> Sampler:
        outcomes, starts, rows = tables.outcomes, tables.starts, tables.rows.ravel()
        return Sampler(
            tables.mdp.rewards[rows],
            outcomes.first_entry[rows].view(np.uint32),
            _accumulate(outcomes.first_entry, outcomes.probabilities),
            outcomes.targets.view(np.uint32),
            tables.states.astype(np.float32),
            tables.masks.view(np.int8),
            tables.terminal,
            outcomes.rewards,
            np.array([starts.chances.cumsum(), starts.states]) if starts.random else None,
        )

    return tables.derived("sampler", build)


def shape_of(tables: Tables) -> tuple[tuple[int, ...], ...]:
    """The counts of variables, actions and entries a row, each as the length of a tuple.

    A tuple's length is part of its type, so loops over these counts are unrolled. A count that is
    too large for that is given as one more than the largest.
    """
    longest = tables.derived("longest", lambda: int(np.diff(tables.outcomes.first_entry).max()))
    widths = (min(count, _WIDEST + 1) for count in (tables.states.shape[1], tables.masks.shape[1]))
    counts = *widths, min(longest, _UNROLLED + 1)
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


@jit(inline=True)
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


@jit
def reward_of(rewards: Floats, paid: Floats | None, move: Index, entry: Index) -> float:
    """The reward of a move that drew this entry."""
    if paid is None:
        return float(rewards[move])
    return float(paid[entry])


@jit
def draw_start(start: int, starts: Floats | None, draw: float) -> int:
    """The first state of an episode, for a uniform draw. It is `start` unless that is random."""
    if starts is None:
        return start
    low, high = 0, starts.shape[1] - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if starts[0, middle] <= draw else (low, middle)
    return int(starts[1, low])


@jit(refcount=False)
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
    paid: Floats | None,
    starts: Floats | None,
    variables: tuple[int, ...],
    choices: tuple[int, ...],
    entries: tuple[int, ...],
) -> bool:
    """Step every env, restarting those that finished. False, with nothing changed, if an action
    is out of range. The rows of `new_flags` are terminated, truncated and all true."""
    n_variables = len(variables) if len(variables) <= _WIDEST else observations.shape[1]
    n_actions = len(choices) if len(choices) <= _WIDEST else masks.shape[1]
    count, width = len(states), np.uint64(n_actions)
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
            state = np.uint64(draw_start(start, starts, draws[i]))
            steps[i], new_rewards[i] = 0, 0.0
        else:
            move = np.uint64(states[i]) * width + np.uint64(actions[i])
            entry = draw_entry(cumulative, first[move], draws[i], len(entries))
            state, new_rewards[i] = np.uint64(targets[entry]), reward_of(rewards, paid, move, entry)
            steps[i] += 1
        states[i] = state
    for i in range(count):
        state = states[i]
        for v in range(n_variables):
            new_observations[i, v] = observations[state, v]
        for a in range(n_actions):
            new_masks[i, a] = masks[state, a]
        new_flags[0, i] = terminal[state]
    for i in range(count):
        new_flags[1, i] = steps[i] >= limit
        new_flags[2, i] = True
        finished[i] = new_flags[0, i] | new_flags[1, i]
    return True


def play_tables(
    tables: Tables,
    policy: Floats,
    env_draws: np.random.Generator,
    policy_draws: np.random.Generator,
    steps: int,
) -> tuple[Ints, Floats]:
    """The moves and rewards of one episode of at most `steps`, under a table of probabilities.

    It is the path that the env would take with `env_draws` as its generator.
    """
    sampler, state = sampler_of(tables), int(tables.starts.draw(env_draws))
    moves, rewards, size = [], [], 256
    while steps > 0 and not tables.terminal[state]:
        size = min(2 * size, steps, 2**16)
        own, entries, state = _walk(
            sampler, policy, state, env_draws.random(size), policy_draws.random(size)
        )
        moves.append(own)
        rewards.append(sampler.rewards[own] if sampler.paid is None else sampler.paid[entries])
        steps -= size
    return np.concatenate(moves), np.concatenate(rewards)


def walk_tables(
    tables: Tables,
    policy: Floats,
    env_draws: np.random.Generator,
    policy_draws: np.random.Generator,
    steps: int,
) -> Ints:
    """The moves of `play_tables`."""
    return play_tables(tables, policy, env_draws, policy_draws, steps)[0]


@jit
def _walk(
    sampler: Sampler, policy: Floats, state: int, env_draws: Floats, policy_draws: Floats
) -> tuple[Ints, Ints, int]:
    moves, entries = np.empty(len(env_draws), np.int64), np.empty(len(env_draws), np.int64)
    for step in range(len(moves)):
        action, left = 0, policy_draws[step] - policy[state, 0]
        while left >= 0 and action < policy.shape[1] - 1:
            action += 1
            left -= policy[state, action]
        moves[step] = move = state * policy.shape[1] + action
        entry = draw_entry(sampler.cumulative, sampler.first[move], env_draws[step], _UNROLLED + 1)
        entries[step], state = entry, int(np.int64(sampler.targets[entry]))
        if sampler.terminal[state]:
            return moves[: step + 1], entries[: step + 1], state
    return moves, entries, state
