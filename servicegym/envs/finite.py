"""The env of any finite system."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeGuard

import gymnasium as gym
import numpy as np

from servicegym.common.arrays import Array, Bools, Ints
from servicegym.common.entry_points import resolve
from servicegym.envs.base import ServiceEnv, action_sizes, check_action, raise_reset_needed
from servicegym.envs.fixed_parameters import FixedParameters
from servicegym.envs.reads import MOVED, announce
from servicegym.envs.sampler import sampler_of
from servicegym.systems.actions import Actions
from servicegym.systems.dynamics import Dynamics
from servicegym.systems.finite import FiniteSystem
from servicegym.systems.repeatability import check_start
from servicegym.systems.tables import Tables, fits, tabulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 256  # random numbers taken from the generator at a time
_NO_INDEX = -1
_MOST_LISTED = 2_000_000  # states whose masks are kept in a list, which is quicker to read


@dataclass(slots=True)
class _Position:
    """What steps change. It is kept apart, since assigning to an env's own attributes is slow."""

    index: int = _NO_INDEX  # the state's number, while the tables are stepped
    state: Ints | None = None  # the state, at any other time after reset
    draws: list[float] = field(default_factory=list)


class FiniteEnv(FixedParameters, ServiceEnv):
    """Steps a finite system from its tables, or through its own methods if it is too large.

    Args:
        render_mode: None, "ansi" or "rgb_array".
        observation: "vector" for the state's variables as float32, or "index" for the state's
            number, which suits tabular methods.
        system_class: The system, or its "module:name". Our own envs have one already.
        parameters: The system's.
    """

    system_class: type[FiniteSystem]
    system: FiniteSystem

    _finite = True
    """False for a network whose parameters leave it without tables. Ask `is_finite`."""

    picture_axes: tuple[str, str] | None = None
    """The variables over which policies are drawn, if not the two that take most values."""

    def __init__(
        self,
        render_mode: str | None = None,
        observation: str = "vector",
        system_class: type[FiniteSystem] | str | None = None,
        **parameters: Any,
    ) -> None:
        super().__init__(render_mode)
        kind = resolve(system_class or self.system_class)
        if not (isinstance(kind, type) and issubclass(kind, FiniteSystem)):
            raise ValueError(f"system_class={system_class!r}: must be a subclass of FiniteSystem")
        self._attach(kind(**parameters), observation)

    @staticmethod
    def of_tables(tables: Tables) -> "FiniteEnv":
        """An env that samples these tables, which may differ from its system's own."""
        env = FiniteEnv.__new__(FiniteEnv)
        env._attach(tables.dynamics.system)
        env._tables = tables
        return env

    def _attach(self, system: FiniteSystem, observation: str = "vector") -> None:
        """Become the env of this system."""
        if observation not in ("vector", "index"):
            raise ValueError(f"observation={observation!r}: must be 'vector' or 'index'")
        self.system = system
        self.episodic = system.episodic
        self.indexed = observation == "index"
        self._dynamics = Dynamics(system)
        self._dynamics.choices.warn_of_values()
        self._dynamics.warn_of_ignored_ends()
        check_start(self._dynamics)
        self._tables: Tables | None = None
        self._actions = self._dynamics.choices.count
        self.action_space = gym.spaces.Discrete(self._actions)
        if self.indexed:
            self.observation_space = gym.spaces.Discrete(len(self.tables.states))
        else:
            low, high = self._dynamics.low, self._dynamics.high
            # Gymnasium warns of a variable whose bounds are equal.
            bounds = np.array([low, np.maximum(high, low + 1)], dtype=np.float32)
            self.observation_space = gym.spaces.Box(*bounds)
        self._at = _Position()
        self._lookups: tuple[Any, ...] = ()

    @property
    def name(self) -> str:
        return super().name if hasattr(self, "system_class") else self._dynamics.name

    @property
    def tabular(self) -> bool:
        """Whether the system is within the limit for tables."""
        return self._tables is not None or fits(self._dynamics)

    @property
    def tables(self) -> Tables:
        if self._tables is None:
            self._tables = tabulate(self.system)
        return self._tables

    @property
    def dynamics(self) -> Dynamics:
        return self.tables.dynamics if self._dynamics.needs_clock else self._dynamics

    @property
    def state(self) -> Ints:
        """The state's variables."""
        announce(self, "state")
        if self._at.index != _NO_INDEX:
            return self.tables.states[self._at.index].copy()
        return raise_reset_needed() if self._at.state is None else self._at.state.copy()

    @property
    def index(self) -> int:
        """The state's number in the tables."""
        announce(self, "index")
        return (
            self._at.index
            if self._at.index != _NO_INDEX
            else int(self.tables.find(self.state[None])[0])
        )

    def place(self, state: Ints) -> None:
        """Put the env in this state."""
        announce(self, MOVED)
        if self.tabular:
            self.place_at(int(self.tables.find(state[None])[0]))
        else:
            self._at.state = state

    def place_at(self, index: int) -> None:
        """Put the env in the state with this number."""
        announce(self, MOVED)
        if not self._lookups:
            self._lookups = self._look_up()
        self._at.index = index
        if self.tables.terminal[index]:
            self._at.index, self._at.state = _NO_INDEX, self.tables.states[index]

    def states_of(self, observations: Array) -> Ints:
        """The states that a batch of observations shows."""
        if not self.indexed:
            if observations.shape[1:] != self._dynamics.low.shape:
                raise ValueError(f"an observation must be ({', '.join(self._dynamics.variables)})")
            return observations.astype(np.int64)
        count = len(self.tables.states)
        if observations.ndim != 1 or not ((observations >= 0) & (observations < count)).all():
            raise ValueError(f"an observation must be a state's index, from 0 to {count - 1}")
        return self.tables.states[observations.astype(np.int64)]

    def observations_of(self, states: Ints) -> Array:
        if self.indexed:
            return self.tables.find(states).astype(np.int64)
        return states.astype(np.float32)

    def masks_of(self, observations: Array) -> Bools:
        return self.joint_masks(self.states_of(observations))

    def joint_masks(self, states: Ints) -> Bools:
        """The allowed actions in these states, (n, actions), by their numbers in the tables."""
        if self._tables is not None and ((found := self._tables.index.find(states)) >= 0).all():
            return self._tables.masks[found]
        return self._dynamics.masks(states)

    def action_number(self, action: Any) -> int:
        """The number in the tables of an action of the action space."""
        if not isinstance(self.action_space, gym.spaces.MultiDiscrete):
            return check_action(action, self._actions)
        values, sizes = np.asarray(action), self.action_space.nvec
        whole = values.shape == sizes.shape and values.dtype.kind in "iub"
        if not (whole and ((values >= 0) & (values < sizes)).all()):
            raise ValueError(f"action {action!r} is outside the action space, {self.action_space}")
        return int(np.ravel_multi_index(tuple(values), tuple(sizes)))

    def action_of(self, number: int) -> Any:
        """The action of the action space that has this number in the tables."""
        if not isinstance(self.action_space, gym.spaces.MultiDiscrete):
            return int(number)
        return np.array(np.unravel_index(number, action_sizes(self.action_space) or ()))

    def encode_action(self, /, **values: Any) -> Any:
        """The action in which the action variables have these values. Arrays give an array."""
        return self._action_variables().encode(values)

    def decode_action(self, action: Any) -> Any:
        """An action's variables, as a named tuple. An array of actions gives arrays."""
        choices, numbers = self._action_variables(), np.asarray(action)
        if not numbers.ndim:
            return choices.arguments[check_action(action, self._actions)]
        for extreme in (numbers.min(), numbers.max()) if numbers.size else ():
            check_action(extreme, self._actions)
        return choices.decode(numbers)

    def state_shown_by(self, observation: Any) -> Ints:
        """The state for `reset(options={"state": observation})`, if an episode can run from it."""
        dynamics, shown = self._dynamics, np.asarray(observation)
        said = f"options['state']={observation!r}"
        if shown.dtype.kind not in "biuf" or not np.array_equal(shown, np.floor(shown * 1.0)):
            raise ValueError(f"{said}: must be an observation of this env, in whole numbers")
        try:
            with np.errstate(invalid="ignore"):
                states = self.states_of(shown[None])
            if not dynamics.inside(states)[0]:
                raise ValueError(f"must be within {self.system.variables()}")
            if self.tabular:
                self.tables.find(states)
        except ValueError as error:
            raise ValueError(f"{said}: {error}") from None
        if dynamics.terminal(states)[0]:
            raise ValueError(f"{said}: an episode cannot begin in a terminal state")
        return np.array(states[0])

    def action_masks(self) -> Bools:
        announce(self, "action_masks")
        if self._at.index != _NO_INDEX:
            return self.tables.masks[self._at.index].copy()
        return self._dynamics.masks(self.state[None])[0]

    def observe(self) -> Any:
        observation = self.observations_of(self.state[None])[0]
        return int(observation) if self.indexed else observation

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin at the start, or in the state that `options={"state": observation}` shows."""
        options = dict(options or {})
        state = self.state_shown_by(options.pop("state")) if "state" in options else None
        self._begin(seed, options)
        self._at.draws = []
        self.place(self._dynamics.starts.draw(self.np_random) if state is None else state)
        return self.observe(), {"action_mask": self.action_masks().astype(np.int8)}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        # Plain Python over memoryviews: one call into compiled code would cost more than all this.
        count = self._actions
        if type(action) is not int:
            action = int(action) if type(action) is np.int64 else check_action(action, count)
        if not 0 <= action < count:
            action = check_action(action, count)
        at = self._at
        draw = (at.draws or self._draw_more()).pop()
        index = at.index
        if index == _NO_INDEX:
            return self._step_without_tables(action, draw)
        rewards, first, cumulative, targets, observations, masks, terminal, paid = self._lookups
        move = index * count + action
        entry = first[move]
        while cumulative[entry] <= draw:
            entry += 1
        index = at.index = targets[entry]
        ended = terminal[index]
        if ended:
            self.place_at(index)
        observation = index if self.indexed else observations[index].copy()
        reward = rewards[move] if paid is None else paid[entry]
        return observation, reward, ended, False, {"action_mask": masks[index].copy()}

    def describe(self) -> str:
        return self._dynamics.words(self.state)

    def draw(self) -> "Figure":
        from servicegym.envs.drawing import draw_variables

        return draw_variables(self._dynamics, self.state)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | ({"_lookups": (), "_at": replace(self._at)} if self._finite else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if self._finite and self._at.index != _NO_INDEX:
            self._lookups = self._look_up()

    def _action_variables(self) -> Actions:
        if not self._dynamics.choices.variables:
            raise ValueError(f"{self.name} names its actions, and has no action_variables()")
        return self._dynamics.choices

    def _draw_more(self) -> list[float]:
        self._at.draws = self.np_random.random(_DRAWS)[::-1].tolist()
        return self._at.draws

    def _look_up(self) -> tuple[Any, ...]:
        tables = self.tables

        def build() -> tuple[Any, ...]:
            sampler = sampler_of(tables)
            masks: Any = sampler.masks
            if len(masks) <= _MOST_LISTED:
                kinds, kind_of = _distinct_rows(masks)
                masks = [kinds[kind] for kind in kind_of.tolist()]
            views = [array.data for array in sampler[:4]]
            paid = None if sampler.entry_rewards is None else sampler.entry_rewards.data
            return *views, sampler.observations, masks, sampler.terminal.data, paid

        return tables.derived("lookups", build)

    def _step_without_tables(
        self, action: int, draw: float
    ) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        states = self.state[None]
        if self._dynamics.terminal(states)[0]:
            raise_reset_needed()
        rewards, states = self._dynamics.advance(states, np.array([action]), np.array([draw]))
        self._at.state = states[0]
        ended = bool(self._dynamics.terminal(states)[0])
        info = {"action_mask": self.action_masks().astype(np.int8)}
        return self.observe(), float(rewards[0]), ended, False, info


def is_finite(env: object) -> TypeGuard[FiniteEnv]:
    return isinstance(env, FiniteEnv) and env._finite


def _distinct_rows(masks: Array) -> tuple[list[Array], Ints]:
    whole_rows = masks.view(f"V{masks.shape[1]}").ravel()
    _, firsts, kind_of = np.unique(whole_rows, return_index=True, return_inverse=True)
    return list(masks[firsts]), kind_of
