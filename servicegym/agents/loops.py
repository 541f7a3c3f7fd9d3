"""Keeping a greedy policy from going round for ever in an episodic system."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from servicegym.common.arrays import Bools, Floats, Ints

_ZERO_LENGTH, _MIN_REGRET = 1e-30, 1e-12  # the graph needs positive lengths


def actions_without_loops(values: Floats, moves: Ints, reached: Ints, rewarded: Bools) -> Ints:
    """The greedy actions, changed only where they would never lead to an end or to a gain.

    An action that merely puts off the end is worth as much as the best one, so noise often ranks
    it first. A state that is trapped so takes the way out that gives up the least value.

    Args:
        values: (states, actions). A state whose best value is 0 promises nothing, and is an end.
        moves: For each transition that was seen, its flat index into `values`.
        reached: The state that each led to.
        rewarded: Whether each paid a positive reward.
    """
    states, width = values.shape
    actions, best = values.argmax(axis=1), values.max(axis=1)
    tried, numbers = np.unique(moves, return_inverse=True)
    sources, nodes = tried // width, states + np.arange(len(tried))
    regrets = np.maximum(best[sources] - values.ravel()[tried], _MIN_REGRET)
    regrets[tried % width == actions[sources]] = _ZERO_LENGTH
    # The edges run backwards: from a state to the moves that reach it, and from a move to its own.
    lengths = np.r_[np.full(len(moves), _ZERO_LENGTH), regrets]
    edges = np.r_[reached, nodes].astype(np.int32), np.r_[nodes[numbers], sources].astype(np.int32)
    graph = sparse.csr_array((lengths, edges), shape=(states + len(tried),) * 2)
    ends = np.union1d(np.flatnonzero(best == 0), nodes[numbers[rewarded]])
    if len(ends):
        previous = dijkstra(graph, indices=ends, min_only=True, return_predecessors=True)[1][
            :states
        ]
        actions[previous >= 0] = tried[previous[previous >= 0] - states] % width
    return np.asarray(actions)
