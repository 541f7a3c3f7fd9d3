"""A finite system as a compiled simulator that can be restarted in any state.

Learners get samples from it, and never the probabilities behind them. A *row* is an allowed pair
of a state and an action, and a *choice* is a row's place among those of its state.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from servicegym.agents.storage import Arrays
from servicegym.agents.task import Task
from servicegym.baselines.learned.inputs import FLAG, Inputs
from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.common.jit import jit
from servicegym.common.streams import new_streams, uniform
from servicegym.envs.finite import FiniteEnv
from servicegym.envs.sampler import draw_entry, sampler_of
from servicegym.systems.tables import Tables

AT_RANDOM = -1
"""The choice that stands for any of a state's, with equal chances."""

LONGEST_EPISODE = 10_000
"""Where learners cut an episode that has no time limit, since a policy may never end it."""

_PATHS = 4
_CONTINUING_PATH = 20_000  # mean steps between restarts, which free a path from any trap
_BLOCK = 512  # draws at a time
_SHORT_ROW = 8
_MOST_FLAGS = 2_000


class Simulator(NamedTuple):
    """For compiled code. Indices are unsigned, which spares it the check for negative ones."""

    first_row: Array  # (states + 1,)
    first_entry: Array  # (rows + 1,)
    cumulative: Floats  # (entries,)
    targets: Array  # (entries,)
    rewards: Floats  # (entries,) if `by_entry`, and else (rows,)
    by_entry: bool
    terminal: Bools
    longest: int  # entries in a row


def simulator_of(tables: Tables) -> Simulator:
    def build() -> Simulator:
        sampler, first_entry = sampler_of(tables), tables.outcomes.first_entry
        paid = sampler.paid
        return Simulator(
            tables.mdp.first_row.view(np.uint32),
            first_entry.view(np.uint32),
            sampler.cumulative,
            sampler.targets,
            sampler.rewards[tables.masks.ravel()] if paid is None else paid,
            paid is not None,
            tables.terminal,
            int(np.diff(first_entry).max()),
        )

    return tables.derived("learners' simulator", build)


def numbered_inputs(task: Task) -> Inputs | None:
    """A flag for each state, if states are only numbers, and few enough."""
    assert isinstance(task.env, FiniteEnv)
    states = task.env.tables.states
    few = task.numbered and len(states) <= _MOST_FLAGS
    return Inputs.of((0, FLAG, states[:, 0], 0, 1)) if few else None


def choices_of(masks: Bools, actions: Ints) -> Ints:
    """The choice that each allowed action is."""
    return np.asarray((masks & (np.arange(masks.shape[1]) < actions[:, None])).sum(axis=1))


@jit(inline=True)
def step(simulator: Simulator, row: int, draw: float) -> tuple[float, np.uint64]:
    """The reward and the next state, for a uniform draw."""
    own = np.uint64(row)
    entry: Any = np.uint64(simulator.first_entry[own])
    if simulator.longest <= _SHORT_ROW:
        entry = draw_entry(simulator.cumulative, entry, draw, simulator.longest)
    else:
        last = np.uint64(simulator.first_entry[own + np.uint64(1)]) - np.uint64(1)
        while entry < last:
            middle = (entry + last) >> np.uint64(1)
            below = simulator.cumulative[middle] <= draw
            entry, last = (middle + np.uint64(1), last) if below else (entry, middle)
    reward = simulator.rewards[entry if simulator.by_entry else own]
    return reward, np.uint64(simulator.targets[entry])


@jit(inline=True)
def _row(simulator: Simulator, state: Any, choice: int, streams: Array, i: int) -> int:
    first = np.int64(simulator.first_row[state])
    if choice == AT_RANDOM:
        width = np.int64(simulator.first_row[state + np.uint64(1)]) - first
        return int(first + np.int64(uniform(streams, i) * width))
    return int(first + choice)


@jit
def play(simulator: Simulator, choices: Ints, states: Array, streams: Array, steps: int) -> Floats:
    """Follow `choices` from each of `states`, which move, for `steps` or until the end.

    Returns each run's reward and steps, (2, runs). Run i draws from `streams[i]` alone.
    """
    totals, own = np.zeros((2, len(states))), streams ^ np.uint64(0x5851F42D4C957F2D)
    for _ in range(steps):
        running = False
        for i in range(len(states)):
            if not simulator.terminal[states[i]]:
                row = _row(simulator, states[i], choices[states[i]], own, i)
                reward, states[i] = step(simulator, row, uniform(streams, i))
                totals[0, i] += reward
                totals[1, i] += 1
                running = True
        if not running:
            break
    return totals


