"""A Gymnasium env with a toy-text `P`, seen as a finite env.

`P[state][action]` lists each (probability, next state, reward, terminated), as in FrozenLake.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.caching import cached_property
from servicegym.envs.adapter import Adapter
from servicegym.envs.base import raise_reset_needed
from servicegym.envs.finite import FiniteEnv
from servicegym.systems.mdp import offsets
from servicegym.systems.table_system import TableSystem, reachable_from

_TRIALS, _STEPS = 200, 6  # of the check that the env follows its P


class NotToyTextError(ValueError):
    """The env has a `P`, but that does not tell all that the env does."""


def has_toy_text(env: gym.Env[Any, Any]) -> bool:
    """Whether the env has numbered states and actions, and a `P` of lists."""
    spaces = getattr(env, "observation_space", None), getattr(env, "action_space", None)
    numbered = all(isinstance(space, gym.spaces.Discrete) and space.start == 0 for space in spaces)
    return numbered and isinstance(getattr(env, "P", None), Mapping | list | tuple)


class ToyTextEnv(Adapter, FiniteEnv):
    """An adapter whose tables come from `P`. It steps the user's env, which is its `unwrapped`.

    The tables allow every action that `P` lists. The env's own masks, such as Taxi's, are advice:
    policies are shown them, and an action outside them does what `P` says.

    Raises:
        NotToyTextError: `P` is malformed, the start is unknown, or the env does not follow them.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        twin = _twin(env)
        system, self._shown = _read(twin, _start_distribution(twin))
        self._attach(system, "index")
        self._adopt(env)
        self._check(twin)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ToyTextEnv":
        other = memo[id(self)] = object.__new__(type(self))
        vars(other).update(self.__getstate__(), _env=memo.get(id(self._env)) or _twin(self._env))
        return other

    @property
    def index(self) -> int:
        """The env's own `s`, if it keeps its state there, since it may be stepped directly."""
        index = getattr(self._env, "s", -1) if self._keeps_s else self._at.index
        return raise_reset_needed() if index is None or index < 0 else int(index)

    @property
    def state(self) -> Ints:
        return np.array([self.index])

    def place_at(self, index: int) -> None:
        self._at.index = int(self._shown[index])
        if self._keeps_s:
            self._env.s = self._at.index

    def observations_of(self, states: Ints) -> Array:
        return self._shown[states[:, 0]]

    def masks_of(self, observations: Array) -> Bools:
        return self._advice[self.states_of(observations)[:, 0]]

    def action_masks(self) -> Bools:
        return self._advice[self.index].copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self._env.reset(seed=seed, options=options)
        self._at.index = int(observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        result: tuple[Any, float, bool, bool, dict[str, Any]]
        result = self._env.step(self.action_number(action))
        self._at.index = int(result[0])
        return result

    @cached_property
    def _advice(self) -> Bools:
        masks, twin = self.tables.masks.copy(), _twin(self._env)
        twin.reset(seed=0)
        for state in np.flatnonzero(~self.tables.terminal).tolist():
            if callable(getattr(twin, "action_mask", None)):
                masks[state] = twin.action_mask(state)
            elif self._keeps_s and callable(getattr(twin, "action_masks", None)):
                twin.s = state
                masks[state] = twin.action_masks()
        return np.where(masks.any(axis=1, keepdims=True), masks, self.tables.masks)

    def _check(self, twin: Any) -> None:
        """Play a copy of the env from its starts, and from other states if it can be put there."""
        generator = np.random.default_rng(0)
        self._keeps_s = True
        for _ in range(_TRIALS // 10):
            self._play(twin, int(twin.reset()[0]), 10 * _STEPS, generator)
        states = np.flatnonzero(~self.tables.terminal & self.tables.reachable)
        for state in generator.choice(states, _TRIALS * self._keeps_s).tolist():
            twin.reset()
            twin.s = state
            self._play(twin, state, _STEPS, generator)

    def _play(self, twin: Any, state: int, steps: int, generator: np.random.Generator) -> None:
        for _ in range(steps):
            self._keeps_s &= np.array_equal(getattr(twin, "s", -1), state)
            allowed = self.tables.masks[state].nonzero()[0]
            action = int(allowed[generator.integers(len(allowed))])
            reached, reward, terminated, truncated, _ = twin.step(action)
            if truncated or not any(
                (way[1], bool(way[3])) == (reached, terminated)
                and way[0] > 0
                and abs(way[2] - reward) <= 1e-6 * abs(reward)
                for way in twin.P[state][action]
            ):
                ending = " and ended the episode" if terminated or truncated else ""
                raise NotToyTextError(
                    f"action {action} in state {state} led to {reached} with reward {reward}"
                    f"{ending}, which P does not list"
                )
            if terminated:
                return
            state = int(reached)


def _twin(env: Any) -> Any:
    """A copy that renders nothing. It shares `P`, and what cannot be copied, such as a window."""
    twin = object.__new__(type(env))
    memo = {id(env): twin, id(env.P): env.P}
    for name, value in vars(env).items():
        try:
            vars(twin)[name] = copy.deepcopy(value, memo)
        except Exception:
            vars(twin)[name] = value
    vars(twin)["render_mode"] = None
    return twin


def _start_distribution(env: Any) -> Floats:
    states = int(env.observation_space.n)
    seen = {env.reset(seed=0)[0], *(env.reset()[0] for _ in range(_TRIALS))}
    if not all(state in range(states) for state in seen):
        raise NotToyTextError("reset() gives a state outside the observation space")
    given = getattr(env, "initial_state_distrib", getattr(env, "isd", None))
    if given is None and len(seen) > 1:
        raise NotToyTextError(
            "its start is random, and it has no `initial_state_distrib` with each state's chance"
        )
    chances = np.eye(1, states, min(seen))[0] if given is None else np.asarray(given, dtype=float)
    if chances.shape != (states,) or not chances[list(seen)].all():
        raise NotToyTextError("reset() does not follow its `initial_state_distrib`")
    return chances


def _read(env: Any, start: Floats) -> tuple[TableSystem, Ints]:
    """The system, and the observation of each of its states.

    In `P` it is a transition that ends an episode, and in a system a state. So a state that is
    entered both ways gets a terminal double, which is numbered after the env's own states.
    """
    states, actions = len(start), int(env.action_space.n)
    try:
        rows = [_item(_item(env.P, state), action) for state, action in np.ndindex(states, actions)]
        ways = [way for row in rows for way in row]
        chances, reached, rewards, ending = np.array(ways, dtype=float).reshape(len(ways), 4).T
    except (TypeError, ValueError):
        raise NotToyTextError(
            "P[state][action] must list each (probability, next state, reward, terminated)"
        ) from None
    if not np.isin(reached, np.arange(states)).all():
        raise NotToyTextError("P leads to a state outside the observation space")
    counts, targets = np.array([len(row) for row in rows]), reached.astype(np.int64)
    sources = np.arange(states).repeat(actions).repeat(counts)
    ends, goes_on = (chances > 0) & (ending != 0), (chances > 0) & (ending == 0)
    running = reachable_from(start > 0, sources[goes_on], targets[goes_on])
    mask = (counts > 0).reshape(states, actions)
    terminal = np.zeros(states, dtype=bool)
    terminal[targets[ends & ~running[targets]]] = (ends & running[sources]).any()
    # A state that P leaves empty, such as a wall, stays put.
    blank = np.flatnonzero(~running & ~mask.any(axis=1))
    places = offsets(counts)[blank * actions]
    mask[blank, 0], counts[blank * actions] = True, 1
    doubled = np.unique(targets[ends & running[targets] & running[sources]])
    redirected = ends & np.isin(targets, doubled)
    targets[redirected] = states + np.searchsorted(doubled, targets[redirected])
    extra = len(doubled)
    system = TableSystem(
        first_entry=offsets(np.pad(counts, (0, extra * actions))),
        targets=np.insert(targets, places, blank),
        probabilities=np.insert(chances, places, 1),
        entry_rewards=np.insert(rewards, places, 0),
        rewards=np.zeros((states + extra, actions)),
        mask=np.pad(mask, ((0, extra), (0, 0))),
        ends=np.append(terminal, np.ones(extra, dtype=bool)),
        start_distribution=np.pad(start, (0, extra)),
    )
    return system, np.append(np.arange(states), doubled)


def _item(table: Any, key: int) -> Sequence[Any]:
    """What a dict or a list holds under this key, or nothing."""
    try:
        return table[key]
    except LookupError:
        return ()
