"""A chain's occupancy measure: in the long run, discounted, or one step on.

Exact elimination is tried first, within a budget. A chain with too much fill-in gets BiCGSTAB, then
iteration with incomplete factors, and at last exact elimination with a far larger budget.
"""

from collections.abc import Callable

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.errors import EndlessEpisodeError, NotConvergedError
from servicegym.common.progress import working
from servicegym.exact.mdp.band import stationary_in_band
from servicegym.exact.mdp.chain import Chain, ChainEquations, net_outflow
from servicegym.exact.mdp.graph import closed, components, reachable
from servicegym.exact.mdp.krylov import KrylovSolver
from servicegym.exact.mdp.substitution import solve_visits
from servicegym.systems.mdp import offsets

_ACCURACY = 1e-11  # refinement stops at this 1-norm of a correction, relative to the solution
_MAX_REFINEMENTS = 8
_AGREEMENT = 1e-7
_TINY_KILL = 1e-13
_MAX_OPERATIONS = 5e9


def long_run(chain: Chain, start: int) -> Floats:
    """The share of steps in each state, from `start`. The chain may be periodic or multichain."""
    return _from_start(chain, start, lambda reached, inflow, _: _long_run(reached, inflow))


def visits_until(chain: Chain, start: int, discount: float, ends: Bools) -> Floats:
    """The discounted visits to each state before one of `ends`, which count none.

    Raises EndlessEpisodeError if there are infinitely many.
    """

    def count(reached: Chain, inflow: Floats, states: Ints) -> Floats:
        stops = ends[states]
        if discount == 1 and reached.may_avoid(stops):
            raise EndlessEpisodeError(
                "the policy may never end the episode; give a horizon or discount"
            )
        kill = np.where(stops, 1.0, 1 - discount)
        return np.asarray(_visits(reached.discounted(discount), kill, inflow) * ~stops)

    return _from_start(chain, start, count)


def step_forward(chain: Chain, distribution: Floats) -> Floats:
    """The distribution one step later."""
    return distribution - net_outflow(*chain, np.zeros(len(distribution)), distribution)


def _from_start(chain: Chain, start: int, solve: Callable[..., Floats]) -> Floats:
    states = reachable(chain.first, chain.targets, start)
    result = np.zeros(chain.n_states)
    with working("evaluating a policy"):
        result[states] = solve(chain.restricted_to(states), (states == start).astype(float), states)
    if not np.isfinite(result).all():
        raise NotConvergedError("the policy's chain has chances too small for floating point")
    return result


def _factorise_if_cheap(chain: Chain, kill: Floats) -> ChainEquations:
    entries = len(chain.weights)
    return ChainEquations(chain, kill, min(1e7 + 10 * entries, 5e7 + entries), tolerance=0)


def _factorise(chain: Chain, kill: Floats) -> ChainEquations:
    equations = ChainEquations(chain, kill, _MAX_OPERATIONS, tolerance=0)
    if not equations.exact:
        raise NotConvergedError(
            "the policy's chain mixes too slowly to iterate, and is too large to factorise"
        )
    return equations


def _factorise_incompletely(chain: Chain, kill: Floats) -> ChainEquations:
    return ChainEquations(chain, kill, len(chain.weights), tolerance=3e-3)


def _visits(chain: Chain, kill: Floats, inflow: Floats) -> Floats:
    equations = _factorise_if_cheap(chain, kill)
    if not equations.exact:
        del equations
        if (found := visits_by_krylov(chain, kill, inflow)) is not None:
            return found
        equations, visits = _factorise_incompletely(chain, kill), np.zeros(len(kill))
        for _ in range(_MAX_REFINEMENTS):
            correction, converged = equations.visits(inflow - equations.outflow(visits), 1e-5)
            visits += correction
            if converged and np.abs(correction).sum() <= _ACCURACY * visits.sum():
                return np.maximum(visits, 0)
        equations = _factorise(chain, kill)
    return equations.visits(inflow, 0)[0]


def _long_run(chain: Chain, inflow: Floats) -> Floats:
    labels = components(chain.first, chain.targets)
    is_closed = closed(chain.first, chain.targets, labels)
    recurrent = is_closed[labels]
    absorption: Array = np.ones(len(is_closed))
    if is_closed.sum() > 1:
        lengths = np.diff(chain.first)
        kept = np.repeat(~recurrent, lengths)
        stopped = Chain(offsets(lengths * ~recurrent), chain.targets[kept], chain.weights[kept])
        absorption = np.bincount(labels, _visits(stopped, recurrent.astype(float), inflow))
    distribution = np.zeros(chain.n_states)
    members = np.flatnonzero(recurrent)
    distribution[members] = absorption[labels[members]] * _stationary(chain.restricted_to(members))
    return distribution


