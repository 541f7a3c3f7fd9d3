"""Decision trees over a finite system's variables. A leaf is an action's number in the tables."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from servicegym.common.arrays import Bools, Ints

MAX_DEPTH = 8


class Condition(NamedTuple):
    """state[first] + sign × state[second] ≥ threshold. With a sign of 0 it tests one variable."""

    first: int
    second: int
    sign: int
    threshold: int

    def holds(self, states: Ints) -> Bools:
        values = states[:, self.first]
        if self.sign:
            values = values + self.sign * states[:, self.second]
        return np.asarray(values >= self.threshold)


class Split(NamedTuple):
    condition: Condition
    yes: "Tree"
    no: "Tree"


Tree: TypeAlias = Split | int

Route: TypeAlias = tuple[bool, ...]
"""The answers that lead from the root to a node."""


def decide(tree: Tree, states: Ints) -> Ints:
    """The action in each state."""
    if isinstance(tree, int):
        return np.full(len(states), tree)
    return np.where(tree.condition.holds(states), decide(tree.yes, states), decide(tree.no, states))


def depth_of(tree: Tree) -> int:
    return 0 if isinstance(tree, int) else 1 + max(depth_of(tree.yes), depth_of(tree.no))


def nodes(tree: Tree, route: Route = ()) -> Iterator[tuple[Route, Tree]]:
    """Every subtree, each before those within it."""
    yield route, tree
    if isinstance(tree, Split):
        yield from nodes(tree.yes, (*route, True))
        yield from nodes(tree.no, (*route, False))


def conditions(tree: Tree) -> list[Condition]:
    return [node.condition for _, node in nodes(tree) if isinstance(node, Split)]


def reaching(tree: Tree, route: Route, states: Ints) -> Bools:
    """Which states take this route."""
    inside = np.ones(len(states), dtype=bool)
    for answer in route:
        assert isinstance(tree, Split)
        inside &= tree.condition.holds(states) == answer
        tree = tree.yes if answer else tree.no
    return inside


def grafted(tree: Tree, route: Route, subtree: Tree) -> Tree:
    """The tree with `subtree` at the end of the route."""
    if not route:
        return subtree
    assert isinstance(tree, Split)
    if route[0]:
        return tree._replace(yes=grafted(tree.yes, route[1:], subtree))
    return tree._replace(no=grafted(tree.no, route[1:], subtree))


def trimmed(tree: Tree, states: Ints) -> Tree:
    """The same policy in these states, with no test and no variable in a test that is needless."""
    if isinstance(tree, int):
        return tree
    holds = tree.condition.holds(states)
    if holds.all() or not holds.any():
        return trimmed(tree.yes if holds.any() else tree.no, states)
    above, below = states[holds], states[~holds]
    yes, no = trimmed(tree.yes, above), trimmed(tree.no, below)
    if yes == no:
        return yes
    for v in tree.condition[:2] if tree.condition.sign else ():
        if (least := int(above[:, v].min())) > below[:, v].max():
            return Split(Condition(v, v, 0, least), yes, no)
        if (least := int(below[:, v].min())) > above[:, v].max():
            return Split(Condition(v, v, 0, least), no, yes)
    return Split(tree.condition, yes, no)
