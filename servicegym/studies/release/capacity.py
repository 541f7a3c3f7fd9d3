"""Section 5: more capacity may go into quality, and leave more jobs in the system."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from servicegym.common import plotting
from servicegym.envs.release import DiscretionaryReleaseEnv, ReleaseEnv, TwoServerReleaseEnv
from servicegym.scoring.api import evaluate, solve
from servicegym.scoring.results import Score
from servicegym.studies.agreement import furthest
from servicegym.studies.release.published import TABLE_1, VALUE_RATES
from servicegym.studies.study import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def table_1_cases() -> Iterator[dict[str, Any]]:
    for arrival_rate, holding_cost in TABLE_1:
        for rate in VALUE_RATES:
            yield {"arrival_rate": arrival_rate, "holding_cost": holding_cost, "value_rate": rate}


def by_skill() -> Findings:
    rows: list[dict[str, Any]] = []
    for case in table_1_cases():
        printed = TABLE_1[case["arrival_rate"], case["holding_cost"]]
        skill = VALUE_RATES.index(case["value_rate"])
        (profit, jobs), best = printed[skill], _optimum(DiscretionaryReleaseEnv(**case))
        row = case | {"profit": best.value, "published_profit": profit}
        row |= {"jobs": best.metrics["jobs"], "published_jobs": jobs}
        row["more_jobs"] = row["jobs"] > rows[-1]["jobs"] if skill else None
        row["published_more_jobs"] = jobs > printed[skill - 1][1] if skill else None
        rows.append(row | {"quality": best.metrics["quality"]})
    steps = [row for row in rows if row["more_jobs"] is not None]
    figure = _draw(rows, "jobs", "published_jobs", "lines: ours; crosses: published", "x")
    return Findings(
        tables={"table1": rows},
        figures={"jobs": figure},
        notes=[
            "A higher value rate is a more skilled server. Jobs are counted after the release, "
            "and 'more jobs' compares a row with the one above.",
            f"Profits are within {furthest(rows, 'profit'):.3f} of the published ones, and jobs "
            f"within {furthest(rows, 'jobs'):.3f}. The paper does not print its period length for "
            "this table; ours is 0.25.",
            f"Doubling the skill adds jobs in {sum(row['more_jobs'] for row in steps)} of "
            f"{len(steps)} steps, against {sum(row['published_more_jobs'] for row in steps)} "
            "in the paper's figures.",
            "The paper's table has a value rate of 0.4 in one row, which is read here as 1.",
        ],
    )


def by_second_server() -> Findings:
    rows = []
    for case in table_1_cases():
        scores = _optimum(DiscretionaryReleaseEnv(**case)), _optimum(TwoServerReleaseEnv(**case))
        row = dict(case)
        for measure in ("profit", "jobs", "wait", "quality"):
            for servers, score in zip(("one", "two"), scores, strict=True):
                row[f"{measure}_{servers}"] = (score.metrics | {"profit": score.value})[measure]
        rows.append(row)

    def rises(measure: str) -> int:
        return sum(row[f"{measure}_two"] > row[f"{measure}_one"] for row in rows)

    figure = _draw(rows, "jobs_two", "jobs_one", "solid: two servers; dashed: one", "--")
    return Findings(
        tables={"second_server": rows},
        figures={"jobs": figure},
        notes=[
            "Each row has the optimal policy with one server and with two, on the grid of Table 1. "
            "The paper reports that the queue may grow, and prints no figures.",
            f"The second server adds jobs to the system in {rises('jobs')} of {len(rows)} cases, "
            f"and raises quality in {rises('quality')}.",
            f"The wait before service grows in {rises('wait')}. The paper's queue length includes "
            "the jobs in service, which two servers keep for longer.",
        ],
    )


def _optimum(env: ReleaseEnv) -> Score:
    return evaluate(env, solve(env).policy)


def _draw(rows: list[dict[str, Any]], main: str, other: str, key: str, style: str) -> "Figure":
    """Jobs against skill: a panel for each arrival rate, and a colour for each holding cost."""
    loads, costs = (sorted(set(values)) for values in zip(*TABLE_1, strict=True))
    figure, panels = plotting.new_figure(1, len(loads), size=(10, 3.8), sharey=True)
    for axes, load in zip(panels, loads, strict=True):
        for cost, colour in zip(costs, plotting.COLOURS, strict=False):
            own = [r for r in rows if (r["arrival_rate"], r["holding_cost"]) == (load, cost)]
            name = f"holding cost {cost}"
            axes.plot(VALUE_RATES, [row[main] for row in own], "o-", color=colour, label=name)
            axes.plot(VALUE_RATES, [row[other] for row in own], style, color=colour)
        axes.set(title=f"arrival rate {load}", xlabel="value rate (skill)", xticks=VALUE_RATES)
    panels[0].set_ylabel("mean jobs in the system")
    handles, names = panels[0].get_legend_handles_labels()
    figure.legend(handles, names, title=key, loc="outside upper center", ncols=3, frameon=False)
    return figure
