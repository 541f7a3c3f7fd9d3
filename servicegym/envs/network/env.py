"""The env of any queueing network, which is also a finite env if the network has tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.jit import jit
from servicegym.common.streams import new_streams
from servicegym.common.text import printable
from servicegym.envs.base import ServiceEnv, raise_reset_needed
from servicegym.envs.finite import FiniteEnv
from servicegym.systems.network import events
from servicegym.systems.network.layout import Layout, Records, State, layout_of, new_state
from servicegym.systems.network.simulation import Tally
from servicegym.systems.network.system import NetworkSystem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INT64 = np.dtype(np.int64)


class Choices(gym.spaces.MultiDiscrete):
    """A MultiDiscrete space whose `sample` also takes the dimensions' masks end to end."""

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        if isinstance(mask, np.ndarray):
            mask = tuple(np.split(mask.astype(np.int8), np.cumsum(self.nvec[:-1])))
        return super().sample(mask, probability)


class NetworkEnv(ServiceEnv):
    """Steps a network in compiled code. A subclass names its `family` of networks.

    Attributes:
        network: The description.
        layout: The same for compiled code.
    """

    episodic = False
    system: NetworkSystem
    family: type[NetworkSystem]
    indexed = False

    def __init__(
        self, render_mode: str | None = None, observation: str = "vector", **parameters: Any
    ) -> None:
        ServiceEnv.__init__(self, render_mode)
        system = self.family.build(**parameters)
        if system.finite:
            # The parameters decide whether there are tables, and the tools ask by the class.
            if not isinstance(self, FiniteEnv):
                self.__class__ = _with_tables(type(self))
            assert isinstance(self, FiniteEnv)
            self._attach(system, observation)
        elif observation != "vector":
            raise ValueError(
                f"observation={observation!r}: must be 'vector'; 'index' is for a network with "
                "exponential times and caps small enough for tables"
            )
        else:
            self.system = system
        self.network = system.description
        self.layout = layout_of(self.network)
        self.step_length = 1 / self.layout.clock_rate
        self.action_space = Choices(self.network.choices)
        if not self.indexed:
            self.observation_space = gym.spaces.Box(0, self.layout.classes["cap"].astype("f4"))
        self._live, self._stream = new_state(self.layout), np.zeros(1, np.uint64)
        self._classes, self._width = len(self.network.classes), sum(self.network.choices)
        self._shape = self.action_space.shape
        self._running = False
        self.tallies: list[Tally] = []
        self._marks: list[int] = []

    @property
    def action_meaning(self) -> object:
        served = np.split(self.layout.skills["job_class"], self.layout.servers["first_skill"][1:])
        return f"classes {[own.tolist() for own in served]}, idling {self.network.idling}"

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        options = dict(options or {})
        start = options.pop("state", None)
        jobs = None if start is None else self.state_shown_by(start)
        self._begin(seed, options)
        self._stream[:] = new_streams(self.np_random, 1)
        events.restart(self.layout, self._live, self._stream, 0)
        self._running, self._marks, self.tallies = True, [], []
        if jobs is not None:
            self.place(jobs)
        return self.observe(), {"action_mask": self.action_masks().astype(np.int8)}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise_reset_needed()
        # The kernel checks the range itself, which is quicker than NumPy can.
        if not (
            type(action) is np.ndarray and action.dtype is _INT64 and action.shape == self._shape
        ):
            action = self.checked_action(action)
        observation, mask = np.empty(self._classes, np.float32), np.empty(self._width, np.int8)
        reward, ticks = _step(*self.layout, *self._live, self._stream, action, observation, mask)
        if not ticks:
            self.checked_action(action)
        if self._marks and ticks == self._marks[-1]:
            self._marks.pop()
            self.tallies.append(Tally.of(self._live))
        if self.indexed:
            observation = self.observe()
        return observation, reward, False, False, {"action_mask": mask}

    def checked_action(self, action: Any, *batch: int) -> Ints:
        """An action, or a batch of them, as int64; or a ValueError if it is outside the space."""
        values, counts = np.asarray(action), self.network.choices
        shaped = values.shape == (*batch, len(counts)) and values.dtype.kind in "iub"
        if not (shaped and ((values >= 0) & (values < counts)).all()):
            raise ValueError(
                f"action {action!r} is outside the action space: must be an integer for each "
                f"server, from 0 to {[count - 1 for count in counts]}"
            )
        return np.ascontiguousarray(values, dtype=np.int64)

    def keep_tallies(self, ticks: Sequence[int]) -> None:
        """Add a `Tally` to `tallies` after each of these steps of the episode."""
        self._marks = sorted(ticks, reverse=True)

    @property
    def state(self) -> Ints:
        """The jobs of each class."""
        return self._live.queues["jobs"].copy() if self._running else raise_reset_needed()

    def place(self, state: Ints) -> None:
        """Put these jobs in each class."""
        events.fill(self._live, np.ascontiguousarray(state, dtype=np.int64))
        self._running = True

    def observe(self) -> Any:
        observation = self.observations_of(self.state[None])[0]
        return int(observation) if self.indexed else observation

    def observations_of(self, states: Ints) -> Array:
        return states.astype(np.float32)

    def states_of(self, observations: Array) -> Ints:
        """The jobs of each class that a batch of observations shows."""
        if observations.shape[1:] != (self._classes,):
            names = ", ".join(self.network.classes)
            raise ValueError(f"an observation must be the jobs of each class: ({names})")
        return observations.astype(np.int64, order="C")

    def masks_of(self, observations: Array) -> Bools:
        return events.masks_of(self.layout, self.states_of(np.asarray(observations)))

    def action_masks(self) -> Bools:
        return events.masks_of(self.layout, self.state[None])[0]

    def describe(self) -> str:
        jobs = dict(zip(self.network.classes, self.state.tolist(), strict=True))
        lines = [
            f"{name}: " + ", ".join(f"{jobs[k]} in {k}" for k in server.rates)
            for name, server in self.network.servers.items()
        ]
        return printable("\n".join(lines))

    def draw(self) -> "Figure":
        from servicegym.envs.network.chart import draw_network

        return draw_network(self.network, self.layout, self._live)

    def state_shown_by(self, observation: Any) -> Ints:
        """The state for `reset(options={"state": observation})`."""
        jobs, caps = np.asarray(observation), self.layout.classes["cap"]
        numbers = jobs.dtype.kind in "iuf" and jobs.shape == caps.shape
        if not (numbers and ((jobs == np.floor(jobs)) & (jobs >= 0) & (jobs <= caps)).all()):
            raise ValueError(
                f"options['state']={observation!r}: must be a whole number of jobs for each of "
                f"the {len(caps)} classes, within its cap"
            )
        return jobs.astype(np.int64)


