"""The reference value of the staffing loop.

A period's reward depends only on its head count and the scenario. So a manager who knows the
scenario keeps one head count throughout: that is the optimum where the scenario is fixed, and a
clairvoyant bound where it is hidden.
"""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from servicegym.baselines.staffing import fixed
from servicegym.common.arrays import Floats, Ints
from servicegym.envs.base import ServiceEnv
from servicegym.envs.staffing import StaffingLoopEnv, scenarios_of
from servicegym.exact.staffing import period_rewards, steady_reports, sufficient_miss_costs
from servicegym.scoring.reference import ReferenceValue
from servicegym.scoring.results import Solution
from servicegym.systems.staffing import Scenarios, meets


class StaffingReference(ReferenceValue):
    episodes = 200

    def __init__(self, env: StaffingLoopEnv) -> None:
        super().__init__(env)
        self._system = env.system
        self.deterministic = not env.system.hidden and env.system.period_hours is None

    def optimum(self) -> Solution | None:
        if self._system.hidden:
            return None
        value = float(self.bounds([0])[0])
        return Solution(value, value, value, "exact", fixed(self.env))

    def bounds(self, seeds: Sequence[int]) -> Floats:
        system, scenarios = self._system, scenarios_of(self._system, seeds)
        rewards = period_rewards(system, scenarios)
        self._warn_of_giving_up(scenarios, system.min_servers + rewards.argmax(axis=1))
        return np.asarray(system.periods * rewards.max(axis=1))

    def _warn_of_giving_up(self, scenarios: Scenarios, best: Ints) -> None:
        """Warn if the `best` head count of some scenario misses a target that another meets."""
        system = self._system
        missed = ~meets(steady_reports(system, best, scenarios)[0], system.target)
        if not missed.any():
            return
        costs = sufficient_miss_costs(system, Scenarios(*(part[missed] for part in scenarios)))
        needless = costs[~np.isnan(costs)]
        if len(needless):
            share = f" in {len(needless):,} of {len(best):,} scenarios" if system.hidden else ""
            warnings.warn(
                f"with miss_cost={system.miss_cost:g} the optimum gives up on the target{share}, "
                f"though max_servers={system.max_servers} is enough to meet it: missing costs less "
                f"than staffing. Set miss_cost to {math.floor(needless.max()) + 1} or more",
                stacklevel=2,
            )

    def record(self, env: ServiceEnv) -> Floats:
        assert isinstance(env, StaffingLoopEnv)
        return env.history()

    def metrics(self, records: Sequence[Floats]) -> dict[str, float]:
        servers, _, levels = np.concatenate([history[1:] for history in records]).T
        changes = np.concatenate([np.diff(history[:, 0]) for history in records])
        return {
            "servers": float(servers.mean()),
            "service_level": float(levels.mean()),
            "periods_on_target": float(meets(levels, self._system.target).mean()),
            "staff_changes": float(np.abs(changes).mean()),
        }
