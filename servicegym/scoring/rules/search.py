"""Iterated local search over trees, one depth after another."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from servicegym.baselines.tree.nodes import (
    Tree,
    conditions,
    decide,
    grafted,
    nodes,
    trimmed,
)
from servicegym.common.arrays import Floats
from servicegym.common.progress import Activity, working
from servicegym.common.text import percent
from servicegym.scoring.rules.objective import Objective
from servicegym.scoring.rules.proposals import Sampler, Surrogate

_WORK = (0.0, 1e6, 3e6, 9e6)  # for each depth; a deeper one gets the last
_PATIENCE = (0, 15, 60, 200)  # restarts in a row that find nothing better, likewise
_MIN_EVALUATIONS = 12  # for each depth, however large the system
_TRIES = 8  # proposals that are evaluated before a tree counts as a local optimum
_PAIR_COST = 1.1  # of a test on two variables, in tests on one


class Scored(NamedTuple):
    tree: Tree
    merit: float
    valid: bool
    score: float  # the merit, less the price of the tree's tests
    shares: Floats | None  # None if the same policy was evaluated before


class TreeSearch:
    """The search at one depth does not depend on how many follow, and may not lower the value. So
    for one seed a deeper tree is never worse."""

    def __init__(self, objective: Objective, min_gain: float, effort: float, seed: int) -> None:
        self._objective, self._effort = objective, effort
        self._price = max(min_gain, 1e-10) * objective.scale
        self._generator = np.random.default_rng(seed)
        tables = objective.tables
        self._states = np.asfortranarray(tables.states)
        running = np.flatnonzero(~tables.terminal)
        self._running_states = np.asfortranarray(tables.states[running])
        self._sampler = Sampler(tables.states, running, self._generator)
        self._known: dict[bytes, tuple[float, bool]] = {}
        self._optimal_shares = objective.evaluate(objective.optimal_actions).shares
        self._tried_shares = self._optimal_shares  # a moving average over the restarts
        self._floor, self._limit = -np.inf, 0.0
        self._least_work = _MIN_EVALUATIONS * objective.work
        self._best: Scored | None = None

    def run(self, depth: int) -> Scored:
        """The best tree that was found. It is not `valid` only if none was."""
        usual = [_WORK[min(level, len(_WORK) - 1)] for level in range(1, depth + 1)]
        budgets = [0.0, *(self._effort * max(work, self._least_work) for work in usual)]
        with working("searching for a rule", sum(budgets)) as task:
            best = self._score(self._surrogate(self._optimal_shares).refitted(0, 0))
            for level in range(1, depth + 1):
                self._floor = best.merit if best.valid else -np.inf
                self._limit = self._objective.work + budgets[level]
                self._search(level, task, sum(budgets[: level + 1]))
                best = self._pruned()
                if self._objective.optimum - best.merit <= self._price:
                    break
        return best

    @property
    def _spent(self) -> bool:
        return self._objective.work >= self._limit

    def _search(self, depth: int, task: Activity, done_at_the_end: float) -> None:
        assert self._best is not None
        patience = self._effort * _PATIENCE[min(depth, len(_PATIENCE) - 1)]
        current, failures = self._climb(self._best, depth, -np.inf), 0
        while not self._spent and failures < patience:
            before = self._best
            task.done = done_at_the_end - (self._limit - self._objective.work)
            gap = (self._objective.optimum - before.merit) / self._objective.scale
            task.detail = f"depth {depth}" + (f", gap {percent(gap)}" if before.valid else "")
            found = self._climb(self._restart(current.tree, depth), depth, current.merit)
            loss = self._objective.optimum - self._best.score
            if found.score > current.score - 0.1 * loss * self._generator.exponential():
                current = found
            failures = failures + 1 if self._best is before else 0
            if self._objective.optimum - self._best.merit <= self._price:
                failures += 9  # nothing better is left to find, though something shorter may be

    def _restart(self, tree: Tree, depth: int) -> Scored:
        """Grow a random subtree anew, for the optimum's advantages. If it strays into states that
        were given too little weight, refit it with more on those."""
        routes = [route for route, _ in nodes(tree) if len(route) < depth]
        odds = np.array([0.4 ** len(route) for route in routes])
        route = routes[self._generator.choice(len(routes), p=odds / odds.sum())]
        share = self._generator.random() ** 2
        weights = (1 - share) * self._optimal_shares + share * self._tried_shares
        surrogate = self._surrogate(weights)
        grown = surrogate.regrown(tree, route, depth, self._generator)
        if self._generator.random() < 0.5:
            grown = surrogate.refitted(grown, depth)
        self._objective.work += surrogate.work
        best = last = self._score(grown)
        for _ in range(2):
            if last.shares is None or self._spent:
                break
            self._tried_shares = 0.9 * self._tried_shares + 0.1 * last.shares
            weights = 0.7 * weights + 0.3 * last.shares
            surrogate = self._surrogate(weights)
            last = self._score(surrogate.refitted(last.tree, depth))
            self._objective.work += surrogate.work
            best = max(best, last, key=lambda each: each.score)
        return best

    def _climb(self, start: Scored, depth: int, rival: float) -> Scored:
        """Take the first proposal that is better, until none is or it lags too far behind."""
        optimum, current = self._objective.optimum, start
        if start.shares is None and rival > -np.inf:
            return start
        for step in range(100):
            lagging = optimum - current.merit > (1.5 + 20 / 2**step) * (optimum - rival)
            if self._spent or (lagging and step):
                break
            tries = _TRIES * (3 if current.merit > rival else 1)
            for tree in self._proposals(current, depth):
                other = self._score(tree)
                if other.score > current.score + 1e-3 * self._price:
                    current = other
                    break
                tries -= other.shares is not None
                if not tries or self._spent:
                    return current
            else:
                break
        return current

    def _proposals(self, current: Scored, depth: int) -> Iterator[Tree]:
        """The most promising first, by the advantages under the current tree."""
        objective, tree = self._objective, current.tree
        actions = decide(tree, self._states)
        shares = objective.evaluate(actions).shares if current.shares is None else current.shares
        weights = 0.9 * shares + 0.1 * self._optimal_shares
        surrogate = self._surrogate(weights, objective.advantages(actions))
        found, refitted = surrogate.neighbours(tree, depth), surrogate.refitted(tree, depth)
        objective.work += surrogate.work
        yield refitted
        for _, other in sorted(found, key=lambda each: -each[0]):
            yield other

    def _surrogate(self, shares: Floats, advantages: Floats | None = None) -> Surrogate:
        """A little weight on every state keeps a tree sensible where no policy has yet been."""
        objective = self._objective
        weights = objective.blurred(shares, int(self._generator.choice([0, 2, 6])))
        weights += 10 ** self._generator.uniform(-7, -3) / len(weights)
        own = objective.optimal_advantages if advantages is None else advantages
        return self._sampler.surrogate(weights, own)

    def _pruned(self) -> Scored:
        """The best tree, once no test can be dropped. This is done whatever the budget."""
        while True:
            best = self._best
            assert best is not None
            for route, node in nodes(best.tree):
                for _, part in nodes(node):
                    self._score(grafted(best.tree, route, part))
            if self._best is best:
                return best

    def _score(self, tree: Tree) -> Scored:
        objective, tree = self._objective, trimmed(tree, self._running_states)
        actions = decide(tree, self._states)
        objective.work += 100 + 0.03 * len(actions)
        key, shares = hashlib.sha1(objective.rows_of(actions).data).digest(), None
        if key not in self._known:
            merit, valid, shares = objective.evaluate(actions)
            self._known[key] = merit, valid
        merit, valid = self._known[key]
        length = sum(_PAIR_COST if each.sign else 1 for each in conditions(tree))
        scored, best = Scored(tree, merit, valid, merit - self._price * length, shares), self._best
        if best is None or (
            merit >= self._floor
            and (valid, scored.score) > (best.valid, best.score + 1e-3 * self._price)
        ):
            self._best = scored
        return scored
