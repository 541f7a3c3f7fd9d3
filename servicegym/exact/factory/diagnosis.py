"""What the limits cost, and which of them conflict."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Bools, Floats, Ints
from servicegym.common.errors import NotConvergedError
from servicegym.exact.factory.model import RosterModel, solve
from servicegym.exact.lp import LpResult
from servicegym.systems.factory.feasibility import Reach, feasibility_test, free_flow
from servicegym.systems.factory.limits import Limit, describe_limit

NEGLIGIBLE = 1e-7

_EASED_BY = {
    Limit.BUFFER: "room for one more unit",
    Limit.SEATS: "one more seat",
    Limit.BACKLOG: "one unit allowed to wait",
    Limit.LEVEL: "one more unit left overnight",
    Limit.DEADLINE: "one unit fewer due",
    Limit.FULL_TIME: "one percentage point fewer",
    Limit.SWITCHING: "one percentage point more",
}


class Price(NamedTuple):
    """A binding limit, and the rate at which wages fall as it is eased in all its `periods`."""

    limit: str
    station: str | None
    periods: list[int]
    description: str
    saving: float
    per: str


def prices(model: RosterModel, level: float, optimum: LpResult) -> list[Price]:
    """The limits that have a dual in the `optimum` of `model.program()`, the dearest first."""
    duals, found = _limit_duals(model, optimum), []
    for rows in _groups(model, duals > NEGLIGIBLE):
        kind, station = Limit(model.kind[rows[0]]), model.station[rows[0]]
        saving = float(duals[rows].sum())
        if kind in (Limit.FULL_TIME, Limit.SWITCHING):  # these rows count heads
            saving *= float(optimum.x[: model.hires].sum()) / 100
        found.append(
            Price(
                kind.name.lower(),
                model.plant.stations[station] if station >= 0 else None,
                (model.period[rows] + 1).tolist() if kind < Limit.FULL_TIME else [],
                _describe(model, level, rows),
                saving,
                _EASED_BY[kind],
            )
        )
    return sorted(found, key=lambda price: -price.saving)


def highest_level(model: RosterModel) -> Reach | None:
    """The highest service level of a model that demands none; None if its limits conflict."""
    if _allows_free_flow(model):
        return feasibility_test(model.plant, shifts=True)
    result = solve(replace(model.program(), cost=model.leftover))
    return Reach.of(model.plant, result.value) if result.status == "optimal" else None


def _allows_free_flow(model: RosterModel) -> bool:
    """Whether enough workers could surely process all work at once, wherever shifts cover it."""
    plant, limits = model.plant, model.plant.factory.limits
    # Regular workers can be added until any other tour is a small enough share, unless that is 0.
    diluted = plant.tours.full_time.any() and limits.min_full_time < 1 and limits.max_switching > 0
    if not diluted or np.isfinite(plant.seats).any():
        return False
    work = free_flow(plant, shifts=True)
    x = np.concatenate([np.zeros(model.hires), work * plant.covered, work * ~plant.covered], None)
    return bool((model.limits @ x <= model.bound).all())


def conflict(model: RosterModel, level: float) -> str:
    """Name limits that cannot all hold, though they could without any one of them.

    The duals of the least total excess point at a set of limits that conflict. Each of those is
    then dropped in turn, and stays out if the rest still conflict.
    """
    suspects = _blamed(model, np.ones(len(model.bound), dtype=bool))
    if suspects is None:
        raise NotConvergedError(
            "the limits are so nearly impossible that the solver cannot tell; ease them a little"
        )
    keys = _keys(model)
    for key in np.unique(keys[suspects]):
        if key in keys[suspects]:
            without = np.isin(keys, keys[suspects]) & (keys != key)
            if (blamed := _blamed(model, without)) is not None:
                suspects = blamed
    names = [_describe(model, level, rows) for rows in _groups(model, suspects)]
    if len(names) == 1:
        at = suspects & (model.kind == Limit.BUFFER)
        gaps = not model.plant.covered[model.period[at] - 1, model.station[at]].all()
        hint = "; work piles up there while no shift covers it" if gaps else ""
        return f"no roster can keep this limit: {names[0]}{hint}"
    return "these limits conflict, so at least one must be eased: " + "; ".join(names)


def _blamed(model: RosterModel, among: Bools) -> Bools | None:
    """Rows of `among` that are enough to make the model infeasible; None if it is feasible."""
    result = solve(model.elastic(0.0, 1.0 * among))
    if result.value <= NEGLIGIBLE:
        return None
    return among & (_limit_duals(model, result) > NEGLIGIBLE**1.5)


def _limit_duals(model: RosterModel, result: LpResult) -> Floats:
    return -result.row_duals[len(model.flow_upper) :]


def _keys(model: RosterModel) -> Ints:
    """The same number for rows that a user sees as one limit, such as a station's buffer."""
    part = np.where(model.kind == Limit.DEADLINE, model.period, model.station + 1)
    return part * len(Limit) + model.kind


def _groups(model: RosterModel, rows: Bools) -> list[Ints]:
    keys = _keys(model)
    return [np.flatnonzero(rows & (keys == key)) for key in dict.fromkeys(keys[rows].tolist())]


def _describe(model: RosterModel, level: float, rows: Ints) -> str:
    kind, station = Limit(model.kind[rows[0]]), int(model.station[rows[0]])
    return describe_limit(model.plant, level, kind, station, model.period[rows].tolist())
