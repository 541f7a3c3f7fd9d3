"""Rollouts: running a policy through `reset` and `step`."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from servicegym.baselines.actions import is_forbidden
from servicegym.baselines.batched import stacked
from servicegym.baselines.policy import Actor, BatchPolicy, RecurrentPolicy, has_memory
from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.progress import Activity, working
from servicegym.envs.base import ServiceEnv, action_sizes, first_action
from servicegym.envs.finite import is_finite
from servicegym.scoring.notes import note, warn
from servicegym.scoring.play import known_wrappers as known
from servicegym.scoring.play.fast_path import fast_path, reason_against_copies
from servicegym.scoring.play.guard import AssumptionError
from servicegym.scoring.play.policies import PreparedPolicy
from servicegym.scoring.play.stack import Stack, Traffic, flat_mask, frozen
from servicegym.scoring.play.watch import PolicyWatch
from servicegym.scoring.play.wrapped_env import WrappedEnv
from servicegym.scoring.results import Feasibility, Solution

_EPISODES_PER_BATCH = 100  # episodes that a batch policy plays in step
_REPORT_EVERY = 500  # steps

_Begin = Callable[[Stack, int], "_Rollout"]  # starts an episode with this seed


def episode_seeds(seed: int, count: int) -> list[int]:
    """The seed for `env.reset` in each episode. A larger count extends the same list."""
    seeds: list[int] = np.random.SeedSequence(seed).generate_state(count).tolist()
    return seeds


def policy_generator(seeds: Sequence[int]) -> np.random.Generator:
    """A random generator for a policy's own draws, independent of the env's."""
    return np.random.default_rng([*seeds, 1])


@dataclass
class Episode:
    """The result of a rollout: the innermost env, and the reward of each step."""

    env: ServiceEnv
    rewards: list[float] = field(default_factory=list)
    log: list[tuple[Any, Any]] = field(default_factory=list)  # the env's (observation, action)
    steps: int = 0  # how many the env took, which a wrapper can make more or fewer than the rewards
    finished: bool = False  # whether the env itself ended it
    replaced: int = 0  # how many of the env's actions were forbidden


@dataclass
class Simulation:
    """Episodes of one policy in a user's env, and what they showed of its wrappers.

    Attributes:
        wrapped: The env as the policy plays it.
        cut: Whether a continuing task is reset at its time limit.
        log: Whether episodes keep their steps.
        begin: Called on the unwrapped env after the reset that starts each episode.
        after_step: Called after each step of any episode.
        task_changer: A wrapper that was first seen here to change the task, as a clause.
        feasibility: Whether it met the env's limits, if that has any.
        solution: What the gap was measured from.
        in_turn: Why a batch policy has to play one episode at a time, as a clause.
        values: Each episode's value, if the score is their mean.
    """

    wrapped: WrappedEnv
    cut: bool = False
    log: bool = False
    begin: Callable[[Any], None] | None = None
    after_step: Callable[[], None] | None = None
    task_changer: str | None = None
    feasibility: Feasibility | None = None
    solution: Solution | None = None
    in_turn: str | None = None
    values: Floats | None = None

    def episodes(
        self, prepared: PreparedPolicy, seeds: Sequence[int], steps: int, timed: bool = False
    ) -> Iterator[Episode]:
        """An episode for each seed, cut at `steps`.

        A step is one action of the policy's. If `timed` it is one step of the env's own, and so
        of model time, however many of those a wrapper takes for an action.
        The env must be borrowed. Use each episode before asking for the next.
        """
        self.cut = self.cut or self.wrapped.counts_time
        if self.cut:
            note(
                f"the env is reset every {self.wrapped.time_limit:,} steps, as in a plain loop, "
                "since a wrapper or the policy may count them"
            )
        begin = partial(_Rollout, self, prepared.raw, steps, timed)
        batched = isinstance(prepared.policy, BatchPolicy | RecurrentPolicy)
        if batched and not self.in_turn:
            self.in_turn = reason_against_copies(self.wrapped, prepared, self.cut, steps)

        def played() -> Iterator[Episode]:
            with working("simulating", len(seeds), "episodes") as task:
                for episode in (
                    self._in_batches(prepared, seeds, begin, task)
                    if batched
                    else self._in_turn(prepared, seeds, begin, task)
                ):
                    yield episode
                    task.done += 1

        return played()

    def _in_turn(
        self, prepared: PreparedPolicy, seeds: Sequence[int], begin: _Begin, task: Activity
    ) -> Iterator[Episode]:
        stack, policy = self.wrapped.link(self.cut), prepared.policy
        ask, remembers = prepared.asker(stack), has_memory(policy)
        for seed in seeds:
            rollout = begin(stack, seed)
            while not rollout.over:
                if remembers and rollout.starting:
                    policy.reset()
                rollout.step(ask(rollout.observation, rollout.info))
                _report(task, rollout)
            yield rollout.episode

    def _in_batches(
        self,
        prepared: PreparedPolicy,
        seeds: Sequence[int],
        begin: _Begin,
        task: Activity,
    ) -> Iterator[Episode]:
        wrapped, first = self.wrapped, 0
        real = wrapped.link(self.cut)
        while not self.in_turn and (together := seeds[first : first + _EPISODES_PER_BATCH]):
            try:
                with fast_path(wrapped, prepared) as watch:
                    rollouts = [begin(wrapped.copy_of(real), seed) for seed in together]
                    self._play_together(prepared, rollouts, together, watch, task)
            except AssumptionError as reason:
                self.in_turn = str(reason)
            else:
                first += len(together)
                yield from (rollout.episode for rollout in rollouts)
        if self.in_turn:
            warn(f"episodes are played one at a time, which is slow, since {self.in_turn}")
        watch = PolicyWatch(wrapped.env) if prepared.roots else None
        for seed in seeds[first:]:
            rollout = begin(real, seed)
            self._play_together(prepared, [rollout], [seed], watch, task)
            yield rollout.episode

    def _play_together(
        self,
        prepared: PreparedPolicy,
        rollouts: list["_Rollout"],
        seeds: Sequence[int],
        watch: PolicyWatch | None,
        task: Activity,
    ) -> None:
        env, act = self.wrapped.env, _actor(prepared.policy, seeds)
        from_observations = (prepared.raw and is_finite(env)) or (
            (prepared.raw or not self.wrapped.shaping_wrappers) and env.masks_follow_observations
        )
        while rows := [i for i, rollout in enumerate(rollouts) if not rollout.over]:
            running = [rollouts[i] for i in rows]
            observations = stacked([rollout.observation for rollout in running])
            if from_observations:
                masks = env.masks_of(observations)
            else:
                each = [prepared.mask(rollout.stack, rollout.info) for rollout in running]
                masks = None if each[0] is None else np.array(each)
            starts = np.array([rollout.starting for rollout in running])
            asked = observations, masks, np.array(rows), starts
            actions = watch.call(act, *asked) if watch else act(*asked)
            for rollout, action in zip(running, actions, strict=True):
                rollout.step(action)
            _report(task, running[0])


def _report(task: Activity, rollout: "_Rollout") -> None:
    if not len(rollout.episode.rewards) % _REPORT_EVERY:
        task.detail = f"at step {len(rollout.episode.rewards):,}"


class _Rollout:
    """One episode in progress."""

    def __init__(
        self, simulation: Simulation, raw: bool, steps: int, timed: bool, stack: Stack, seed: int
    ) -> None:
        wrapped, env = simulation.wrapped, stack.env
        self.stack, self.episode = stack, Episode(env)
        self._simulation, self._raw, self._steps, self._timed = simulation, raw, steps, timed
        self._traffic: Traffic = stack.traffic
        if wrapped.parent and is_finite(env) and env.unwrapped is env:
            self._traffic.observe = partial(wrapped.parent.observe, env)  # type: ignore[attr-defined]
        sizes = action_sizes(env.action_space)
        self._offsets: Ints | None = None
        if sizes and (env.action_space.shape or first_action(env.action_space)):
            self._offsets = np.cumsum([0, *sizes[:-1]]) - first_action(env.action_space)
        advisory = is_finite(env) and env.unwrapped is not env  # as Taxi's masks are
        self._replaces = sizes is not None and not advisory
        self._checked = (
            bool(wrapped.probed or wrapped.inherits_reference) and not wrapped.task_changer
        )
        self._bare_class = (wrapped.inherits_reference and wrapped.parent) or type(env.unwrapped)
        self._actions_transformed = any(
            known.is_one_of(layer, known.ACTION_TRANSFORMS) for layer in wrapped.wrappers
        )
        _ = self._twin  # which is copied before the wrappers can touch the env
        self._reset(seed=seed)
        self.over, self.starting = False, True
        if simulation.begin:
            simulation.begin(env.unwrapped)

    @property
    def observation(self) -> Any:
        return self._traffic.observation if self._raw else self._shown

    def step(self, action: Any) -> None:
        episode, traffic = self.episode, self._traffic
        rewards, before = episode.rewards, episode.steps
        result = self.stack.outer.step(action)
        self._shown, reward, terminated, truncated, self.info = result
        taken = episode.steps - before
        if not taken:
            self._handle_skipped_step()
        elif self._checked:
            self._check(action, taken, result[1:4])
        if self._timed and taken > 1:
            rewards += [0.0] * (taken - 1)
        rewards.append(float(reward))
        ended = terminated or truncated
        episode.finished = traffic.outcome[1] or traffic.outcome[2]
        self.over = (ended and episode.env.episodic) or len(rewards) >= self._steps
        self.starting = bool(ended) and not self.over  # a continuing task was cut
        if self.starting:
            self._reset()
        if self._simulation.after_step:
            self._simulation.after_step()

    def _reset(self, **seed: Any) -> None:
        self._traffic.before_step = None  # steps that a wrapper takes here earn nothing
        self._shown, self.info = self.stack.outer.reset(**seed)
        self._traffic.before_step = self._log
        if self._twin is not None:
            self._compare(self._bare_class.reset(self._twin, **seed)[0])

    @property
    def _twin(self) -> Any:
        """The bare env that plays along, for as long as nothing has differed from it."""
        checking = self._checked and not self._simulation.task_changer
        return self.stack.bare_twin if checking else None

    def _compare(self, bare_observation: Any) -> None:
        shown_alike = self._simulation.wrapped.parent is None  # a subclass may show what it likes
        if shown_alike and frozen(bare_observation) != frozen(self._traffic.observation):
            self._record_change("the dynamics")

    def _log(self, action: Any) -> None:
        episode, traffic = self.episode, self._traffic
        episode.steps += 1
        if self._simulation.log:
            episode.log.append((traffic.observation, copy.copy(action)))
        if self._replaces:
            mask = episode.env.action_masks() if traffic.mask is None else traffic.mask
            mask = flat_mask(mask) if type(mask) is tuple else mask
            episode.replaced += is_forbidden(action, mask, self._offsets)

    def _handle_skipped_step(self) -> None:
        """A wrapper answered a step by itself."""
        if self._raw and not self.episode.steps:
            raise ValueError(
                "a wrapper takes its steps without the env that it was given, so a baseline or a "
                "table cannot see the state; pass a function of the observation"
            )
        self._record_change("the dynamics")

    def _check(self, action: Any, steps: int, outcome: tuple[Any, bool, bool]) -> None:
        reward, terminated, truncated = self._traffic.outcome
        if steps != 1:
            self._record_change("the dynamics")
        elif float(outcome[0]) != float(reward):
            self._record_change("the rewards")
        elif outcome[1] != terminated or (outcome[2] != truncated and not self.stack.out_of_time):
            self._record_change("when episodes end")
        elif not self._actions_transformed and frozen(action) != frozen(self._traffic.action):
            self._record_change("the actions")
        elif self._twin is not None:
            observation, *bare, _ = self._bare_class.step(self._twin, self._traffic.action)
            self._compare(observation)
            if bare != [reward, terminated, truncated]:
                self._record_change("the rewards" if bare[0] != reward else "when episodes end")

    def _record_change(self, changes: str) -> None:
        simulation, wrapped = self._simulation, self._simulation.wrapped
        owners = [*map(known.named, wrapped.probed)]
        owners += [type(wrapped.env.unwrapped).__name__] if wrapped.parent else []
        found = f"{' or '.join(owners) or 'a wrapper'} changes {changes}"
        simulation.task_changer = simulation.task_changer or found


def _actor(policy: BatchPolicy | RecurrentPolicy, seeds: Sequence[int]) -> Actor:
    generator = policy_generator(seeds)
    if isinstance(policy, RecurrentPolicy):
        return policy.begin(len(seeds), generator)

    def act(observations: Array, masks: Bools | None, rows: Ints, starts: Bools) -> Array:
        return policy.act(observations, masks, generator)

    return act
