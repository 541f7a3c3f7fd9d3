"""Comparing policies by simulated reward, on common random numbers and with no exact score."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from servicegym.agents.agent import Agent
from servicegym.agents.copies import Copies, seeds_from
from servicegym.agents.table_simulator import (
    AT_RANDOM,
    LONGEST_EPISODE,
    play,
    simulator_of,
)
from servicegym.agents.task import Task
from servicegym.baselines.learned.neural import ActionDecoder
from servicegym.baselines.policy import BatchPolicy
from servicegym.common.arrays import Floats
from servicegym.common.streams import new_streams
from servicegym.envs.finite import FiniteEnv
from servicegym.systems.network.rules import random_rule
from servicegym.systems.network.simulation import Runs

RUNS = 16
"""A trial gives this many independent results."""

_CHECK, _COMPILED_CHECK = 4_000, 400_000  # steps of the first trial against `random`
_GROWTH = 8
_SURE = 2.0  # standard errors


class Trial(NamedTuple):
    rewards: Floats  # (RUNS,): for an episode, or for a step of a continuing task
    steps: int


def try_policy(task: Task, policy: BatchPolicy | None, steps: int, seed: int) -> Trial:
    """Simulate a policy, or with None a random one, for about `steps` but whole episodes.

    Trials with the same seed meet the same random numbers, run by run.
    """
    generator = np.random.default_rng([seed, 0, 0, 0, 1])
    simulate = {"tables": _in_tables, "network": _in_network}.get(task.simulator, _by_steps)
    return simulate(task, policy, max(steps // RUNS, 1), generator)


def is_ahead(rewards: Floats, others: Floats, errors: float = 1.0) -> bool:
    """Whether one trial's rewards are above another's by more than so many standard errors."""
    differences = rewards - others
    return bool(differences.mean() > errors * differences.std(ddof=1) / np.sqrt(len(differences)))


def warn_unless_better_than_random(task: Task, agent: Agent) -> None:
    """The trials grow until they settle it, or take a fifth of the steps of the training."""
    steps = _COMPILED_CHECK if task.simulator in ("tables", "network") else _CHECK
    while True:
        own, random = (try_policy(task, each, steps, agent.seed + 1) for each in (agent, None))
        if is_ahead(own.rewards, random.rewards, _SURE):
            return
        steps = _GROWTH * max(own.steps, random.steps)
        if is_ahead(random.rewards, own.rewards, _SURE) or 10 * steps > agent.steps:
            break
    unit = "an episode" if task.env.episodic else "a step"
    warnings.warn(
        f"the agent is no better than `random` on {task.env.name}: in simulation it earned "
        f"{own.rewards.mean():.4g} {unit}, against {random.rewards.mean():.4g}. Train for more "
        "steps, try another algo, or check that the actions affect the rewards",
        stacklevel=3,
    )


def _in_network(
    task: Task, policy: BatchPolicy | None, steps: int, generator: np.random.Generator
) -> Trial:
    env: Any = task.as_learnt().env
    runs = Runs(env.layout, seeds_from(generator, RUNS))
    bound = policy and policy.bound_to(env, False)
    if bound is None:
        tally = runs.follow(random_rule(env.layout), steps)
    elif rule := getattr(bound, "network_rule", None):
        tally = runs.follow(rule, steps)
    else:
        tally = runs.ask(lambda jobs: bound.act(jobs, env.masks_of(jobs), generator), steps)
    return Trial(-(tally.jobs @ env.network.costs) * env.step_length, steps * RUNS)


def _in_tables(
    task: Task, policy: BatchPolicy | None, steps: int, generator: np.random.Generator
) -> Trial:
    assert isinstance(task.env, FiniteEnv)
    tables, simulator = task.env.tables, simulator_of(task.env.tables)
    choices = np.full(len(tables.states), AT_RANDOM)
    if policy is not None:
        actions = policy.act(
            tables.states.astype(np.float32), tables.masks, np.random.default_rng(0)
        )
        # A forbidden action is replaced, as the env would replace it.
        choices[:] = tables.rows[np.arange(len(actions)), actions] - tables.mdp.first_row[:-1]
    if task.env.episodic:
        rewards, taken, count = [], 0, RUNS
        while taken < steps * RUNS:
            states = tables.starts.pick(generator.random(count)).astype(np.uint64)
            streams, limit = new_streams(generator, count), task.time_limit or LONGEST_EPISODE
            totals = play(simulator, choices, states, streams, limit)
            rewards.append(totals[0].reshape(-1, RUNS))
            taken += max(int(totals[1].sum()), count)
            count = min(count + RUNS, 2**12)
        return Trial(np.concatenate(rewards).mean(axis=0), taken)
    # A quarter of the runs begin anywhere, to find a trap that the start would take ages to reach.
    states = tables.starts.pick(generator.random(RUNS)).astype(np.uint64)
    states[::4] = generator.integers(len(choices), size=RUNS // 4)
    streams, warm_up = new_streams(generator, RUNS), steps // 4
    play(simulator, choices, states, streams, warm_up)
    totals = play(simulator, choices, states, streams, steps - warm_up)
    return Trial(totals[0] / (steps - warm_up), steps * RUNS)


def _by_steps(
    task: Task, policy: BatchPolicy | None, steps: int, generator: np.random.Generator
) -> Trial:
    copies, episodic, own = Copies(task, RUNS), task.env.episodic, np.random.default_rng(0)
    space, rewards, taken, episodes = ActionDecoder.of(copies.action_space), np.zeros(RUNS), 0, 0
    while taken < steps * RUNS:
        copies.reset(seeds_from(generator, RUNS))
        running, episodes = np.ones(RUNS, dtype=bool), episodes + 1
        for _ in range(LONGEST_EPISODE if episodic else steps - taken // RUNS):
            if policy is None:
                actions = space.greedy(own.uniform(-1, 1, (RUNS, space.outputs)), copies.masks())
            else:
                actions = policy.act(copies.observations, copies.masks(), own)
            step = copies.step(actions, running)
            rewards[running] += step.rewards[running]
            taken += int(running.sum())
            running &= ~step.ended
            if not running.any():
                break
    return Trial(rewards / (episodes if episodic else taken / RUNS), taken)
