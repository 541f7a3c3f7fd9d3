import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import servicegym as sg
from servicegym.envs.release import DiscretionaryReleaseEnv
from servicegym.studies.agreement import furthest
from servicegym.studies.catalogue import find_study
from servicegym.studies.release.policies import is_threshold, release_region
from servicegym.studies.release.shapes import HORIZON, flexibility
from tests.reference import reference
from tests.studies.page import assert_on_the_page, span

TABLE_1 = reference("release")["table1"]
SHARED_WITH_REFERENCE = ("arrival_rate", "holding_cost", "value_rate")


@pytest.mark.slow
def test_table_1_and_the_paradox_of_skill():
    rows = find_study("release-capacity").run().tables["table1"]
    for row, expected in zip(rows, TABLE_1, strict=True):
        for key in (*SHARED_WITH_REFERENCE, "published_profit", "published_jobs"):
            assert row[key] == expected[key]
        assert row["profit"] == pytest.approx(expected["computed_profit"], rel=1e-6)
        assert row["profit"] == pytest.approx(expected["published_profit"], abs=0.16)
        assert row["jobs"] == pytest.approx(expected["published_jobs"], abs=0.09)
    assert all(row["more_jobs"] for row in rows if row["value_rate"] == 0.5)
    assert not all(row["more_jobs"] for row in rows if row["value_rate"] == 1)
    steps = [row for row in rows if row["more_jobs"] is not None]
    same = sum(row["more_jobs"] == row["published_more_jobs"] for row in steps)
    assert_on_the_page(
        f"profits within {furthest(rows, 'profit'):.2f}, jobs within {furthest(rows, 'jobs'):.2f}",
        f"| {sum(row['more_jobs'] for row in steps)} of {len(steps)}; {same} steps go the same",
    )


@pytest.mark.slow
def test_a_second_server_earns_more_and_mostly_holds_more_jobs():
    rows = find_study("release-second-server").run().tables["second_server"]
    assert [row["profit_one"] for row in rows] == pytest.approx(
        [row["computed_profit"] for row in TABLE_1], rel=1e-6
    )
    assert all(row["profit_two"] > row["profit_one"] for row in rows)
    assert all(row["quality_two"] > row["quality_one"] for row in rows)
    assert len(rows) / 2 < sum(row["jobs_two"] > row["jobs_one"] for row in rows) < len(rows)
    jobs, wait = (sum(r[f"{x}_two"] > r[f"{x}_one"] for r in rows) for x in ("jobs", "wait"))
    assert_on_the_page(f"in {jobs} of Table 1's 27 cases", f"the wait before service in {wait} |")


@pytest.mark.slow
def test_two_thresholds_are_nearly_optimal_and_one_is_not():
    findings = find_study("release-heuristics").run()
    cases = findings.series["cases"]
    assert len(cases) == 90 + 27
    for case in cases:
        assert -1e-6 < case["double_threshold_percent"] < 3
        assert case["double_threshold_percent"] <= case["single_threshold_percent"] + 1e-6
    single = findings.tables["gaps"][-1]
    assert (single["grid"], single["policy"]) == ("Table 1", "single_threshold")
    assert (round(single["mean_gap_percent"]), round(single["worst_gap_percent"])) == (14, 33)

    gaps = [(row["mean_gap_percent"], row["worst_gap_percent"]) for row in findings.tables["gaps"]]
    shapes = findings.tables["shapes"]
    times = np.linspace(0, HORIZON, 10_001)
    for row in shapes:
        area = np.mean(1 - np.exp(-row["value_rate"] * times))
        assert row["shape"] == pytest.approx(2 * area - 1, abs=1e-3)
        assert round(row["shape"], 2) == row["published_shape"]
    assert_on_the_page(
        "{:.2f}% and {:.1f}% on the rebuilt grid; {:.2f}% and {:.1f}% on".format(
            *gaps[0], *gaps[2]
        ),
        "{:.1f}% and {:.0f}% on the rebuilt grid; {:.0f}% and {:.0f}% on".format(
            *gaps[1], *gaps[3]
        ),
        "{:.1f}%, {:.1f}% and {:.1f}%".format(*(row["single_threshold_percent"] for row in shapes)),
        "A = {:.3f}, {:.3f} and {:.3f}".format(*(row["shape"] for row in shapes)),
        "runs from " + span((flexibility(case["min_time"]) for case in cases[:90]), ".2f"),
    )


@pytest.mark.slow
def test_information_never_hurts_and_is_on_average_worth_more_without_discretion():
    findings = find_study("release-information").run()
    cases = findings.series["cases"]
    assert len(cases) == 128
    for case in cases:
        assert min(case["discretionary_percent"], case["non-discretionary_percent"]) > -1e-6
        assert case["non-discretionary_partial"] <= case["discretionary_partial"] + 1e-8
    # Nothing can be learnt of two classes that are the same.
    alike = [
        case
        for case in cases
        if all(len(set(case[key])) == 1 for key in ("value_rates", "max_values", "holding_costs"))
    ]
    assert [case["discretionary_percent"] for case in alike] == pytest.approx([0] * 16, abs=1e-6)
    free, *fits = findings.tables["value_of_information"]
    ratios = [fit["mean_percent"] / free["mean_percent"] for fit in fits]
    assert 1 < min(ratios) < 2 < max(ratios)
    assert_on_the_page(
        f"| {min(ratios):.2f} to {max(ratios):.2f} times as much",
        f"at most {free['most_percent']:.1f}% with discretion",
        f"worth {free['mean_percent']:.1f}% on average",
        *(
            "| {mean_percent:.1f}% | {ratio_of_means:.2f} | {most_percent:.1f}% |".format(**fit)
            for fit in fits
        ),
    )


def test_the_study_of_shapes_shows_both_theorems():
    rows = find_study("release-thresholds").run().tables["shapes"]
    assert all(row["is_threshold"] for row in rows)
    assert {(row["theorem"], row["always_min_time"]) for row in rows} == {(2, True), (3, False)}


@pytest.mark.parametrize("region", [[[0, 1], [0, 0]], [[1, 0], [1, 1]]])
def test_other_shapes_are_not_taken_for_thresholds(region):
    assert not is_threshold(np.array(region, dtype=bool))


CURVES = st.fixed_dictionaries(
    {
        "arrival_rate": st.floats(0.05, 0.9),
        "value_rate": st.floats(0.2, 2),
        "max_value": st.floats(1, 1000),
        "min_time": st.floats(0, 1),
        "dt": st.sampled_from([0.125, 0.25, 0.5]),
    }
)


def with_holding_cost(curve, share_of_first_slope):
    slope = curve["max_value"] * curve["value_rate"]
    return DiscretionaryReleaseEnv(**curve, holding_cost=share_of_first_slope * slope)


@pytest.mark.slow
@given(CURVES, st.floats(1, 5))
def test_theorem_2_work_that_never_covers_its_holding_cost_gets_the_min_time(curve, share):
    env = with_holding_cost(curve, share)
    least = max(1, math.ceil(curve["min_time"] / curve["dt"] - 1e-9))
    releases = release_region(env)
    assert releases[:, least:].all() and not releases[:, :least].any()
    assert sg.evaluate(env, lambda seen: int(seen[1] >= least)).gap == pytest.approx(0, abs=1e-8)


@pytest.mark.slow
@given(CURVES, st.floats(-2.5, 0))
def test_theorem_3_the_optimum_releases_above_a_threshold_that_falls(curve, log_share):
    releases = release_region(with_holding_cost(curve, 10**log_share))
    assert releases.any() and is_threshold(releases)
