"""A finite system that is given as arrays."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.systems.finite import FiniteSystem, Transition
from servicegym.systems.transitions import Moves, spans


class TableSystem(FiniteSystem):
    """States and actions that are known only by their numbers.

    Action a in state s is row s × actions + a of a compressed sparse matrix. The tables keep every
    state, even one that is never reached, so that the numbers stay as they were given.
    """

    vectorized = True

    first_entry: np.ndarray  # (rows + 1,)
    targets: np.ndarray  # (entries,)
    probabilities: np.ndarray  # (entries,)
    entry_rewards: np.ndarray | None  # (entries,)
    rewards: np.ndarray  # (states, actions)
    mask: np.ndarray  # (states, actions)
    ends: np.ndarray  # (states,)
    start_distribution: np.ndarray  # (states,)
    length: float = 1

    @property
    def actions(self) -> Sequence[str]:  # type: ignore[override]
        return tuple(map(str, range(self.mask.shape[1])))

    @property
    def episodic(self) -> bool:  # type: ignore[override]
        return bool(self.ends.any())

    def variables(self) -> dict[str, tuple[int, int]]:
        return {"state": (0, len(self.mask) - 1)}

    def start(self) -> list[Transition]:
        states = np.flatnonzero(self.start_distribution).tolist()
        return [(self.start_distribution[state], (state,)) for state in states]

    def allowed(self, state: Any, action: int) -> Any:
        return self.mask[state.state, action]

    def terminal(self, state: Any) -> Any:
        return self.ends[state.state]

    def reward(self, state: Any, action: int) -> Any:
        return self.rewards[state.state, action]

    def transitions(self, state: Any, action: int) -> Any:
        rows = state.state * self.mask.shape[1] + action
        counts = self.first_entry[rows + 1] - self.first_entry[rows]
        entries = spans(self.first_entry[rows], counts)
        paid = None if self.entry_rewards is None else self.entry_rewards[entries]
        return Moves(counts, self.probabilities[entries], self.targets[entries, None], paid)

    def metrics(self, state: Any, action: int) -> dict[str, Any]:
        return {}

    def step_length(self) -> float:
        return self.length


def reachable_from(starts: Bools, sources: Ints, targets: Ints) -> Bools:
    """Which states can be reached from those marked, along these edges."""
    from scipy.sparse import csgraph, csr_array

    edges = sources.astype(np.int32), targets.astype(np.int32)
    graph = csr_array((np.ones(len(sources)), edges), shape=(len(starts),) * 2)
    steps = csgraph.dijkstra(graph, indices=np.flatnonzero(starts), unweighted=True, min_only=True)
    return np.asarray(np.isfinite(steps))


def table_system(
    P: Any, R: Any, start: Any, mask: Any, terminal: Any, step_length: float
) -> TableSystem:
    """The system of the arguments of `from_tables`. Its rows are checked when it is tabulated."""
    if not (isinstance(step_length, Real) and 0 < step_length < np.inf):
        raise ValueError(f"step_length={step_length!r}: must be a positive number")
    matrix = _matrix(P)
    states = matrix.shape[1]
    shape = (states, matrix.shape[0] // states)
    given, paid = _numbers("R", R), None
    if given.shape == (*shape, states):
        owners = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        paid, rewards = given.reshape(-1, states)[owners, matrix.indices], np.zeros(shape)
    elif given.shape in (shape, shape[:1], matrix.shape[:1]):
        rewards = np.broadcast_to(given.reshape(states, -1), shape)
    else:
        raise ValueError(
            f"R has shape {given.shape}: with P of {states:,} states and {shape[1]:,} actions it "
            f"must be [state, action], {shape}, or [state, action, next state]"
        )
    allowed = rewards != -np.inf
    if mask is not None:
        allowed &= _flags("mask", mask, shape)
    return TableSystem(
        first_entry=matrix.indptr,
        targets=matrix.indices,
        probabilities=matrix.data,
        entry_rewards=paid,
        rewards=rewards,
        mask=allowed,
        ends=_ends(terminal, states),
        start_distribution=_start_distribution(start, states),
        length=step_length,
    )


def _matrix(P: Any) -> Any:
    """A CSR array, (states × actions, states)."""
    from scipy import sparse

    if isinstance(P, list | tuple) and P and all(map(sparse.issparse, P)):
        if any(each.shape != (P[0].shape[0],) * 2 for each in P):
            raise ValueError("P must have a square matrix of one size for each action")
        by_state = np.arange(len(P) * P[0].shape[0]).reshape(len(P), -1).T.ravel()
        P = sparse.vstack(P, format="csr")[by_state]
    P = P if sparse.issparse(P) else _numbers("P", P)
    shape = P.shape
    by_rows = len(shape) == 2 and shape[1] and shape[0] % shape[1] == 0
    if 0 in shape or not (by_rows or (len(shape) == 3 and shape[0] == shape[2])):
        by_action = len(shape) == 3 and shape[1] == shape[2]
        raise ValueError(
            f"P has shape {shape}: must be [state, action, next state], or a matrix with the row "
            "state × actions + action"
            + (". If it is [action, state, next state], pass P.swapaxes(0, 1)" if by_action else "")
        )
    return sparse.csr_array(P.reshape(-1, shape[-1]), dtype=float)


def _numbers(name: str, value: Any) -> Floats:
    try:
        return np.asarray(value.toarray() if hasattr(value, "toarray") else value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, with rows of one length") from None


def _flags(name: str, value: Any, shape: tuple[int, ...]) -> Bools:
    flags = _numbers(name, value)
    if flags.shape != shape or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"{name} must be booleans of shape {shape}")
    return flags.astype(bool)


def _ends(terminal: Any, states: int) -> Bools:
    given: Array = np.asarray([] if terminal is None else terminal)
    if given.dtype == bool:
        return _flags("terminal", given, (states,))
    numbers = np.arange(states)
    if given.ndim > 1 or not np.isin(given, numbers).all() or len(np.unique(given)) < given.size:
        raise ValueError(
            f"terminal must be {states:,} booleans, or distinct states from 0 to {states - 1:,}"
        )
    return np.isin(numbers, given)


def _start_distribution(start: Any, states: int) -> Floats:
    given = _numbers("start", start)
    if given.shape == (states,):
        return given
    if given.ndim or not 0 <= given < states or given % 1:
        raise ValueError(
            f"start={start!r:.60}: must be a state from 0 to {states - 1:,}, or {states:,} "
            "probabilities"
        )
    return np.eye(1, states, int(given))[0]
