"""A finite system that is given as arrays."""

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.errors import unknown
from servicegym.common.jit import jit
from servicegym.systems.finite import FiniteSystem
from servicegym.systems.starts import Starts, normalised
from servicegym.systems.transitions import Moves, spans


class TableSystem(FiniteSystem):
    """States and actions that are known only by their numbers.

    Action a in state s is row s × actions + a of a compressed sparse matrix. The tables keep every
    state, even one that is never reached, so that the numbers stay as they were given.

    The arrays are not copied, so whoever makes one must give it arrays that nothing else changes.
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

    @classmethod
    def _prepare_values(cls, values: dict[str, Any]) -> Any:
        return values

    @property
    def actions(self) -> Sequence[str]:  # type: ignore[override]
        return tuple(map(str, range(self.mask.shape[1])))

    @property
    def episodic(self) -> bool:  # type: ignore[override]
        return bool(self.ends.any())

    def variables(self) -> dict[str, tuple[int, int]]:
        return {"state": (0, len(self.mask) - 1)}

    def start(self) -> Any:
        states = np.flatnonzero(self.start_distribution)
        return Starts(states[:, None], normalised(self.start_distribution[states], "start"))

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
    P: Any, R: Any, start: Any, mask: Any, terminal: Any, step_length: float, first_axis: str | None
) -> TableSystem:
    """The system of the arguments of `from_tables`. Its rows are checked when it is tabulated."""
    if not (isinstance(step_length, Real) and 0 < step_length < np.inf):
        raise ValueError(f"step_length={step_length!r}: must be a positive number")
    if first_axis not in (None, "state", "action"):
        raise ValueError(unknown("first_axis", first_axis, ("state", "action")))
    matrix = _matrix(_by_state("P", P, first_axis))
    states = matrix.shape[1]
    shape = (states, matrix.shape[0] // states)
    rewards, paid = _rewards(_by_state("R", R, first_axis), matrix, shape)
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


def _by_state(name: str, given: Any, first_axis: str | None) -> Any:
    """P or R with the state as its first axis: a dense array, or a sparse one of our own."""
    from scipy import sparse

    is_list = isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object)
    if is_list and np.iterable(given) and any(map(sparse.issparse, given)):
        parts = [sparse.csr_array(m if sparse.issparse(m) else _numbers(name, m)) for m in given]
        if any(part.shape != (parts[0].shape[0],) * 2 for part in parts):
            raise ValueError(f"{name} must have a square matrix of one size for each action")
        return _interleaved(parts)
    given = sparse.csr_array(given, copy=True) if sparse.issparse(given) else _numbers(name, given)
    if name == "P" and first_axis == "action" and _has_whole_actions(given):
        by_action = np.arange(given.shape[0]).reshape(-1, given.shape[1])
        return given[by_action.T.ravel()]
    if given.ndim != 3:
        return given
    swapped = given.swapaxes(0, 1)
    if first_axis is None and len(set(given.shape)) == 1 and not np.array_equal(given, swapped):
        warnings.warn(
            f"{name} has as many states as actions, and is read as [state, action, next state]. If "
            'it has a matrix for each action, pass first_axis="action"; if not, first_axis="state"',
            stacklevel=4,
        )
    return swapped if first_axis == "action" else given


def _interleaved(parts: list[Any]) -> Any:
    """One CSR array from one for each action. Stacking and sorting would copy them twice."""
    from scipy import sparse

    counts = np.column_stack([np.diff(part.indptr) for part in parts])
    first = np.append(0, counts.cumsum())
    first = first.astype(np.int32 if first[-1] < 2**31 else np.int64)
    data, indices = np.empty(first[-1]), np.empty(first[-1], first.dtype)
    for action, part in enumerate(parts):
        places = first[action : -1 : len(parts)].astype(np.int64)
        sources = part.indptr.astype(np.int64)
        _copy_rows(sources, part.data.astype(float, copy=False), places, data)
        _copy_rows(sources, part.indices, places, indices)
    return sparse.csr_array((data, indices, first), shape=(counts.size, len(counts)))


@jit(refcount=False)
def _copy_rows(first: Ints, values: Array, places: Ints, out: Array) -> None:
    for row in range(len(places)):
        for k in range(first[row + 1] - first[row]):
            out[np.uint64(places[row] + k)] = values[np.uint64(first[row] + k)]


def _has_whole_actions(matrix: Any) -> bool:
    return matrix.ndim == 2 and 0 not in matrix.shape and matrix.shape[0] % matrix.shape[1] == 0


def _matrix(P: Any) -> Any:
    """A CSR array, (states × actions, states)."""
    from scipy import sparse

    shape = P.shape
    if P.ndim == 3 and 0 < shape[0] == shape[2]:
        P = P.reshape(-1, shape[2])
    if not _has_whole_actions(P):
        by_action = len(shape) == 3 and shape[1] == shape[2]
        raise ValueError(
            f"P has shape {shape}: must be [state, action, next state], or a matrix with the row "
            "state × actions + action"
            + ('. For [action, state, next state], pass first_axis="action"' if by_action else "")
        )
    return sparse.csr_array(P, dtype=float)


def _rewards(R: Any, matrix: Any, shape: tuple[int, int]) -> tuple[Floats, Floats | None]:
    """The reward of each state and action, and that of each of the matrix's entries, if any."""
    states, actions = shape
    if R.shape in (shape, (states,), (states * actions,)):
        return np.array(np.broadcast_to(_numbers("R", R).reshape(states, -1), shape)), None
    if R.shape not in ((*shape, states), matrix.shape):
        raise ValueError(
            f"R has shape {R.shape}: with P of {states:,} states and {actions:,} actions it must "
            f"be [state, action], {shape}, [state, action, next state], or a sparse matrix for "
            "each action"
        )
    owners = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return np.zeros(shape), _numbers("R", R.reshape(matrix.shape)[owners, matrix.indices]).ravel()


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
    ends = np.isin(np.arange(states), given)
    if given.ndim > 1 or ends.sum() != given.size:
        raise ValueError(
            f"terminal must be {states:,} booleans, or distinct states from 0 to {states - 1:,}"
        )
    return ends


def _start_distribution(start: Any, states: int) -> Floats:
    given = _numbers("start", start)
    if given.shape == (states,):
        return given.copy()
    if given.ndim or not 0 <= given < states or given % 1:
        raise ValueError(
            f"start={start!r:.60}: must be a state from 0 to {states - 1:,}, or {states:,} "
            "probabilities"
        )
    return np.eye(1, states, int(given))[0]