class FiniteNetworkEnv(NetworkEnv, FiniteEnv):
    """A network that has tables. They are built when first needed, which stepping is not."""

    system: NetworkSystem
    state_shown_by = FiniteEnv.state_shown_by
    states_of = FiniteEnv.states_of
    observations_of = FiniteEnv.observations_of

    @property
    def name(self) -> str:
        return self.spec.name if self.spec else type(self).__name__.removesuffix("Env")

    @property
    def index(self) -> int:
        return int(self.tables.find(self.state[None])[0])

    def place_at(self, index: int) -> None:
        self.place(self.tables.states[index])

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _blank, (type(self).__bases__[0],), self.__getstate__()


_WITH_TABLES: dict[type, type[FiniteNetworkEnv]] = {}


def _with_tables(family: type[NetworkEnv]) -> type[FiniteNetworkEnv]:
    """The finite subclass of a family's env, or of a user's subclass of that."""
    if family not in _WITH_TABLES:
        about = {name: getattr(family, name) for name in ("__module__", "__qualname__", "__doc__")}
        _WITH_TABLES[family] = type(family.__name__, (family, FiniteNetworkEnv), about)
    return _WITH_TABLES[family]


def _blank(family: type[NetworkEnv]) -> FiniteNetworkEnv:
    return object.__new__(_with_tables(family))


@jit(refcount=False)
def _step(
    classes: Records,
    servers: Records,
    skills: Records,
    routes: Records,
    clocks: Records,
    guide: Array,
    queues: Records,
    posts: Records,
    speeds: Array,
    totals: Records,
    stream: Array,
    action: Ints,
    observation: Floats,
    mask: Array,
) -> tuple[float, int]:
    """The reward and the ticks so far; 0 ticks, with nothing changed, for an invalid action."""
    # Numba takes separate arrays from Python much faster than a named tuple of them.
    layout = Layout(classes, servers, skills, routes, clocks, guide)
    for s in range(len(servers)):
        if not 0 <= action[s] < servers[s].choices:
            return 0.0, 0
    reward = events.tick(layout, State(queues, posts, speeds, totals), action, stream, 0)
    for k in range(len(classes)):
        observation[k] = queues[k].jobs
    events.allow(layout, observation, mask)
    return reward, totals[0].ticks
