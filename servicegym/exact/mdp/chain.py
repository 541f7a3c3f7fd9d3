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

_DIRECTIONS = 20  # kept by the iterative solver, which then restarts
_RESTARTS = 3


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
        """Whether from some state it may never reach `ends`, each of which stays put."""
        labels = components(self.first, self.targets)
        return bool((closed(self.first, self.targets, labels)[labels] & ~ends).any())

    def part(self, states: Ints) -> "Chain":
        """The chain on `states`, which it must never leave, numbered afresh."""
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


def chain_of_mixture(mdp: Mdp, rows: Ints, shares: Floats) -> Chain:
    """The chain in which state s takes each of `rows[s]` with the chance in `shares[s]`."""
    count, taken = len(rows), rows[shares > 0]
    room = min(int((mdp.first_entry[1:][taken] - mdp.first_entry[taken]).sum()), len(mdp.targets))
    chain = Chain(np.zeros(count + 1, np.int32), np.empty(room, np.int32), np.empty(room))
    _mix(mdp, rows, shares, chain, np.full(count, -1, np.int32))
    end = chain.first[-1]
    return Chain(chain.first, chain.targets[:end], chain.weights[:end])


class Equations:
    """A = diag(kill + row sums) − weights: the chain, stopped in each step with chance `kill`.

    The factors are exact if they take at most `budget` operations. Otherwise fill-in below
    `tolerance` is dropped, and the equations are solved iteratively with them.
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

        If `relative`, constants are ignored on both sides, which keeps a tiny `kill` harmless.
        """

        def level(vector: Floats) -> Floats:
            if relative:
                vector -= vector.mean()
            return vector

        def guess(vector: Floats) -> Floats:
            return level(solve_values(self.factors, *self.chain, vector))

        def times(vector: Floats) -> Floats:
            return level(_apply(*self.chain, self.kill, vector))

        if self.exact:
            return solve_values(self.factors, *self.chain, rewards), True
        return minimise_residual(times, guess, level(rewards.copy()), accuracy)

    def visits(
        self, inflow: Floats, accuracy: float, project: Operator = lambda vector: vector
    ) -> tuple[Floats, bool]:
        """x with x A = inflow, likewise. The search is kept within the range of `project`."""

        def guess(vector: Floats) -> Floats:
            return project(solve_visits(self.factors, *self.chain, vector))

        if self.exact:
            return guess(inflow), True
        return minimise_residual(self.outflow, guess, inflow, accuracy)

    def outflow(self, visits: Floats) -> Floats:
        """visits · A."""
        return net_outflow(*self.chain, self.kill, visits)


def minimise_residual(
    times: Operator, guess: Operator, target: Floats, accuracy: float
) -> tuple[Floats, bool]:
    """Solve times(x) = target by generalised conjugate residuals, preconditioned with `guess`.

    Most solves here take under ten steps, to which SciPy's GMRES would add two.
    """
    solution, residual = np.zeros_like(target), target.copy()
    goal = accuracy * np.linalg.norm(target)
    steps, images = np.empty((2, _DIRECTIONS, len(target)))
    for turn in range(_DIRECTIONS * _RESTARTS):
        if np.linalg.norm(residual) <= goal:
            return solution, True
        k = turn % _DIRECTIONS
        step = guess(residual)
        image = times(step)
        if k:
            overlap = images[:k] @ image
            step -= overlap @ steps[:k]
            image -= overlap @ images[:k]
        size = np.linalg.norm(image)
        if not 0 < size < np.inf:
            break
        np.multiply(step, 1 / size, out=steps[k])
        np.multiply(image, 1 / size, out=images[k])
        length = images[k] @ residual
        solution += length * steps[k]
        residual -= length * images[k]
    return solution, bool(np.linalg.norm(residual) <= goal)


@jit(nogil=True, refcount=False)
def _mix(mdp: Mdp, rows: Ints, shares: Floats, chain: Chain, place: Ints) -> None:
    first, targets, weights = chain
    end = 0
    for state in range(len(rows)):
        begin = end
        for k in range(rows.shape[1]):
            row, share = rows[state, k], shares[state, k]
            e, last = mdp.first_entry[row], mdp.first_entry[row + 1]
            while share > 0 and e < last:
                target, weight = np.uint32(mdp.targets[e]), share * mdp.probabilities[e]
                e += 1
                if place[target] >= begin:
                    weights[place[target]] += weight
                elif target != state and weight > 0:
                    place[target], targets[end], weights[end] = end, target, weight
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
