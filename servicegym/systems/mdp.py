"""A Markov decision process as sparse arrays."""

from typing import Any, NamedTuple

import numpy as np

from servicegym.common.arrays import Floats, Ints


class Mdp(NamedTuple):
    """A row for each allowed pair of state and action, in compressed sparse form.

    State s has the rows `first_row[s]` to `first_row[s + 1]`, and row r has the entries
    `first_entry[r]` to `first_entry[r + 1]`. A row may name a target twice.
    """

    first_row: Ints  # (states + 1,) int32
    first_entry: Ints  # (rows + 1,) int32
    targets: Ints  # (entries,) int32
    probabilities: Floats  # (entries,), all positive
    rewards: Floats  # (rows,)

    @property
    def n_states(self) -> int:
        return len(self.first_row) - 1

    def row_states(self) -> Ints:
        """The state of each row."""
        return np.repeat(np.arange(self.n_states, dtype=np.int32), np.diff(self.first_row))

    def longest_rows(self) -> Ints:
        """The most entries in any row of each state."""
        return np.asarray(np.maximum.reduceat(np.diff(self.first_entry), self.first_row[:-1]))

    def reward_scale(self) -> float:
        """The largest size of a state's best reward. That ignores penalties on single actions."""
        return float(np.abs(np.maximum.reduceat(self.rewards, self.first_row[:-1])).max())

    def matrix(self) -> Any:
        """A copy of the probabilities as a SciPy CSR array, (rows, states), in canonical form."""
        from scipy import sparse

        parts = self.probabilities, self.targets, self.first_entry
        matrix = sparse.csr_array(parts, shape=(len(self.rewards), self.n_states), copy=True)
        matrix.sum_duplicates()
        return matrix


def offsets(counts: Ints) -> Ints:
    """Where each of some runs of these lengths starts, and where the last one ends."""
    starts = np.zeros(len(counts) + 1, dtype=np.int32)
    np.cumsum(counts, out=starts[1:])
    return starts
