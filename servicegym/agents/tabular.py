"""A compiled Q-learner for finite systems, and the table that it learns. Neither needs torch."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from servicegym.agents.loops import actions_without_loops
from servicegym.agents.settings import TabularSettings, annealed
from servicegym.agents.storage import AgentRecord, Arrays, NeuralSpec
from servicegym.agents.task import Task
from servicegym.baselines.learned.table import TablePolicy, packed
from servicegym.common.arrays import Array, Floats, Ints
from servicegym.common.jit import jit
from servicegym.common.streams import new_streams, uniform
from servicegym.envs.finite import is_finite
from servicegym.envs.sampler import Sampler, draw_start, sampler_of, step
from servicegym.envs.vector import NEVER

_STAGES = 1_000  # the schedules move this many times
_MAX_STAGE_STEPS = 2_000_000
_MAX_HOLD_STEPS = 2_000

STEPS, STATE, EPISODE_STEPS, HELD_ACTION, HELD_FOR = range(5)
_SEEN, _REWARDED = 1, 2


class _LearnerState(NamedTuple):
    """All that the learner keeps, beside its values."""

    visits: Floats  # (states, actions)
    average: Floats  # (1,): the estimate of the reward per step
    place: Ints  # indexed by the constants above
    streams: Array
    seen: Array  # by entry, if episodic: 0, `_SEEN`, or `_REWARDED` if its reward was positive


class QLearner:
    """Differential Q-learning (Wan, Naik and Sutton, "Learning and Planning in Average-Reward
    Markov Decision Processes") along one path of the env, from its start and within its time limit.

    A step from s by a, to s' with reward r, has the error r − g + max Q(s') − Q(s, a). Q(s, a)
    moves by a share of that, and the average reward g by `average_rate` times as much. In an
    episodic system g stays 0, which is plain Q-learning, and the agent is then freed from loops.

    On the n-th visit to (s, a) the share is h / (h + n − 1), or `learning_rate` if that is more.
    h is `forgetting`: 1 weighs all visits alike, and more forgets the early ones, whose targets
    were wrong. Both decay, with the cube of the training left.

    With chance `exploration` it draws an action and holds it, for n steps or more with chance 1/n
    (Dabney, Ostrovski and Barreto, "Temporally-Extended ε-Greedy Exploration"). Single random
    steps never build up a long queue, and an agent that has not learnt to clear one is sooner or
    later stuck with it for ever.
    """

    network: NeuralSpec | None = None

    def __init__(self, task: Task, settings: TabularSettings, seed: int, log: Any) -> None:
        assert is_finite(task.env)
        self._tables, self._settings, self._log = task.env.tables, settings, log
        self._episodic, self._limit = task.env.episodic, task.time_limit or NEVER
        self._values = np.where(self._tables.masks, 0.0, -np.inf)
        self._values[self._tables.terminal] = 0.0
        self._state = _LearnerState(
            visits=np.zeros(self._values.shape),
            average=np.zeros(1),
            place=np.array([0, self._tables.start, 0, 0, 0]),
            streams=new_streams(np.random.default_rng(seed), 1),
            seen=np.zeros(len(self._tables.outcomes.targets) * self._episodic, np.uint8),
        )

    @property
    def steps(self) -> int:
        return int(self._state.place[STEPS])

    def learn(self, pause: Callable[[], None]) -> None:
        settings, tables = self._settings, self._tables
        stage = min(-(-settings.steps // _STAGES), _MAX_STAGE_STEPS)
        while self.steps < settings.steps:
            done, count = self.steps / settings.steps, min(stage, settings.steps - self.steps)
            decay = (1 - done) ** 3
            total_reward = _learn(
                sampler_of(tables), tables.start, self._limit, self._values, self._state, count,
                settings.learning_rate * decay,
                annealed(settings.forgetting, 1 - decay),
                annealed(settings.exploration, done),
                0.0 if self._episodic else settings.average_rate,
            )  # fmt: skip
            if self._log is not None:
                self._log.record("rollout/reward_per_step", total_reward / count)
                self._log.dump(self.steps)
            pause()

    def weights(self) -> Arrays:
        tables, seen = self._tables, self._state.seen
        arrays = {"states": packed(tables.states), "values": self._values.copy()}
        if self._episodic:
            entries = np.flatnonzero(seen)
            rows = np.searchsorted(tables.outcomes.first_entry, entries, side="right") - 1
            observed = np.flatnonzero(tables.masks)[rows], tables.outcomes.targets[entries]
            actions = actions_without_loops(self._values, *observed, seen[entries] == _REWARDED)
            arrays["actions"] = packed(actions)
        return arrays

    def state(self) -> Arrays:
        return self._state._asdict()

    def restore(self, steps: int, weights: Arrays, state: Arrays) -> None:
        """The training goes on exactly as if it had not stopped."""
        if not np.array_equal(weights["states"], self._tables.states):
            raise ValueError("the states differ")
        place, (states, actions) = state["place"], self._values.shape
        if not (0 <= place[STATE] < states and 0 <= place[HELD_ACTION] < actions):
            raise ValueError("it stopped in an unknown state")
        self._values[:] = weights["values"]
        state = {"seen": self._state.seen} | state  # which the first release did not keep
        for name, array in self.state().items():
            array[:] = state[name]


def q_learner(
    task: Task, algo: str, settings: TabularSettings, seed: int, log: Any
) -> nullcontext[QLearner]:
    return nullcontext(QLearner(task, settings, seed, log))


@jit(refcount=False)
def _learn(
    env: Sampler, start: int, limit: int, values: Floats, path: _LearnerState, count: int,
    rate: float, forgetting: float, exploration: float, average_rate: float,
) -> float:  # fmt: skip
    """Take `count` steps, learning from each. Return their total reward."""
    actions, (visits, average, place, streams, seen) = values.shape[1], path
    state, age, gain, total_reward = place[STATE], place[EPISODE_STEPS], average[0], 0.0
    held, held_for = place[HELD_ACTION], place[HELD_FOR]
    for _ in range(count):
        action = 0
        for other in range(1, actions):
            if values[state, other] > values[state, action]:
                action = other
        if held_for == 0 and uniform(streams, 0) < exploration:
            held = int(uniform(streams, 0) * actions)
            while not env.masks[state, held]:
                held = int(uniform(streams, 0) * actions)
            held_for = int(min(1 / (1 - uniform(streams, 0)), _MAX_HOLD_STEPS))
        if held_for > 0:
            held_for -= 1
            if env.masks[state, held]:
                action = held
        reward, target, entry = step(env, state * actions + action, uniform(streams, 0))
        reached = np.int64(target)
        if len(seen):
            seen[entry] = _REWARDED if reward > 0 else _SEEN
        best = values[reached, 0]
        for other in range(1, actions):
            best = max(best, values[reached, other])
        error = reward - gain + best - values[state, action]
        visits[state, action] += 1
        size = max(rate, forgetting / (forgetting + visits[state, action] - 1))
        values[state, action] += size * error
        gain += average_rate * size * error
        total_reward += reward
        state, age = reached, age + 1
        if env.terminal[state] or age >= limit:
            draw = 0.0 if env.starts is None else uniform(streams, 0)
            state, age, held_for = draw_start(start, env.starts, draw), 0, 0
    place[STEPS] += count
    place[STATE], place[EPISODE_STEPS], average[0] = state, age, gain
    place[HELD_ACTION], place[HELD_FOR] = held, held_for
    return total_reward


def q_table(record: AgentRecord, arrays: Arrays) -> TablePolicy:
    """The policy that takes the "actions", or else the best of the "values", in the "states"."""
    if arrays["values"].ndim != 2:
        raise ValueError("there must be a row of values for each state")
    actions = arrays.get("actions", arrays["values"].argmax(axis=1))
    return TablePolicy({"states": arrays["states"], "actions": actions})
