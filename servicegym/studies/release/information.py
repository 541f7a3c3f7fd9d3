"""Section 6.3: the value of knowing waiting jobs' classes, with and without discretion."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from servicegym.baselines.release import single_threshold
from servicegym.common import plotting
from servicegym.envs.release import (
    DiscretionaryReleaseEnv,
    TwoClassReleaseEnv,
    TwoClassReleasePartialEnv,
)
from servicegym.scoring.api import solve
from servicegym.studies.release.published import MOST_VALUE_OF_INFORMATION
from servicegym.studies.release.shapes import ARRIVALS_A_PERIOD, shape, time_to_reach
from servicegym.studies.study import Findings

VALUE_RATES = (0.25, 1.0)
HOLDING_SHARES = (0.01, 0.04)
VALUE_RATIOS = (1, 4)
LEAST_QUALITIES = (0.2, 0.6)
LEAST_LOADS = (0.2, 0.6)

# How each class's step is fitted: the share of all arrivals with which its curve is tuned alone, or
# None to tune both in the system of two classes. The first is "non-discretionary" in the tables.
FITS = {"non-discretionary": None, "alone_own_arrivals": 0.5, "alone_all_arrivals": 1.0}


def value_of_information() -> Findings:
    cases = [case | _profits(case) for case in _cases()]
    gains = {
        work: np.array([case[f"{work}_percent"] for case in cases])
        for work in ("discretionary", *FITS)
    }
    free = gains["discretionary"]
    summary = [
        {
            "work": work,
            "cases": len(own),
            "mean_percent": float(own.mean()),
            "most_percent": float(own.max()),
            "published_most_percent": MOST_VALUE_OF_INFORMATION[
                "non-discretionary" if work in FITS else work
            ],
            "ratio_of_means": float(own.mean() / free.mean()),
            "more_in": int((own > free + 1e-6).sum()),
            "less_in": int((own < free - 1e-6).sum()),
        }
        for work, own in gains.items()
    ]
    figure, axes = plotting.new_figure(size=(5.5, 5))
    for fit in FITS:
        axes.plot(free, gains[fit], "o", alpha=0.6, label=fit.replace("_", " "))
    equal = np.linspace(0, free.max())
    axes.plot(equal, equal, color=plotting.GREY, linestyle="--", label="equal value")
    axes.set_yscale("symlog", linthresh=10, linscale=2)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_yticks([0, 5, 10, 30, 100])
    axes.set_ylim(bottom=-0.5)
    axes.set(xlabel="discretionary work, %", ylabel="non-discretionary work, %")
    axes.set_title("Profit gained by knowing the waiting jobs' classes")
    axes.legend(frameon=False)
    return Findings(
        tables={"value_of_information": summary},
        figures={"value_of_information": figure},
        notes=[
            "The value of information is the optimal profit with classes seen on arrival, over "
            "that with classes seen only in service, less one. The capacity is 5.",
            "Non-discretionary work pays all at once, at each class's best fixed service time, "
            "what discretionary work would have earned by then. The paper does not say in which "
            "system that time is best. The row non-discretionary tunes both classes together; the "
            "next two tune each alone, with its own arrivals or with all of them.",
            f"The value rates {VALUE_RATES} give the paper's two shapes, A = "
            f"{' and '.join(f'{shape(rate):.2f}' for rate in VALUE_RATES)}. "
            f"The cases cross each class's shape and holding cost over max value {HOLDING_SHARES} "
            f"with the ratio of max values {VALUE_RATIOS}, the least quality {LEAST_QUALITIES} and "
            f"the least load {LEAST_LOADS}, at the paper's period length. The paper lists more "
            "levels than make 128 cases, and does not say which it crossed.",
            "The paper finds information worth at least twice as much without discretion. Whether "
            "that holds depends on the fit: see ratio_of_means.",
        ],
        series={"cases": cases},
    )


def _cases() -> Iterator[dict[str, Any]]:
    rates, shares = (itertools.product(each, repeat=2) for each in (VALUE_RATES, HOLDING_SHARES))
    grid = itertools.product(rates, shares, VALUE_RATIOS, LEAST_QUALITIES, LEAST_LOADS)
    for value_rates, holding_shares, ratio, quality, load in grid:
        max_values = (100, 100 / ratio)
        min_times = [time_to_reach(quality, rate) for rate in value_rates]
        arrival_rate = load / sum(min_times)  # of each class
        yield {
            "arrival_rates": arrival_rate,
            "value_rates": value_rates,
            "max_values": max_values,
            "holding_costs": np.multiply(holding_shares, max_values).tolist(),
            "min_times": min_times,
            "dt": ARRIVALS_A_PERIOD / (2 * arrival_rate),
        }


def _profits(case: dict[str, Any]) -> dict[str, float]:
    """Each optimum, and the gain from information. The steps match the best fixed service times."""
    partial = TwoClassReleasePartialEnv(**case)
    systems = {"discretionary": case}
    for fit, share in FITS.items():
        if share is None:
            periods = single_threshold(partial).parameters["periods"]
        else:
            rate, costs = share * 2 * case["arrival_rates"], case["holding_costs"]
            periods = [
                _periods_alone(rate, w.dt, w.value_rate, w.min_time, cost / w.max_value)
                for w, cost in zip(partial.system.works, costs, strict=True)
            ]
        times = [count * case["dt"] for count in periods]
        values = [float(w.value(n)) for w, n in zip(partial.system.works, periods, strict=True)]
        systems[fit] = case | {"step_times": times, "min_times": times, "max_values": values}
    row: dict[str, float] = {}
    for work, parameters in systems.items():
        without = solve(TwoClassReleasePartialEnv(**parameters)).value
        informed = solve(TwoClassReleaseEnv(**parameters)).value
        row |= {f"{work}_partial": without, f"{work}_complete": informed}
        row[f"{work}_percent"] = 100 * (informed - without) / abs(without)
    return row


@functools.cache
def _periods_alone(
    arrival_rate: float, dt: float, value_rate: float, min_time: float, holding_share: float
) -> int:
    """The best fixed service time of one class that has the server to itself, as in section 4.3."""
    env = DiscretionaryReleaseEnv(
        arrival_rate=arrival_rate,
        dt=dt,
        value_rate=value_rate,
        min_time=min_time,
        max_value=1,
        holding_cost=holding_share,
    )
    return int(single_threshold(env).parameters["periods"])
