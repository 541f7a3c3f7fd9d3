"""A centre's comparison in words and tables, for the terminal and for report.html."""

from collections.abc import Mapping
from typing import Any

from servicegym.common.text import duration, percent
from servicegym.planning.centre.comparison import CentreComparison
from servicegym.planning.report import Picture, Report, Table
from servicegym.systems.centre.description import Centre

_MOST_CHANGES = 15
_RULES = (
    "fifo takes whoever has waited longest. c_mu takes the class whose waiting costs most for the "
    "time that it takes to serve. reserve is c_mu, but keeps some servers free for urgent classes."
)


def _answer(found: CentreComparison) -> list[str]:
    fifo, best = found.rules[0], min(found.rules, key=lambda row: row["cost"])
    lines = ["No rule clearly costs less than fifo, which takes whoever has waited longest."]
    if _saves(best):
        share = percent(1 - best["cost"] / fifo["cost"], 0)
        lines = [f"The rule {best['rule']} costs {share} less than taking the longest wait first."]
    for row in filter(_saves, found.what_if[:1]):
        lines.append(
            f"Of the changes tried, the best is in {row['pool']} ({row['change']}), which saves "
            f"{_amount(-row['cost_change'], row['cost_change_ci'])} before wages or training."
        )
    return lines


def _tables(found: CentreComparison) -> list[Table]:
    def by_rule(name: str, *metrics: str) -> dict[str, str]:
        return {
            row["rule"]: " / ".join(percent(row[f"{name}.{each}"], 1) for each in metrics)
            for row in found.rules
        }

    within = duration(Centre(**found.centre).within)
    classes = [
        {"class": name} | by_rule(name, "service_level", "abandonment")
        for name in found.centre["classes"]
    ]
    pools = [{"pool": name} | by_rule(name, "utilisation") for name in found.centre["pools"]]
    rules = [{"rule": row["rule"]} | _figures(row) for row in found.rules]
    made = [
        Table(f"Each rule, over {found.runs:,} runs on the same calls (± 95%)", rules, _RULES),
        Table(f"Each class: answered within {within} / hung up", classes),
        Table("Each pool: the share of its time that it is busy", pools),
    ]
    thresholds = found.rules[-1]["parameters"]
    if pairs := dict.fromkeys([*thresholds["free"], *thresholds["waiting"]]):
        rows = [
            {"pool.class": pair}
            | {"free in the pool": thresholds["free"].get(pair)}
            | {"or waiting in the class": thresholds["waiting"].get(pair)}
            for pair in pairs
        ]
        made.append(Table("Under reserve, these take a call only with at least so many", rows))
    if found.what_if:
        rows = [
            {"pool": row["pool"], "what if": row["change"], "hours added": row["server_hours"]}
            | _figures(row)
            for row in found.what_if[:_MOST_CHANGES]
        ]
        note = "A new skill is worked at the slowest rate that any pool has for it."
        made.append(Table(f"The best changes, under {found.what_if_rule}", rows, note))
    return made


def centre_report(found: CentreComparison, source: str) -> Report:
    return Report(
        command="centre",
        title="How to route calls to teams",
        source=source,
        answer=_answer(found),
        pictures=[_picture(found)],
        tables=_tables(found),
        assumptions=[
            "Calls arrive at random, at each interval's rate. Handle times and patience are "
            "exponential, nobody calls back, and the centre starts empty.",
            "A cost is that of the waiting and of the lost calls, at the centre's own figures, "
            "over all its intervals. Wages are not in it.",
            *found.notes,
        ],
        trust=[
            "The ± covers only the chance in the simulation. The model was not checked against "
            "records, so compare the row of your present rule with your own reports."
        ],
    )


def _picture(found: CentreComparison) -> Picture:
    from servicegym.common.plotting import label, new_figure

    names = list(found.centre["classes"])
    figure, axes = new_figure(size=(8, min(1.6 + 0.45 * len(names), 20)))
    for i, row in enumerate(found.rules):
        places = [k + 0.27 * (i - 1) for k in range(len(names))]
        shares = [100 * row[f"{name}.abandonment"] for name in names]
        axes.barh(places, shares, height=0.25, label=row["rule"])
    axes.set_yticks(range(len(names)), [label(name[:30]) for name in names])
    axes.set(title="Who hangs up under each rule", xlabel="% of the class's calls")
    axes.set_xlim(left=0)
    axes.invert_yaxis()
    figure.legend(loc="outside right upper", frameon=False)
    return Picture(figure, "A rule that costs less may do so at the expense of the cheapest class.")


def _figures(row: Mapping[str, Any]) -> dict[str, str]:
    return {
        "cost": _amount(row["cost"], row["cost_ci"]),
        "change": _amount(row["cost_change"], row["cost_change_ci"]) if row["cost_change"] else "",
        "service level": percent(row["service_level"], 1),
        "hung up": percent(row["abandonment"], 1),
        "mean wait": duration(round(3600 * row["mean_wait"]) / 3600),
    }


def _saves(row: Mapping[str, Any]) -> bool:
    return bool(row["cost_change"] + row["cost_change_ci"] < 0)


def _amount(value: float, error: float) -> str:
    digits = 0 if error >= 5 else 1 if error >= 0.5 else 2
    return f"{value:,.{digits}f} ± {error:,.{digits}f}"
