"""The methods of QuantEcon, mdpsolver and Storm, and a race that finds the fastest.

The first two stop by the same span rule as we do, and are asked for the same width of certificate.
Storm stops at its default precision of 1e-6, which favours it: stormpy cannot set another for the
long-run average. Loading the problem into them is not timed.
"""

import math
import multiprocessing
import signal
import tempfile
import time
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.systems.tables import Tables

Solve = Callable[[], Any]
"""Solves the problem, and returns the value of each state, or just that of the start."""

Method = Callable[[], Solve]
"""Loads the problem, ready for one solve."""

_CLOSE, _FORKING = 1.2, 0.01  # a factor, and seconds


def quantecon_methods(tables: Tables, discount: float, accuracy: float) -> dict[str, Method]:
    """It has none for the long-run average."""
    from quantecon.markov import DiscreteDP
    from scipy.sparse import csr_matrix

    if discount == 1:
        return {}
    mdp = tables.mdp
    problem = DiscreteDP(mdp.rewards, csr_matrix(mdp.matrix()), discount, *np.nonzero(tables.masks))
    problem.solve("mpi", max_iter=1)  # compiles

    def load(method: str, **options: Any) -> Solve:
        return lambda: problem.solve(method, epsilon=accuracy, max_iter=10**7, **options).v

    methods = {f"QuantEcon mpi, k={k}": partial(load, "mpi", k=k) for k in (50, 20, 5, 200)}
    return methods | {f"QuantEcon {name}": partial(load, name) for name in ("pi", "vi")}


def mdpsolver_methods(tables: Tables, discount: float, accuracy: float) -> dict[str, Method]:
    """A model starts from its last answer, so a solve uses it up, unless in a forked process."""
    import mdpsolver

    fresh: list[Any] = []

    def load(**options: Any) -> Solve:
        if not fresh:
            fresh.append(mdpsolver.model())
            fresh[0].mdp(discount if discount < 1 else 0.5, **_as_lists(tables))
        options |= {"criterion": "discounted" if discount < 1 else "average", "parallel": False}
        model = fresh[0]

        def solve() -> Any:
            fresh.clear()
            model.solve(tolerance=accuracy, makeFinalCheck=False, **options)
            return np.array(model.getValueVector())

        return solve

    methods = {f"mdpsolver mpi, k={k}": partial(load, parIterLim=k) for k in (100, 10)}
    if discount < 1:
        methods["mdpsolver mpi, Gauss-Seidel"] = partial(load, update="gs")
    return methods | {f"mdpsolver {name}": partial(load, algorithm=name) for name in ("vi", "pi")}


@lru_cache(1)
def _as_lists(tables: Tables) -> dict[str, list[Any]]:
    mdp, matrix = tables.mdp, tables.mdp.matrix()

    def split(items: list[Any], first: Any) -> list[Any]:
        return [items[begin:end] for begin, end in pairwise(first.tolist())]

    by_row = {
        "rewards": mdp.rewards.tolist(),
        "tranMatProbs": split(matrix.data.tolist(), matrix.indptr),
        "tranMatColumns": split(matrix.indices.tolist(), matrix.indptr),
    }
    return {name: split(rows, mdp.first_row) for name, rows in by_row.items()}


def storm_methods(tables: Tables, discount: float, accuracy: float) -> dict[str, Method]:
    """It may never stop on negative rewards, so it minimises their shortfall from the greatest."""
    import stormpy

    model, top = _storm_shortfalls(tables), tables.mdp.rewards.max() / (1 - discount or 1)
    query = stormpy.parse_property(f"Rmin=? [{f'Cdiscount={discount}' if discount < 1 else 'LRA'}]")

    def load(make_environment: Callable[[], Any]) -> Solve:
        environment = make_environment()
        return lambda: (
            top
            - stormpy.model_checking(model, query, environment=environment).get_value(tables.start)
        )

    kinds = {"Storm": stormpy.Environment, "Storm, sound": stormpy.environments.sound}
    return {name: partial(load, kind) for name, kind in kinds.items()}


def storm_model(tables: Tables, rewards: dict[str, Floats]) -> Any:
    """The process in Storm, with named rewards for each of its rows."""
    import stormpy

    matrix, first_row = tables.mdp.matrix(), tables.mdp.first_row.tolist()
    by_row, first = np.column_stack(list(rewards.values())).tolist(), matrix.indptr.tolist()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.drn")
        with path.open("w") as file:
            file.write(f"@type: MDP\n@parameters\n\n@reward_models\n{' '.join(rewards)}\n")
            file.write(f"@nr_states\n{len(tables.states)}\n@nr_choices\n{len(by_row)}\n@model\n")
            for state, rows in enumerate(pairwise(first_row)):
                label = " init" if state == tables.start else ""
                file.write(f"state {state} {[0] * len(rewards)}{label}\n")
                for choice, row in enumerate(range(*rows)):
                    file.write(f"\taction {choice} {by_row[row]}\n")
                    for entry in range(first[row], first[row + 1]):
                        file.write(f"\t\t{matrix.indices[entry]} : {matrix.data[entry]:.17g}\n")
        return stormpy.build_model_from_drn(str(path))


@lru_cache(1)
def _storm_shortfalls(tables: Tables) -> Any:
    return storm_model(tables, {"shortfall": tables.mdp.rewards.max() - tables.mdp.rewards})


def agrees(name: str, found: float, value: float) -> bool:
    """Whether the value that this method found is ours, to the precision asked of it."""
    return math.isclose(found, value, rel_tol=1e-5 if name.startswith("Storm") else 1e-8)


def start_value(tables: Tables, discount: float, values: Any) -> float:
    """The start's value, or for discount 1 the gain that relative values imply."""
    if np.ndim(values) == 0:
        return float(values)
    mdp, own = tables.mdp, values[tables.start]
    if discount < 1:
        return float(own)
    rows = slice(*mdp.first_row[tables.start : tables.start + 2])
    return float((mdp.rewards + mdp.matrix() @ values)[rows].max() - own)


def run_apart(method: Method, limit: float) -> tuple[float, Any]:
    """The processor time and the answer of a forked process.

    The time is infinite if it passes `limit`, and NaN if the process fails in another way.
    """
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    solve = method()

    def work() -> None:
        signal.setitimer(signal.ITIMER_PROF, limit)
        began = time.thread_time()  # with a timer set, the process's clock moves only by ticks
        values = solve()
        seconds = time.thread_time() - began
        signal.setitimer(signal.ITIMER_PROF, 0)
        sender.send((seconds, values))

    process = context.Process(target=work)
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        process.join()
        return math.inf if process.exitcode == -signal.SIGPROF else math.nan, None
    finally:
        process.join()


def contenders(
    methods: dict[str, Method], is_right: Callable[[str, Any], bool], limit: float
) -> tuple[list[str], bool]:
    """The methods that give right values within `limit` seconds, and nearly as soon as any; and
    whether some method was stopped for time, and did not crash or give a wrong value.

    A forked process is slow to touch memory at first, so close finishes must be timed again.
    """
    times: dict[str, float] = {}
    stopped = False
    for name, method in methods.items():
        seconds, values = run_apart(method, limit + _FORKING)
        stopped |= seconds == math.inf
        if seconds < math.inf and is_right(name, values):
            times[name], limit = seconds, min(limit, _CLOSE * seconds)
    return [name for name, seconds in times.items() if seconds <= limit + _FORKING], stopped
