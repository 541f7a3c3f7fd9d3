"""The env's optimum: the LP over a run of periods, with broken limits priced, not forbidden."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from servicegym.common.arrays import Array, Floats
from servicegym.common.errors import NotConvergedError
from servicegym.exact.factory.model import Opening, RosterModel, cyclic_model, finite_model, solve
from servicegym.exact.lp import LinearProgram, LpResult
from servicegym.systems.factory.episode import (
    ActionScale,
    FactoryEpisode,
    ServiceFactory,
    least_penalties,
)
from servicegym.systems.factory.limits import Limit

MAX_RAISES = 16
TOLERANCE = 1e-8
"""Of the wages: costs that differ by less are the same."""
HASTE = 1e-6
"""The charge on waiting, as a share of the least penalty for a unit of work."""
CACHED_TASKS = 16

_tasks: dict[tuple[str, bytes], FactoryEpisode] = {}


class Course(NamedTuple):
    """The best actions for a run of periods, with their cost and a bound from LP duality."""

    actions: Array
    cost: float
    bound: float


def best_course(
    task: FactoryEpisode, arrivals: Floats, opening: Opening | None = None, *, haste: bool = False
) -> Course:
    """The cheapest actions for these `arrivals`, from `opening` or else an empty factory.

    `haste` adds a tiny charge on waiting, which breaks ties against holding work back.
    """
    model = finite_model(task.plant, task.level, arrivals, opening)
    result = _solve(_capped(_priced(task, model, haste), model, task.scale))
    return Course(_actions(task, model, result.x), result.value, result.bound)


def cyclic_actions(task: FactoryEpisode) -> Array:
    """The paper's plan for a day that repeats for ever, as nearly as actions can ask for it."""
    model = cyclic_model(task.plant, task.level)
    return _actions(task, model, _solve(_priced(task, model, haste=True)).x)


def _priced(task: FactoryEpisode, model: RosterModel, haste: bool) -> LinearProgram:
    charge = HASTE * least_penalties(task.plant)[Limit.BUFFER] if haste else 0.0
    return model.elastic(model.wages + charge * model.delay, task.penalties[model.kind])


def _actions(task: FactoryEpisode, model: RosterModel, x: Floats) -> Array:
    """The action in each period that carries out the solution `x` of `model`."""
    plan = model.plan(x)
    workers = np.zeros((len(plan.output), len(task.plant.tours)))
    workers[model.starts] = plan.workers
    work = plan.output + plan.waiting
    held = np.divide(plan.waiting, work, out=0 * work, where=work > 0)
    # Where the workers are all busy, work waits without being held back.
    return task.scale.action(workers, held * (model.spare_capacity(x) > 1e-6))


def make_task(system: ServiceFactory) -> FactoryEpisode:
    """The episode that `system` describes, with penalties and caps that suit its factory.

    Penalties start from `least_penalties`, and those of the limits that the optimum breaks are
    quadrupled until it keeps all that can be kept. The caps on workers are then doubled until
    they cost the optimum nothing. Both depend on mean demand alone.
    """
    plant = system.plant()
    key = system.model_dump_json(exclude={"demand_noise"}), plant.demand.tobytes()
    if key not in _tasks:
        level = system.service_level(plant)
        model = finite_model(plant, level, np.tile(plant.demand, (system.days, 1)))
        penalties, best = _sufficient_penalties(model)
        scale = _sufficient_scale(model, penalties, best)
        if len(_tasks) >= CACHED_TASKS:
            del _tasks[next(iter(_tasks))]
        _tasks[key] = FactoryEpisode(plant, level, system.days, 0.0, scale, penalties)
    return replace(_tasks[key], demand_noise=system.demand_noise)


def _sufficient_penalties(model: RosterModel) -> tuple[Floats, LpResult]:
    penalties, variables, unavoidable = least_penalties(model.plant), len(model.wages), np.inf
    weights = penalties[model.kind]
    for _ in range(MAX_RAISES):
        best = _solve(model.elastic(model.wages, penalties[model.kind]))
        excess, slight = best.x[variables:], TOLERANCE * (model.wages @ best.x[:variables])
        if weights @ excess <= slight:
            return penalties, best
        if unavoidable > slight:
            # Where limits compete, the penalties decide among them, so this depends on those.
            share = penalties / penalties.max()
            unavoidable = _solve(model.elastic(0.0, share[model.kind])).value * penalties.max()
        if (
            unavoidable > slight
            and penalties[model.kind] @ excess <= unavoidable * (1 + 1e-7) + slight
        ):
            return penalties, best
        broken = np.bincount(model.kind, weights * excess, len(Limit)) > slight / len(Limit)
        penalties = np.where(broken, 4 * penalties, penalties)
    raise NotConvergedError("no penalty makes the limits worth keeping; ease the tightest a little")


def _sufficient_scale(model: RosterModel, penalties: Floats, best: LpResult) -> ActionScale:
    program, workers = model.elastic(model.wages, penalties[model.kind]), model.plan(best.x).workers
    scale = ActionScale.of(model.plant, room := 1)
    while workers.max() > scale.most_on_tour or workers.sum(axis=1).max() > scale.most_at_once:
        if _solve(_capped(program, model, scale)).value <= best.value * (1 + TOLERANCE):
            break
        scale = ActionScale.of(model.plant, room := 2 * room)
    return scale


def _capped(program: LinearProgram, model: RosterModel, scale: ActionScale) -> LinearProgram:
    """`program` with no more workers than an action can ask for."""
    starts, columns = len(model.starts), program.matrix.shape[1]
    hires = np.arange(model.hires)
    at_once = sparse.csr_array(
        (np.ones(model.hires), (hires // len(model.plant.tours), hires)), shape=(starts, columns)
    )
    return replace(
        program,
        matrix=sparse.vstack([program.matrix, at_once], format="csr"),
        row_lower=np.append(program.row_lower, np.full(starts, -np.inf)),
        row_upper=np.append(program.row_upper, np.full(starts, scale.most_at_once)),
        upper=np.where(np.arange(columns) < model.hires, scale.most_on_tour, np.inf),
    )


def _solve(program: LinearProgram) -> LpResult:
    result = solve(program)
    if result.status != "optimal":  # with every limit priced, only rounding can cause this
        raise NotConvergedError(
            "the factory's figures span too many orders of magnitude for the solver; "
            "count its work or money in other units"
        )
    return result
