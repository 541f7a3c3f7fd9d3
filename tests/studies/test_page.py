"""The figures in docs/papers.md are the studies'.

Those of the release and factory studies are checked in the tests that run them already.
"""

import math

import pytest

from servicegym.studies.agreement import furthest
from servicegym.studies.catalogue import find_study
from tests.studies.page import assert_on_the_page, span


def tables(study):
    return find_study(study).run().tables


def rounded_up(distance):
    return math.ceil(100 * distance) / 100


def test_a_figure_that_is_not_there_fails():
    with pytest.raises(AssertionError):
        assert_on_the_page("profits within 0.15")


@pytest.mark.slow
def test_the_learning_server():
    found = tables("learning-policies")
    rules = [row for row in found["table3"] if row["policy"] != "optimum"]
    overflow = max(
        abs(r["overflow_per_1000"] / r["published_overflow_per_1000"] - 1) for r in rules
    )
    optima = [
        "{:.2f}, {:.2f} and {:.2f}".format(*(row[column] for row in found["optima"]))
        for column in ("jobs_at_least_average_cost", "jobs_at_least_discounted_cost")
    ]
    found = tables("learning-service-level")
    ranks = ("fewest_jobs", "cheapest", "next_cheapest")
    agree = sum(row[rank] == row[f"published_{rank}"] for row in found["table5"] for rank in ranks)
    at_7 = found["costs"][-1]
    speed, _, jobs = tables("learning-cross-training")["comparisons"]
    paths = tables("learning-time-series")["paths"]
    neglect = {row["policy"]: row["neglect_minutes_99th_percentile"] for row in paths}
    assert_on_the_page(
        f"all within {max(furthest(rules, 'jobs'), furthest(rules, 'speed')):.2f} |",
        f"| within {overflow:.0%};",
        "{} at least average cost; {} at the paper's".format(*optima),
        f"skills | within {rounded_up(furthest(tables('learning-skills')['table4'], 'share'))} |",
        f"{agree} of 12 entries",
        f"`smax` ({at_7['smax']:.2f} a minute), not `lqf` ({at_7['lqf']:.2f})",
        f"up to {speed['most_percent']:.1f}% more, but up to {-speed['least_percent']:.0f}% less",
        f"| {jobs['least_percent']:.0f}% to {jobs['most_percent']:.0f}% |",
        f"{neglect['smax']:.0f} minutes under `smax`, and {neglect['lqf']:.0f} under `lqf`",
    )


@pytest.mark.slow
def test_load_and_overwork():
    rows = tables("pool-overwork")["service_rate"]
    rates = {row["arrival_rate"]: row["average"] for row in rows}
    assert (max(rates.values()), min(rates.values())) == pytest.approx((1, 0.5), abs=0.005)
    (both,) = (
        row
        for row in tables("pool-proxy")["fits"]
        if (row["rates"], row["fitted_to"]) == ("regions", "both")
    )
    assert both["worst_delay_error"] < 0.0001 and both["worst_wait_factor"] < 1.003
    assert_on_the_page(
        f"it is {rates[17.49]:.2f} at an arrival rate 0.01 below",
        f"{rates[17.49999]:.2f} at 0.00001 below",
        "within 0.0001 and the mean wait within 0.3%",
    )


def test_the_staffing_patterns():
    for row in tables("staffing-patterns")["patterns"]:
        ends = (row[key].replace(", ", " and ") for key in ("ends_at", "published_ends_at"))
        rates = f"{row['normal_rate']:.2f}, {row['recovering_rate']:.2f}"
        cells = rates, row["pattern"], *ends, row["optimum"], row["published_optimum"] or "|"
        assert_on_the_page(" | ".join(map(str, cells)))


@pytest.mark.slow
def test_the_clinic():
    times, waits, changes = tables("clinic-rules").values()
    plain, idling = waits[:6], waits[6:]
    before, after = plain.pop(3), idling.pop(3)
    assert (before["policy"], after["policy"]) == ("lcw", "lcw with idling")

    def beside(rows, column, form, scale=1, unit=""):
        keys = column, f"published_{column}"
        return " | ".join(span((scale * row[key] for row in rows), form) + unit for key in keys)

    assert_on_the_page(
        "clinic | " + beside(times[:6], "system_time", ".1f"),
        "deviation | " + beside(times[:6], "system_time_sd", ".0f"),
        "tardy | " + beside(times[:6], "tardy", ".0f", 100, "%"),
        beside(waits[:6], "over_20", "d", unit=", fewest under `lmop`"),
        f"fewest under `{min(waits[:6], key=lambda row: row['over_20'])['policy']}`",
        "fewer red faces | " + span((-100 * row["red_faces"] for row in changes), ".1f"),
        "more time | " + span((100 * row["system_time"] for row in changes), ".1f"),
        f"{after['over_15']:,}, up from {before['over_15']} | "
        f"{after['published_over_15']}, down from {before['published_over_15']}",
        beside(idling, "over_15", "d", unit=", all down"),
        f"ends a stop at {changes[3]['max_hold']:.0f} minutes",
    )
    assert all(b["over_15"] < a["over_15"] for a, b in zip(plain, idling, strict=True))


@pytest.mark.slow
def test_where_the_clinics_red_faces_arise():
    rows = {row["station"]: row for row in tables("clinic-stations")["red_faces"]}
    keys = "share", "published_share"
    assert [sum(row[key] for row in rows.values()) for key in keys] == pytest.approx([1, 1])
    rows["open last"] = {key: rows["review"][key] + rows["fitness"][key] for key in keys}
    assert_on_the_page(
        *(
            "{} | {share:.0%} | {published_share:.0%} |".format(name, **rows[name])
            for name in ("review", "fitness", "open last", "audiovisual", "physical")
        )
    )
