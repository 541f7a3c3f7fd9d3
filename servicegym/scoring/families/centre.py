"""The contact centre's reference value, its compiled runs, and the field's metrics."""

from collections.abc import Sequence

import numpy as np

from servicegym.baselines.centre.rules import RoutingPolicy
from servicegym.baselines.policy import Policy, compiled_form
from servicegym.common.arrays import Floats
from servicegym.common.progress import counted
from servicegym.envs.base import ServiceEnv
from servicegym.envs.centre import ContactCentreEnv
from servicegym.exact.centre.floors import floor_of
from servicegym.exact.centre.optimum import optimum_of
from servicegym.scoring.reference import ReferenceValue, RunResults
from servicegym.scoring.results import Solution
from servicegym.systems.centre.description import Centre
from servicegym.systems.centre.simulation import EpisodeTotals, Player

_ARRIVALS = 400_000  # in all the episodes of a score, at least
_EPISODES = (20, 50, 100, 200, 500, 1_000, 2_000)


class CentreReference(ReferenceValue):
    def __init__(self, env: ContactCentreEnv) -> None:
        super().__init__(env)
        self._centre = env.system
        each = env.system.arrivals.sum() + env.system.periods
        self.episodes = next((n for n in _EPISODES if n * each >= _ARRIVALS), _EPISODES[-1])

    def optimum(self) -> Solution | None:
        best = optimum_of(self._centre)
        if best is None:
            return None
        policy = RoutingPolicy(self.env, best.rule)
        return Solution(0.0 - best.cost, 0.0 - best.ceiling, 0.0 - best.floor, "exact", policy)

    def bounds(self, seeds: Sequence[int]) -> Floats:
        return 0.0 - floor_of(self._centre)(seeds)

    def record(self, env: ServiceEnv) -> EpisodeTotals:
        assert isinstance(env, ContactCentreEnv)
        return EpisodeTotals.of(env.state)

    def metrics(self, records: Sequence[EpisodeTotals]) -> dict[str, float]:
        return metrics_of(self._centre, records)

    def shortcut(self, policy: Policy, seeds: Sequence[int]) -> RunResults | None:
        own, centre = compiled_form(policy), self._centre
        if not (isinstance(own, RoutingPolicy) and own.centre == centre):
            return None
        if own.centre.names != centre.names:  # equal tables may be in another order
            return None
        player = Player(self.env.layout)
        records = list(player.totals(own.rule, counted("simulating", seeds, "episodes")))
        return RunResults(np.array([0.0 - record.cost for record in records]), records)


def metrics_of(centre: Centre, records: Sequence[EpisodeTotals]) -> dict[str, float]:
    """Shares and means are over all the episodes' customers, and counts are for one episode."""
    _, *parts = zip(*records, strict=True)
    queues, teams, serving = (
        {name: part[name].mean(axis=0) for name in part.dtype.names or ()}
        for part in map(np.array, parts)
    )
    pools, served = np.array(centre.pairs, dtype=object).T

    def of_classes(classes: slice, pairs: slice | Floats) -> dict[str, float]:
        own = {name: figures[classes].sum() for name, figures in queues.items()}
        own |= {name: figures[pairs].sum() for name, figures in serving.items()}
        waited = own["hours_to_start"] + own["hours_to_hang_up"]
        return {
            "service_level": _ratio(own["in_time"], own["arrived"], 1.0),
            "abandonment": _ratio(own["hung_up"], own["arrived"]),
            "mean_wait": _ratio(waited, own["started"] + own["hung_up"]),
            "turned_away": _ratio(own["turned_away"], own["arrived"]),
            "left_waiting": _ratio(own["waiting"], own["arrived"]),
        }

    arrivals = queues["arrived"].sum()
    metrics = of_classes(slice(None), slice(None)) | {
        "short_abandonment": _ratio(queues["hung_up_soon"].sum(), arrivals),
        "utilisation": _ratio(teams["busy_hours"].sum(), teams["duty_hours"].sum()),
        "arrivals": arrivals,
        "answered": serving["started"].sum(),
    }
    for k, name in enumerate(centre.classes):
        figures = of_classes(slice(k, k + 1), served == name)
        metrics |= {f"{name}.{key}": value for key, value in figures.items()}
    for j, name in enumerate(centre.pools):
        own = {key: figures[pools == name].sum() for key, figures in serving.items()}
        metrics |= {
            f"{name}.utilisation": _ratio(teams["busy_hours"][j], teams["duty_hours"][j]),
            f"{name}.answered": own["started"],
            f"{name}.answered_in_time": _ratio(own["in_time"], own["started"], 1.0),
            f"{name}.wait_to_answer": _ratio(own["hours_to_start"], own["started"]),
        }
    return {name: float(value) for name, value in metrics.items()}


def _ratio(part: float, whole: float, of_nothing: float = 0.0) -> float:
    return part / whole if whole else of_nothing
