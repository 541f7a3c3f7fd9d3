"""The Markov chain of one policy, and its linear equations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Bools, Floats, Ints
from servicegym.common.jit import jit
from servicegym.exact.mdp.graph import closed, components
from servicegym.exact.mdp.reduction import reduce
from servicegym.exact.mdp.substitution import solve_values, solve_visits
from servicegym.systems.mdp import Mdp, offsets

Operator = Callable[[Floats], Floats]

_RESTART_LENGTH = 20  # search directions that `minimise_residual` keeps
_MAX_CYCLES = 3


class Chain(NamedTuple):
    """State s moves to `targets[first[s]:first[s + 1]]`, all distinct, and otherwise stays."""

    first: Ints
    targets: Ints
    weights: Floats

    @property
    def n_states(self) -> int:
        return len(self.first) - 1

    def discounted(self, discount: float) -> "Chain":
        return self if discount == 1 else self._replace(weights=self.weights * discount)

    def may_avoid(self, ends: Bools) -> bool:
        """Whether from some state it may never reach `ends`, which must be absorbing."""
        labels = components(self.first, self.targets)
        return bool((closed(self.first, self.targets, labels)[labels] & ~ends).any())

    def restricted_to(self, states: Ints) -> "Chain":
        """The chain on a closed set of states, renumbered from 0."""
        if len(states) == self.n_states:
            return self
        number = np.full(self.n_states, -1, dtype=np.int32)
        number[states] = np.arange(len(states))
        lengths = np.diff(self.first)
        kept = np.repeat(number >= 0, lengths)
        return Chain(offsets(lengths[states]), number[self.targets[kept]], self.weights[kept])


def chain_of_rows(mdp: Mdp, policy: Ints) -> Chain:
    """The chain in which each state takes one row."""
    return chain_of_mixture(mdp, policy.reshape(-1, 1), np.ones((len(policy), 1)))


def chain_of_mixture(mdp: Mdp, rows: Ints, mixture: Floats) -> Chain:
    """The chain in which state s takes each of `rows[s]` with the probability in `mixture[s]`."""
    count, taken = len(rows), rows[mixture > 0]
    entries = int((mdp.first_entry[1:][taken] - mdp.first_entry[taken]).sum())
    capacity = min(entries, len(mdp.targets))
    chain = Chain(np.zeros(count + 1, np.int32), np.empty(capacity, np.int32), np.empty(capacity))
    _mix(mdp, rows, mixture, chain, np.full(count, -1, np.int32))
    end = chain.first[-1]
    return Chain(chain.first, chain.targets[:end], chain.weights[:end])


class ChainEquations:
    """The matrix A = diag(kill + row sums) − weights, with its LU factors.

    The factors are exact if they take at most `budget` operations. Otherwise fill-in below
    `tolerance` is dropped, and they precondition an iterative solver.
    """

    def __init__(
        self,
        chain: Chain,
        kill: Floats,
        budget: float,
        tolerance: float,
        labels: Ints | None = None,
    ) -> None:
        self.chain, self.kill = chain, kill
        self.labels = components(chain.first, chain.targets) if labels is None else labels
        self.factors = reduce(*chain, kill, self.labels, float(budget), float(tolerance))

    @property
    def exact(self) -> bool:
        return self.factors.complete

    def values(
        self, rewards: Floats, accuracy: float, *, relative: bool = False
    ) -> tuple[Floats, bool]:
        """x with A x = rewards, and whether the residual fell by the factor `accuracy`.

        If `relative`, constants are ignored on both sides, so `kill` may be almost 0.
        """

        def centred(vector: Floats) -> Floats:
            if relative:
                vector -= vector.mean()
            return vector

        def precondition(vector: Floats) -> Floats:
            return centred(solve_values(self.factors, *self.chain, vector))

        def matvec(vector: Floats) -> Floats:
            return centred(_apply(*self.chain, self.kill, vector))

        if self.exact:
            return solve_values(self.factors, *self.chain, rewards), True
        return minimise_residual(matvec, precondition, centred(rewards.copy()), accuracy)

    def visits(
        self, inflow: Floats, accuracy: float, project: Operator = lambda vector: vector
    ) -> tuple[Floats, bool]:
        """x with x A = inflow, likewise. The iterates stay within the range of `project`."""

        def precondition(vector: Floats) -> Floats:
            return project(solve_visits(self.factors, *self.chain, vector))

        if self.exact:
            return precondition(inflow), True
        return minimise_residual(self.outflow, precondition, inflow, accuracy)

    def outflow(self, visits: Floats) -> Floats:
        """visits · A."""
        return net_outflow(*self.chain, self.kill, visits)


def minimise_residual(
    matvec: Operator, precondition: Operator, target: Floats, accuracy: float
) -> tuple[Floats, bool]:
    """Solve matvec(x) = target by preconditioned generalised conjugate residuals.

    Most solves here take under ten steps, to which SciPy's GMRES would add two.
    """
    solution, residual = np.zeros_like(target), target.copy()
    tolerance = accuracy * np.linalg.norm(target)
    steps, images = np.empty((2, _RESTART_LENGTH, len(target)))
    for iteration in range(_RESTART_LENGTH * _MAX_CYCLES):
        if np.linalg.norm(residual) <= tolerance:
            return solution, True
        k = iteration % _RESTART_LENGTH
        step = precondition(residual)
        image = matvec(step)
        if k:
            projections = images[:k] @ image
            step -= projections @ steps[:k]
            image -= projections @ images[:k]
        norm = np.linalg.norm(image)
        if not 0 < norm < np.inf:
            break
        np.multiply(step, 1 / norm, out=steps[k])
        np.multiply(image, 1 / norm, out=images[k])
        length = images[k] @ residual
        solution += length * steps[k]
        residual -= length * images[k]
    return solution, bool(np.linalg.norm(residual) <= tolerance)


@jit(nogil=True, refcount=False)
def _mix(mdp: Mdp, rows: Ints, mixture: Floats, chain: Chain, position: Ints) -> None:
    first, targets, weights = chain
    end = 0
    for state in range(len(rows)):
        begin = end
        for k in range(rows.shape[1]):
            row, probability = rows[state, k], mixture[state, k]
            e, last = mdp.first_entry[row], mdp.first_entry[row + 1]
            while probability > 0 and e < last:
                target, weight = np.uint32(mdp.targets[e]), probability * mdp.probabilities[e]
                e += 1
                if position[target] >= begin:
                    weights[position[target]] += weight
                elif target != state and weight > 0:
                    position[target], targets[end], weights[end] = end, target, weight
                    end += 1
        first[state + 1] = end


@jit
def _apply(first: Ints, targets: Ints, weights: Floats, kill: Floats, x: Floats) -> Floats:
    result = np.empty(len(x))
    for i in range(len(x)):
        total = kill[i] * x[i]
        for e in range(np.uint64(first[i]), np.uint64(first[i + 1])):
            total += weights[e] * (x[i] - x[np.uint64(targets[e])])
        result[i] = total
    return result


@jit
def net_outflow(first: Ints, targets: Ints, weights: Floats, kill: Floats, x: Floats) -> Floats:
    result = kill * x
    for i in range(len(x)):
        for e in range(first[i], first[i + 1]):
            result[i] += weights[e] * x[i]
            result[targets[e]] -= weights[e] * x[i]
    return result
