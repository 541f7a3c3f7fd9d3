"""A finite system's tables, laid out for drawing steps, and the step that compiled loops share."""

from typing import Any, NamedTuple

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
    entry_rewards: Floats | None  # (entries,), if rewards depend on the outcome
    starts: Floats | None  # (2, n): cumulative chances over states, if the start is random
    longest: int  # entries in a row
    last: Array | None = None  # (moves,) uint32: the move's last entry, if rows are bisected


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
            int(np.diff(outcomes.first_entry).max()),
        )

    return tables.derived("sampler", build)


def bisecting_sampler_of(tables: Tables) -> Sampler:
    """The same, but with `last` if rows are long.

    It draws the same entries. A vector env steps more quickly without bisection.
    """
    sampler = sampler_of(tables)
    if sampler.longest <= _UNROLLED:
        return sampler
    last = tables.derived("last", lambda: (tables.outcomes.first_entry[1:] - 1)[tables.rows])
    return sampler._replace(last=last.ravel().view(np.uint32))


def shape_of(tables: Tables) -> tuple[tuple[int, ...], ...]:
    """The counts of variables, actions and entries a row, each as the length of a tuple.

    A tuple's length is part of its type, so loops over these counts are unrolled. A count that is
    too large for that is given as one more than the largest.
    """
    widths = (min(count, _WIDEST + 1) for count in (tables.states.shape[1], tables.masks.shape[1]))
    counts = *widths, min(sampler_of(tables).longest, _UNROLLED + 1)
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
def step(sampler: Sampler, move: Index, draw: float) -> tuple[float, np.uint64, np.uint64]:
    """The reward, the next state and the entry that a uniform draw picks for a move.

    Call it from kernels with `refcount=False`, or counting the sampler's references dominates.
    """
    unsigned = np.uint64(move)
    entry = _draw_entry(
        sampler.cumulative, sampler.first, sampler.longest, sampler.last, unsigned, draw
    )
    reward = reward_of(sampler.rewards, sampler.entry_rewards, unsigned, entry)
    return reward, np.uint64(sampler.targets[entry]), entry


# Numba drops a branch on None only if that is an argument, so these three take single arrays.
@jit(refcount=False)
def _draw_entry(
    cumulative: Floats, first: Array, longest: int, last: Array | None,
    move: Index, draw: float,
) -> np.uint64:  # fmt: skip
    entry, one = np.uint64(first[move]), np.uint64(1)
    if last is not None:
        high = np.uint64(last[move])
        while entry < high:
            middle = (entry + high) >> one
            entry, high = (middle + one, high) if cumulative[middle] <= draw else (entry, middle)
    elif longest > _UNROLLED:
        while cumulative[entry] <= draw:
            entry += one
    else:
        for _ in range(longest - 1):
            entry += np.uint64(cumulative[entry] <= draw)
    return entry


@jit(refcount=False)
def reward_of(rewards: Floats, entry_rewards: Floats | None, move: Index, entry: Index) -> float:
    """The reward of a move that drew this entry."""
    if entry_rewards is None:
        return float(rewards[move])
    return float(entry_rewards[entry])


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
    entry_rewards: Floats | None,
    starts: Floats | None,
    variables: tuple[int, ...],
    choices: tuple[int, ...],
    entries: tuple[int, ...],
) -> bool:
    """Step every env, restarting those that finished. False, with nothing changed, if an action
    is out of range. The rows of `new_flags` are terminated, truncated and all true."""
    # Numba takes separate arrays from Python much faster than a named tuple of them.
    sampler = Sampler(
        rewards, first, cumulative, targets, observations, masks, terminal, entry_rewards, starts,
        len(entries), None,
    )  # fmt: skip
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
            new_rewards[i], state, _ = step(sampler, move, draws[i])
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
        new_moves, new_rewards = np.empty(size, np.int64), np.empty(size)
        draws = env_draws.random(size), policy_draws.random(size)
        taken, state = _follow_policy(sampler, policy, state, *draws, new_moves, new_rewards)
        moves.append(new_moves[:taken])
        rewards.append(new_rewards[:taken])
        steps -= size
    return np.concatenate(moves), np.concatenate(rewards)


@jit(refcount=False)
def _follow_policy(
    sampler: Sampler, policy: Floats, state: Any, env_draws: Floats, policy_draws: Floats,
    moves: Ints, rewards: Floats,
) -> tuple[int, int]:  # fmt: skip
    """Fill `moves` and `rewards` until the episode ends. Returns the steps taken and the state."""
    for t in range(len(moves)):
        action, left = 0, policy_draws[t] - policy[state, 0]
        while left >= 0 and action < policy.shape[1] - 1:
            action += 1
            left -= policy[state, action]
        moves[t] = move = state * policy.shape[1] + action
        rewards[t], reached, _ = step(sampler, move, env_draws[t])
        state = np.int64(reached)
        if sampler.terminal[state]:
            return t + 1, state
    return len(moves), state
