"""StaffingLoop-v0: find the right head count from noisy reports."""

import math
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.errors import TooLargeError
from servicegym.common.jit import jit
from servicegym.common.streams import new_streams, uniform
from servicegym.envs.base import ServiceEnv, check_action, raise_reset_needed
from servicegym.envs.fixed_parameters import FixedParameters
from servicegym.envs.reads import announce
from servicegym.envs.vector import ServiceVectorEnv
from servicegym.exact.pool.steady import check_size, least_stable
from servicegym.exact.staffing import steady_reports
from servicegym.systems.staffing import NORMAL_RATES, Scenarios, StaffingLoop
from servicegym.systems.staffing_simulation import SimulatedPools

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_CELLS = 200_000_000
"""The most servers, and periods kept for rendering, over all the copies of a vector env."""

SERVERS, ARRIVAL_RATE, SERVICE_RATE, SERVICE_LEVEL, PERIODS_LEFT = range(5)


class StaffingLoopEnv(FixedParameters, ServiceEnv):
    """Set a pool's head count period after period, from what the last period showed.

    Servers speed up under load and slow down when overworked, so the speed that a manager
    measures depends on the head count. From Delasay, Ingolfsson and Kolfal, "Modeling Load and
    Overwork Effects in Queueing Systems with Adaptive Service Rates", section 7.

    Observation: the last period's report. It holds the servers, the estimated arrival rate,
    service rate (eq 15) and service level, and the periods left. `reset` shows a period run at
    `initial_servers`. `info["service_level"]` is that period's true, steady-state service level.

    Actions: action a staffs `min_servers` + a for the next period. All are always allowed.

    Reward: with s servers whose true service level is SL (0 if they are unstable), −s, and if SL
    is below `target` a further −`miss_cost`·(1 + (target − SL)/target). The episode ends after
    `periods` steps.

    Parameters: rates are per hour and times in hours.

    - `arrival_rate` 20; `target` 0.9 of waits at most `within` 1/3; `miss_cost` 25.
    - `min_servers` 20, `max_servers` 45, `initial_servers` 35.
    - `periods` 12, each simulated for `period_hours` 250, with the queue carried over. With
      `period_hours=None` reports are the steady-state ones, free of noise.
    - `normal_rate` and `recovering_rate`, when some server is idle. By default each episode draws
      a hidden normal rate from 0.55 to 0.95, and a recovering rate up to 0.05 lower.
    - `rushed_rate` 1 and `overworked_rate` 0.75, when all are busy.
    - `arrival_rate` and `overworked_rate` may each be a range (low, high), from which every
      episode draws a hidden value.
    - `max_overwork` 1; `recovery_rate` 1 for each idle server.

    Reference value: a clairvoyant bound, which is the optimum if nothing is hidden.

    Versions: v0.
    """

    system: StaffingLoop

    def __init__(self, render_mode: str | None = None, **parameters: Any) -> None:
        super().__init__(render_mode)
        self.system = system = StaffingLoop(**parameters)
        check_size(system.max_servers, system.max_overwork)
        least_stable(system.arrival_range[1], system.sustained_range[0])
        self.action_space = gym.spaces.Discrete(system.max_servers - system.min_servers + 1)
        self.observation_space = gym.spaces.Box(np.float32(0), _highest_report(system))
        self._actions = int(self.action_space.n)
        self._loops = _Loops(system, 1, keep_history=True)
        self._only = np.zeros(1, dtype=np.int64)
        self._running = False

    @property
    def action_meaning(self) -> object:
        return self.system.min_servers, self.system.max_servers

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        self._begin(seed, options)
        self._loops.restart(self._only, new_streams(self.np_random, 1))
        self._running = True
        return self.observe(), self._info()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        reports = self._loops.reports
        if not self._running or not reports[0, PERIODS_LEFT]:
            raise_reset_needed()
        chosen = np.array([check_action(action, self._actions)], dtype=np.int64)
        reward = float(self._loops.advance(self._only, chosen)[0])
        return self.observe(), reward, not reports[0, PERIODS_LEFT], False, self._info()

    def observe(self) -> Array:
        announce(self, "observe")
        if not self._running:
            raise_reset_needed()
        return self._loops.reports[0].copy()

    def history(self) -> Floats:
        """Servers, estimated and true service level, in a row for each period, `reset`'s too."""
        done = self.system.periods - int(self.observe()[PERIODS_LEFT])
        return self._loops.history[0, : done + 1].copy()

    def describe(self) -> str:
        servers, arrival_rate, service_rate, level, left = self.observe()
        return (
            f"period {self.system.periods - left:.0f} of {self.system.periods}: "
            f"{servers:.0f} servers, {arrival_rate:.4g} arrivals an hour, "
            f"service rate {service_rate:.3g}, "
            f"service level {level:.1%} (target {self.system.target:.1%})"
        )

    def draw(self) -> "Figure":
        from servicegym.common import plotting

        system = self.system
        servers, estimated, true = self.history().T
        figure, (top, bottom) = plotting.new_figure(2, size=(6.4, 4.8), sharex=True)
        top.plot(servers, "o-", drawstyle="steps-mid")
        top.set(ylabel="servers", ylim=(system.min_servers - 1, system.max_servers + 1))
        top.set_title(f"Period {len(servers) - 1} of {system.periods}", loc="left")
        bottom.plot(estimated, "o", color=plotting.ORANGE, label="reported")
        bottom.plot(true, "_", color=plotting.BLUE, markersize=16, label="true (hidden)")
        bottom.axhline(system.target, color=plotting.GREY, linestyle="--", label="target")
        bottom.set(xlabel="period", ylabel="service level", ylim=(-0.05, 1.05))
        bottom.set_xlim(-0.5, system.periods + 0.5)
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
        for axis in (top.yaxis, bottom.xaxis):
            axis.get_major_locator().set_params(integer=True)
        return figure

    def _info(self) -> dict[str, Any]:
        return {
            "action_mask": np.ones(self._actions, dtype=np.int8),
            "service_level": float(self._loops.levels[0]),
        }