class Experience:
    """What a learner has sampled from a finite system, merged by state.

    It *walks* under its policy, with a few random actions, to find the states that matter. It then
    *probes* those: it restarts in a state, and takes every allowed action there with the same
    random draw, so that the differences between actions hold little noise. Samples never go stale,
    since they do not depend on the policy.

    Attributes:
        choices: The policy of the walks, which the learner sets.
        visits: The walks' visits to each state; each walk halves the earlier ones.
        probes: How often each state has been probed.
    """

    def __init__(self, tables: Tables, time_limit: int | None, episodic: bool) -> None:
        self._tables, self._simulator = tables, simulator_of(tables)
        first_entry, states = self._simulator.first_entry, len(tables.states)
        self.first_row = tables.mdp.first_row
        self.widths = np.diff(self.first_row)
        self.choices = np.zeros(states, np.int64)
        self.visits, self.probes = np.zeros((2, states))
        self._hits, self._earned = np.zeros(first_entry[-1]), np.zeros(len(first_entry) - 1)
        self._places = np.full(_PATHS, tables.start, dtype=np.uint64)
        self._path = (time_limit or LONGEST_EPISODE) if episodic else _CONTINUING_PATH
        self.state_dict: Arrays = {
            name: getattr(self, name)
            for name in ("choices", "visits", "probes", "_hits", "_earned", "_places")
        }

    def check(self) -> None:
        """Refuse restored arrays that compiled code could not index with."""
        fitting = (self.choices >= 0) & (self.choices < self.widths)
        if not (fitting.all() and (self._places < len(self.choices)).all()):
            raise ValueError("it stopped in an unknown state")

    def walk(self, steps: int, exploration: float, generator: np.random.Generator) -> float:
        """Take this many steps. Returns their reward."""
        starts = self._tables.starts.pick(generator.random(4_096)).astype(np.uint64)
        self.visits /= 2
        return _walk(
            self._simulator, self.choices, self._places, starts, self.visits,
            new_streams(generator, 2), steps, exploration, 1 / self._path,
        )  # fmt: skip

    def probe(self, steps: int, evenly: float, generator: np.random.Generator) -> int:
        """Take at most this many steps, and return how many.

        The share `evenly` is spread over all states. The rest go by the square root of the visits,
        which minimises the variance of the estimates, weighted by visits.
        """
        costs = self.widths * ~self._tables.terminal
        roots = np.sqrt(self.visits) * (costs > 0)
        visited = float(roots @ costs)
        evenly = evenly if visited else 1.0
        shares = evenly * (costs > 0) / max(costs.sum(), 1) + (1 - evenly) * roots / (visited or 1)
        # Rounding a running total keeps each count right on average.
        totals = np.floor(np.cumsum(steps * shares) + generator.random())
        counts = np.diff(totals, prepend=0).astype(np.int64)
        while (excess := int(counts @ costs) - steps) > 0:
            most = int((counts * costs).argmax())
            counts[most] -= min(-(-excess // costs[most]), counts[most])
        _probe(self._simulator, counts, self._hits, self._earned, new_streams(generator, 1))
        self.probes += counts
        return int(counts @ costs)

    def estimates(self, states: Ints) -> tuple[Any, Floats]:
        """For the rows of these states: the shares seen of each next state, and the mean rewards.

        The shares are a sparse (rows, all states). The rows of a state never probed are zero.
        """
        simulator, widths = self._simulator, self.widths[states]
        rows = np.repeat(self.first_row[states] - (np.cumsum(widths) - widths), widths)
        rows += np.arange(len(rows), dtype=rows.dtype)
        parts = self._hits, simulator.targets.view(np.int32), simulator.first_entry.view(np.int32)
        shares = sparse.csr_array(parts, shape=(len(self._earned), len(self.probes)))[rows]
        shares.eliminate_zeros()
        counts = np.repeat(np.maximum(self.probes[states], 1), widths)
        shares.data /= np.repeat(counts, np.diff(shares.indptr))
        return shares, self._earned[rows] / counts


@jit
def _walk(
    simulator: Simulator, choices: Ints, places: Array, starts: Array, visits: Floats,
    streams: Array, steps: int, exploration: float, restarting: float,
) -> float:  # fmt: skip
    earned = 0.0
    for n in range(steps):
        state, chance = places[n % _PATHS], uniform(streams, 1)  # paths overlap in the processor
        if simulator.terminal[state] or chance < restarting:
            state = starts[int(uniform(streams, 1) * len(starts))]
        visits[state] += 1
        choice = AT_RANDOM if 1 - chance < exploration else choices[state]
        row = _row(simulator, state, choice, streams, 1)
        reward, places[n % _PATHS] = step(simulator, row, uniform(streams, 0))
        earned += reward
    return earned


@jit
def _probe(
    simulator: Simulator, counts: Ints, hits: Floats, earned: Floats, streams: Array
) -> None:
    draws = np.empty(_BLOCK)
    for state in range(len(counts)):
        for done in range(0, counts[state], _BLOCK):
            size = min(_BLOCK, counts[state] - done)
            for k in range(size):
                draws[k] = uniform(streams, 0)
            for row in range(simulator.first_row[state], simulator.first_row[state + 1]):
                before = 0
                # An entry is drawn by the draws below its cumulative chance and no earlier one's.
                for entry in range(simulator.first_entry[row], simulator.first_entry[row + 1]):
                    limit, below = simulator.cumulative[entry], 0
                    for k in range(size):
                        below += draws[k] < limit
                    hits[entry] += below - before
                    paid = (
                        simulator.rewards[entry] if simulator.by_entry else simulator.rewards[row]
                    )
                    earned[row] += (below - before) * paid
                    before = below
                    if below == size:
                        break
