"""A large factory's LP: the time to build it, beside the time that HiGHS takes to solve it."""

from typing import Any

import numpy as np

from benchmarks.harness import Row, Work
from servicegym.exact.factory.model import cyclic_model, solve
from servicegym.exact.lp import LinearProgram
from servicegym.systems.factory.description import load_factory
from servicegym.systems.factory.plant import make_plant

STATIONS, DAYS, PERIODS_A_DAY = 20, 7, 96


def large_factory() -> dict[str, Any]:
    """Four lines of five stations, over a week in 15-minute periods, with three starts a day."""
    names = [f"S{j}" for j in range(STATIONS)]
    periods = DAYS * PERIODS_A_DAY
    hour = np.arange(periods) % PERIODS_A_DAY / 4
    arrivals = 20 + 80 * np.exp(-(((hour - 14) / 3) ** 2))
    return {
        "periods": periods,
        "period_hours": 0.25,
        "stations": {
            name: {"rework": 0.05, "next": {} if j % 5 == 4 else {names[j + 1]: 1.0}}
            for j, name in enumerate(names)
        },
        "workers": {
            f"type{j}": {"wage": 30 + j % 7, "rate": {name: 80, names[j - 3]: 60}}
            for j, name in enumerate(names)
        },
        "shifts": {
            "full": {"halves": [16, 16], "break": 2, "full_time": True},
            "part": {"halves": [8, 8], "break": 0, "full_time": False},
        },
        "starts": {"three": list(range(1, periods, 32))},
        "rules": {"edge_productivity": 0.5, "switch_break": 2},
        "limits": {"buffer": 550, "min_full_time": 0.8, "max_switching": 0.3},
        "profiles": {"week": dict.fromkeys(names[::5], arrivals.tolist())},
    }


def week() -> tuple[Work, Work]:
    description = large_factory()

    def program() -> LinearProgram:
        return cyclic_model(make_plant(load_factory(description)), 0.99).program()

    built = program()

    def build() -> float:
        program()
        return 1

    def run() -> float:
        assert solve(built).status == "optimal"
        return 1

    return build, run


ROWS = [
    Row(
        "Building the factory's LP: a week in 15-minute periods, 20 stations",
        "HiGHS solving that LP",
        1,
        week,
        rounds=1,
    )
]
