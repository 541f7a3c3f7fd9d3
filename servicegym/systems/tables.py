"""A finite system's reachable states and transitions, found once and shared."""

import weakref
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.errors import TooLargeError
from servicegym.common.parameters import plain
from servicegym.systems.dynamics import Dynamics
from servicegym.systems.finite import FiniteSystem
from servicegym.systems.mdp import Mdp, offsets
from servicegym.systems.state_index import StateIndex

MAX_STATES = 5_000_000
MAX_TRANSITIONS = 200_000_000

_BATCH = 50_000
_STATES_KEPT = 2_000_000  # of tables that no env holds any more

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Tables:
    """Every state that can be reached from the start, in lexicographic order."""

    dynamics: Dynamics
    index: StateIndex
    start: int
    masks: Bools  # (states, actions)
    rows: Ints  # (states, actions): the row of `mdp` that choosing the action leads to
    terminal: Bools  # (states,); such a state stays put and pays nothing
    mdp: Mdp
    _derived: dict[Hashable, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return tabulate, (self.dynamics.system,)

    @property
    def states(self) -> Ints:
        return self.index.states

    def find(self, observations: Array) -> Ints:
        """The number of each state, given as rows of whole numbers."""
        if observations.shape[1:] != self.states.shape[1:]:
            raise ValueError(f"an observation must be ({', '.join(self.dynamics.variables)})")
        with np.errstate(invalid="ignore"):
            found = self.index.find(observations)
        missing = (found < 0) | (self.states[found] != observations).any(axis=1)
        if missing.any():
            state = self.dynamics.words(observations[missing.argmax()])
            raise ValueError(f"{self.dynamics.name} can never be in state ({state})")
        return found

    def actions_of(self, rows: Ints) -> Ints:
        """The action of each state's row."""
        return np.asarray(((self.rows == rows[:, None]) & self.masks).argmax(axis=1))

    def derived(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """`compute()`, remembered under `key` for as long as these tables live."""
        if key not in self._derived:
            self._derived[key] = compute()
        result: Result = self._derived[key]
        return result


_shared: weakref.WeakValueDictionary[Hashable, Tables] = weakref.WeakValueDictionary()
_recent: deque[Tables] = deque(maxlen=8)


def fits(system: FiniteSystem) -> bool:
    return system.size() <= MAX_STATES


def tabulate(system: FiniteSystem) -> Tables:
    """The system's tables. Equal systems get the same object."""
    key = (type(system), repr(plain(system.model_dump())))
    tables = _shared.get(key)
    if tables is None:
        dynamics = Dynamics(system)
        if not fits(system):
            raise _too_large(dynamics, f"up to {system.size():,} states", MAX_STATES)
        while _recent and system.size() + sum(len(t.states) for t in _recent) > _STATES_KEPT:
            _recent.popleft()
        tables = _shared[key] = _fill(dynamics, _explore(dynamics))
        _recent.append(tables)
    return tables


def _explore(dynamics: Dynamics) -> StateIndex:
    """Search breadth first from the start. This also finds the clock rate, if none is given."""
    seen = StateIndex(len(dynamics.variables))
    seen.add(dynamics.start[None])
    done, transitions, fastest = 0, 0, 0.0
    while done < seen.count:
        batch = seen.states[done : done + _BATCH]
        done += len(batch)
        batch = batch[~dynamics.terminal(batch)]
        masks = dynamics.masks(batch)
        for action in np.flatnonzero(masks.any(axis=0)).tolist():
            weights, targets = dynamics.moves(batch[masks[:, action]], action)
            seen.add(targets.reshape(-1, targets.shape[2]))
            transitions += int(np.count_nonzero(weights))
            if dynamics.needs_clock:
                fastest = max(fastest, float(weights.sum(axis=1).max()))
        if seen.count > MAX_STATES:
            raise _too_large(dynamics, f"over {seen.count:,} states", MAX_STATES)
        if transitions > MAX_TRANSITIONS:
            raise _too_large(dynamics, f"over {transitions:,} transitions", MAX_TRANSITIONS)
    if dynamics.needs_clock:
        dynamics.clock = fastest or 1.0
    ordered = StateIndex(len(dynamics.variables))
    ordered.add(seen.states[np.lexsort(seen.states.T[::-1])])
    return ordered


def _fill(dynamics: Dynamics, index: StateIndex) -> Tables:
    batches = [_fill_batch(dynamics, index, first) for first in range(0, index.count, _BATCH)]
    masks, taken, terminal, rewards, counts, targets, probabilities = (
        np.concatenate(parts) for parts in zip(*batches, strict=True)
    )
    own_rows = (np.cumsum(masks, dtype=np.int32) - 1).reshape(masks.shape)
    rows = np.take_along_axis(own_rows, taken, axis=1)
    mdp = Mdp(offsets(masks.sum(axis=1)), offsets(counts), targets, probabilities, rewards)
    start = int(index.find(dynamics.start[None])[0])
    return Tables(dynamics, index, start, masks, rows, terminal, mdp)


def _fill_batch(dynamics: Dynamics, index: StateIndex, first: int) -> tuple[Array, ...]:
    states = index.states[first : first + _BATCH]
    masks, terminal = dynamics.masks(states), dynamics.terminal(states)
    row_of = (np.cumsum(masks) - 1).reshape(masks.shape)
    running = masks & ~terminal[:, None]
    outcomes = {
        action: dynamics.outcomes(states[running[:, action]], action)
        for action in np.flatnonzero(running.any(axis=0)).tolist()
    }
    width = max((each.probabilities.shape[1] for each in outcomes.values()), default=1)
    rewards: Floats = np.zeros(row_of[-1, -1] + 1)
    probabilities = np.zeros((len(rewards), width))
    targets = np.zeros((len(rewards), width), dtype=np.int32)
    probabilities[row_of[terminal, 0], 0] = 1
    targets[row_of[terminal, 0], 0] = first + np.flatnonzero(terminal)
    for action, each in outcomes.items():
        rows, (n, k) = row_of[running[:, action], action], each.probabilities.shape
        rewards[rows] = each.rewards
        probabilities[rows, :k] = each.probabilities
        targets[rows, :k] = index.find(each.targets.reshape(n * k, -1)).reshape(n, k)
    possible = probabilities > 0
    if (targets[possible] < 0).any():
        raise ValueError(f"{dynamics.name} gave different transitions when asked a second time")
    taken = dynamics.effective(states, masks).astype(np.int32)
    counts = possible.sum(axis=1, dtype=np.int32)
    return masks, taken, terminal, rewards, counts, targets[possible], probabilities[possible]


def _too_large(dynamics: Dynamics, amount: str, limit: int) -> TooLargeError:
    spans = dynamics.high - dynamics.low + 1
    widest = int(spans.argmax())
    high, share = int(dynamics.high[widest]), min(MAX_STATES / dynamics.system.size(), 0.5)
    # The parameter that is the top of the widest variable, if one is.
    tops = [k for k, v in dynamics.system if high == v or (isinstance(v, tuple) and high in v)]
    name = tops[0] if tops else dynamics.variables[widest]
    cap = int(spans[widest] * share) + int(dynamics.low[widest]) - 1
    advice = f"cap {name} at about {cap:,}" if cap > dynamics.low[widest] + 1 else f"cap {name}"
    return TooLargeError(
        f"{dynamics.name} has {amount}, and exact methods take at most {limit:,}. "
        f"Lower its capacity ({advice}; it is now {high:,}), or score policies by simulation."
    )