class StaffingLoopVectorEnv(ServiceVectorEnv):
    """Many staffing loops at once, each with its own scenario."""

    env_class = StaffingLoopEnv
    single: StaffingLoopEnv

    def _allocate(self) -> None:
        self._loops = _Loops(self.system, self.num_envs, keep_history=self.render_mode is not None)

    def _restart(self, which: Bools) -> None:
        self._loops.restart(np.flatnonzero(which), self._streams)

    def _advance(self, actions: Array, which: Bools) -> tuple[Floats, Bools]:
        rewards = np.zeros(self.num_envs)
        rewards[which] = self._loops.advance(np.flatnonzero(which), actions[which])
        return rewards, which & (self._loops.reports[:, PERIODS_LEFT] == 0)

    def _observe(self) -> Array:
        return self._loops.reports.copy()

    def _show(self, i: int) -> None:
        shown = self.single._loops
        shown.reports[0] = self._loops.reports[i]
        shown.history[0] = self._loops.history[i] if self.render_mode else np.nan  # not kept
        self.single._running = True

    def _info(self, observations: Array) -> dict[str, Any]:
        return {
            **super()._info(observations),
            "service_level": self._loops.levels.copy(),
            "_service_level": np.ones(self.num_envs, dtype=bool),
        }


class _Loops:
    """The episodes of one env or of many. `which` lists the ones that a method acts on."""

    def __init__(self, system: StaffingLoop, count: int, *, keep_history: bool) -> None:
        kept = system.periods + 1 if keep_history else 0
        if count * (system.max_servers + kept) > MAX_CELLS:
            raise TooLargeError(
                f"num_envs={count:,}: the limit with these servers and periods is "
                f"{MAX_CELLS // (system.max_servers + kept):,}"
            )
        self._system = system
        self._highest = _highest_report(system)
        self._arrival_rates, self._tables = np.zeros(count), np.zeros((count, 2, 2))
        self._pools = SimulatedPools(system, count) if system.period_hours else None
        self.reports = np.zeros((count, 5), dtype=np.float32)
        self.levels = np.zeros(count)
        self.history = np.zeros((count, kept, 3))

    def restart(self, which: Ints, streams: Array) -> None:
        system = self._system
        drawn = system.scenarios(_draw(streams, which, system.draws))
        self._arrival_rates[which], self._tables[which] = drawn
        if self._pools:
            self._pools.empty(which, streams, drawn.arrival_rates)
        self._run(which, np.full(len(which), system.initial_servers), system.periods)

    def advance(self, which: Ints, actions: Ints) -> Floats:
        servers = self._system.min_servers + actions
        self._run(which, servers, self.reports[which, PERIODS_LEFT].astype(np.int64) - 1)
        return self._system.reward(servers, self.levels[which])

    def _run(self, which: Ints, servers: Ints, periods_left: Any) -> None:
        system = self._system
        arrival_rates, tables = self._arrival_rates[which], self._tables[which]
        levels, speeds = steady_reports(system, servers, Scenarios(arrival_rates, tables))
        reports = np.empty((len(which), 5))
        reports[:, SERVERS], reports[:, PERIODS_LEFT] = servers, periods_left
        if self._pools:
            reports[:, ARRIVAL_RATE:PERIODS_LEFT] = self._pools.run(which, servers, tables)
        else:
            reports[:, ARRIVAL_RATE], reports[:, SERVICE_RATE] = arrival_rates, speeds
            reports[:, SERVICE_LEVEL] = levels
        self.reports[which] = np.minimum(reports, self._highest)
        self.levels[which] = levels
        if self.history.size:
            row = np.array([servers, reports[:, SERVICE_LEVEL], levels]).T
            self.history[which, system.periods - periods_left] = row


def scenarios_of(system: StaffingLoop, seeds: Any) -> Scenarios:
    """The scenario of the episode that `reset(seed=seed)` begins, for each seed."""
    streams = np.concatenate([new_streams(np.random.default_rng(seed), 1) for seed in seeds])
    return system.scenarios(_draw(streams, np.arange(len(streams)), system.draws))


@jit
def _draw(streams: Array, which: Ints, count: int) -> Floats:
    draws = np.empty((len(which), count))
    for n, i in enumerate(which):
        for k in range(count):
            draws[n, k] = uniform(streams, i)
    return draws


def _highest_report(system: StaffingLoop) -> Array:
    """The bounds of the observation. Only a period with very few events can be cut to them."""
    hours, busiest = system.period_hours or math.inf, system.arrival_range[1]
    arrivals = busiest + 10 * math.sqrt(busiest / hours) + 10 / hours
    fastest = max(
        system.normal_rate or NORMAL_RATES[1],
        system.recovering_rate or 0,
        system.rushed_rate,
        system.overworked_range[1],
    )
    highest = [system.max_servers, arrivals, 4 * fastest, 1, system.periods]
    return np.clip(highest, 1, 1e30).astype(np.float32)
