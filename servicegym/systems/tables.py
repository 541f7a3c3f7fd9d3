"""A finite system's reachable states and transitions, found once and shared."""

import weakref
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.fingerprint import fingerprint
from servicegym.common.progress import working
from servicegym.systems.dynamics import Dynamics
from servicegym.systems.finite import FiniteSystem
from servicegym.systems.mdp import Mdp, offsets
from servicegym.systems.repeatability import Generators, check_methods
from servicegym.systems.search import Entries, GrowingArray, StateSearch
from servicegym.systems.sizing import too_large
from servicegym.systems.starts import Starts
from servicegym.systems.state_index import StateIndex
from servicegym.systems.table_system import reachable_from

MAX_STATES = 10_000_000
MAX_TRANSITIONS = 200_000_000
"""Half as many are allowed if they carry rewards."""

MAX_PAIRS = 500_000_000
"""States × actions, for a system with action variables."""

_BYTES_KEPT = 400 * 2**20  # of tables that no env holds any more
_WORTH_MERGING = 8  # entries in the mean row

Result = TypeVar("Result")


class Outcomes(NamedTuple):
    """Each row's transitions as the system lists them, which is how envs draw them."""

    first_entry: Ints  # (rows + 1,)
    targets: Ints  # (entries,)
    probabilities: Floats  # (entries,)
    rewards: Floats | None  # (entries,): the step's whole reward, if that depends on the outcome


@dataclass(frozen=True, eq=False)
class Tables:
    """Every state that can be reached from the start, in lexicographic order."""

    dynamics: Dynamics
    index: StateIndex
    starts: Starts  # of states' numbers
    masks: Bools  # (states, actions)
    rows: Ints  # (states, actions): the row of `mdp` that choosing the action leads to
    terminal: Bools  # (states,); such a state stays put and pays nothing
    mdp: Mdp  # with mean rewards
    outcomes: Outcomes  # the arrays of `mdp`, unless that has merged repeated targets
    _derived: dict[Hashable, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return tabulate, (self.dynamics.system,)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Tables":
        return self

    @property
    def states(self) -> Ints:
        return self.index.states

    @property
    def start(self) -> int:
        """The state in which episodes begin, or the likeliest one."""
        return int(self.starts.states[self.starts.chances.argmax()])

    @property
    def start_distribution(self) -> Floats:
        return np.asarray(np.bincount(*self.starts, minlength=len(self.states)), dtype=float)

    @property
    def reachable(self) -> Bools:
        """Which states can be reached from a start. Only a `TableSystem` has others."""
        mdp = self.mdp
        sources = mdp.row_states().repeat(np.diff(mdp.first_entry))
        return reachable_from(self.start_distribution > 0, sources, mdp.targets)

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

    def can_pay(self, state: int, action: int, reached: int, reward: float) -> bool:
        """Whether choosing the action can lead to `reached` with this reward, as float32 has it."""
        row = self.rows[state, action]
        first_entry, targets, _, rewards = self.outcomes
        entries = slice(first_entry[row], first_entry[row + 1])
        paid = self.mdp.rewards[row] if rewards is None else rewards[entries]
        close = np.abs(paid - reward) <= 1e-6 * abs(reward) + 1e-12
        return bool((close & (targets[entries] == reached)).any())

    def derived(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """`compute()`, remembered under `key` for as long as these tables live."""
        if key not in self._derived:
            self._derived[key] = compute()
        result: Result = self._derived[key]
        return result


_shared: weakref.WeakValueDictionary[Hashable, Tables] = weakref.WeakValueDictionary()
_recent: deque[Tables] = deque(maxlen=8)


def fits(dynamics: Dynamics) -> bool:
    """Whether the system is within the limits that can be told without a search."""
    size = dynamics.system.size()
    return size <= MAX_STATES and size * _counted_actions(dynamics) <= MAX_PAIRS


def tabulate(system: FiniteSystem) -> Tables:
    """The system's tables. Equal systems get the same object."""
    key = fingerprint(system)
    tables = _shared.get(key)
    if tables is None:
        dynamics, size = Dynamics(system), system.size()
        if size > MAX_STATES:
            raise too_large(system, f"up to {size:,} states", MAX_STATES, MAX_STATES / size)
        if not fits(dynamics):
            pairs = size * dynamics.choices.count
            amount = f"up to {pairs:,} pairs of a state and an action"
            raise too_large(system, amount, MAX_PAIRS, MAX_PAIRS / pairs, with_actions=True)
        while _recent and 200 * size + sum(map(_bytes, _recent)) > _BYTES_KEPT:
            _recent.popleft()
        tables = _shared[key] = _build(dynamics)
        _recent.append(tables)
    return tables


def _counted_actions(dynamics: Dynamics) -> int:
    return dynamics.choices.count if dynamics.choices.variables else 1


def _bytes(tables: Tables) -> int:
    """Roughly the memory of the tables, with what is derived from them."""
    return 20 * len(tables.outcomes.targets) + 25 * tables.rows.size


def _build(dynamics: Dynamics) -> Tables:
    def check_size(states: int, entries: Entries) -> None:
        if states > MAX_STATES:
            raise too_large(dynamics.system, f"over {states:,} states", MAX_STATES)
        if len(entries) > (limit := MAX_TRANSITIONS // (1 + entries.rewarded)):
            amount = f"over {len(entries):,} transitions"
            amount += " with rewards" if entries.rewarded else ""
            raise too_large(dynamics.system, amount, limit, with_actions=True)

    generators = Generators(dynamics.system)
    search = StateSearch(dynamics, check_size)
    index, masks, terminal = search.index, search.masks, search.terminal
    first_row, rows = offsets(masks.sum(axis=1)), np.empty(masks.shape, dtype=np.int32)
    entries, means = Entries(), GrowingArray(np.float64)
    with working("filling tables", total=index.count) as task:
        for block, moves, rewards in search.blocks():
            if moves.rewards is not None:
                paid = moves.rewards + rewards.repeat(moves.counts)
                rewards += moves.sums(moves.weights * moves.rewards)
                moves = moves._replace(rewards=paid)
            entries.extend(moves)
            means.extend(rewards)
            own = masks[block]
            own_rows = (first_row[block.start] - 1 + own.cumsum()).reshape(own.shape)
            if not own.all():
                taken = dynamics.effective(index.states[block], own)
                own_rows = np.take_along_axis(own_rows, taken, axis=1)
            rows[block], task.done = own_rows, block.start
    del search
    check_methods(dynamics, index.states, masks & ~terminal[:, None], len(entries), generators)
    if not (entries.rewarded or dynamics.defines("reward")):
        raise ValueError(
            f"{dynamics.name} must define reward(), or give its transitions rewards as a third item"
        )
    counts, probabilities, targets, payments = entries.moves()
    outcomes = Outcomes(offsets(counts), targets, probabilities, payments)
    mdp = _merged(Mdp(first_row, *outcomes[:3], means.array()))
    starts = dynamics.starts._replace(states=index.find(dynamics.starts.states))
    return Tables(dynamics, index, starts, masks, rows, terminal, mdp, outcomes)


def _merged(mdp: Mdp) -> Mdp:
    """The process with one entry for each target of a row, if that saves a third of them."""
    if len(mdp.targets) < _WORTH_MERGING * len(mdp.rewards):
        return mdp
    matrix = mdp.matrix()
    if 3 * matrix.nnz > 2 * len(mdp.targets):
        return mdp
    first_entry, targets = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    return Mdp(mdp.first_row, first_entry, targets, matrix.data.copy(), mdp.rewards)