def _stationary(chain: Chain) -> Floats:
    """The stationary distribution of each class of a chain whose classes are all closed."""
    if (found := stationary_in_band(chain)) is not None:
        return found
    no_kill = np.zeros(chain.n_states)
    equations = _factorise_if_cheap(chain, no_kill)
    labels = equations.labels
    uniform = 1 / np.bincount(labels)[labels]
    if not equations.exact:
        del equations
        if not labels.any() and (found := stationary_by_krylov(chain)) is not None:
            return found
        equations = _factorise_incompletely(chain, no_kill + _TINY_KILL)

        def totals(vector: Floats) -> Floats:
            return np.asarray(np.bincount(labels, vector)[labels])

        # The preconditioner magnifies its own stationary distribution by 1/kill: project it out.
        approx = solve_visits(equations.factors, *chain, uniform)
        approx /= totals(approx)
        distribution = approx.copy()
        for _ in range(_MAX_REFINEMENTS):
            imbalance = -net_outflow(*chain, no_kill, distribution)
            correction, converged = equations.visits(
                imbalance - approx * totals(imbalance), 1e-5, lambda x: x - approx * totals(x)
            )
            distribution += correction
            if converged and np.abs(correction).sum() <= _ACCURACY:
                return np.maximum(distribution, 0)
        equations = _factorise(chain, no_kill)
    return equations.visits(uniform, 0)[0]


def visits_by_krylov(chain: Chain, kill: Floats, inflow: Floats) -> Floats | None:
    """The visits to each state, from `inflow` until the chain is killed. None if a check fails."""
    visits = _refine(_visit_equations(chain, kill), chain, kill, inflow, np.zeros(len(kill)))
    # Mass must be conserved, which fails if a nearly closed set makes A ill conditioned.
    if visits is None or abs((visits * kill).sum() / inflow.sum() - 1) > 100 * _ACCURACY:
        return None
    return visits


def stationary_by_krylov(chain: Chain) -> Floats | None:
    """The stationary distribution of an irreducible chain. None if a check fails.

    If the chain is nearly decomposable, iteration leaves each block with the mass that it began
    with. So the answers from two different initial vectors must agree.
    """
    count = chain.n_states
    zeros, uniform = np.zeros(count), np.full(count, 1 / count)
    krylov = _visit_equations(chain, zeros)
    found = _refine(krylov, chain, zeros, zeros, uniform)
    if found is None:
        return None
    point_mass = np.zeros(count)
    point_mass[found.argmax()] = 1
    again = _refine(krylov, chain, zeros, zeros, point_mass, 1e3 * _AGREEMENT)
    return found if again is not None and np.abs(found - again).sum() < _AGREEMENT else None


def _visit_equations(chain: Chain, kill: Floats) -> KrylovSolver:
    krylov = KrylovSolver(chain.n_states, len(chain.targets))
    krylov.load(chain, np.arange(chain.n_states, dtype=np.int32), 1.0, kill)
    krylov.transpose()
    return krylov


def _refine(
    krylov: KrylovSolver,
    chain: Chain,
    kill: Floats,
    inflow: Floats,
    guess: Floats,
    accuracy: float = _ACCURACY,
) -> Floats | None:
    """Iterative refinement of `guess`. If nothing is killed, the answer is scaled to a sum of 1."""
    visits, deflate = guess.copy(), None if kill.any() else guess
    with working("BiCGSTAB", unit="products") as task:
        for _ in range(_MAX_REFINEMENTS):
            imbalance = inflow - net_outflow(*chain, kill, visits)
            for correction in krylov.solutions(imbalance, 1e-6, deflate, task):  # noqa: B007
                if krylov.converged:
                    break
            size = np.abs(correction).sum()
            if not (krylov.converged and size < np.inf):
                return None
            visits += correction
            if deflate is not None:
                visits /= visits.sum()
            task.detail = f"last correction {size / np.abs(visits).sum():.0e}"
            if size <= accuracy * visits.sum():
                return np.maximum(visits, 0)
    return None
