from itertools import pairwise

import numpy as np
import pytest

from servicegym.studies.catalogue import find_study
from tests.reference import reference
from tests.studies.page import assert_on_the_page, span

REFERENCE = reference("learning")


@pytest.mark.slow
def test_table_3():
    findings = find_study("learning-policies").run()
    rows = {(row["utilisation"], row["policy"]): row for row in findings.tables["table3"]}
    assert len(REFERENCE["table3"]) == 12
    for expected in REFERENCE["table3"]:
        row = rows[expected["utilisation"], expected["policy"]]
        for measure in ("jobs", "speed", "overflow_per_1000"):
            assert row[measure] == pytest.approx(expected[f"computed_{measure}"], abs=1e-6)
            assert row[f"published_{measure}"] == expected[f"published_{measure}"]
        assert row["jobs"] == pytest.approx(row["published_jobs"], abs=0.01)
        assert row["speed"] == pytest.approx(row["published_speed"], abs=0.01)
        assert row["cost"] > rows[expected["utilisation"], "optimum"]["cost"]
    light = findings.tables["optima"][0]
    assert light["jobs_at_least_discounted_cost"] == pytest.approx(2.64, abs=0.005)


@pytest.mark.slow
def test_no_policy_is_below_the_frontier():
    findings = find_study("learning-frontier").run()
    excess = {name: [] for name in ("lqf", "smax", "smin", "muc", "optimum")}
    for row in findings.tables["policies"]:
        excess[row["policy"]].append(row["jobs"] / row["least_jobs"] - 1)
    assert min(map(min, excess.values())) > -1e-3
    assert all("26% more jobs" in note for note in findings.notes[1:])
    smax, smin = (span(excess[name], ".0%") for name in ("smax", "smin"))
    assert_on_the_page(f"`smax` has {smax} more jobs than its speed needs, and `smin` {smin}")


@pytest.mark.slow
def test_table_4():
    (printed,) = (table for key, table in REFERENCE.items() if key.startswith("published_table4"))
    rows = find_study("learning-skills").run().tables["table4"]
    assert sum(row["share"] for row in rows) == pytest.approx(len(printed))
    for row in rows:
        assert row["published_share"] == printed[row["policy"]][2 - row["skill_1"]][row["skill_0"]]
        assert row["share"] == pytest.approx(row["published_share"], abs=0.03)


@pytest.mark.slow
def test_table_5_has_the_published_winners():
    findings = find_study("learning-service-level").run()
    rows = findings.tables["table5"]
    assert [row["cheapest"] for row in rows] == ["smax", "muc", "muc", "muc"]
    assert {row["fewest_jobs"] for row in rows} == {"smax"}
    optima = [row["optimum"] for row in findings.tables["costs"]]
    assert optima == sorted(optima, reverse=True)


@pytest.mark.slow
def test_cost_rises_with_load_and_with_forgetting():
    rows = find_study("learning-forgetting").run().tables["costs"]
    costs = np.array([list(row.values())[1:] for row in rows])
    assert (np.diff(costs, axis=0) > 0).all() and (np.diff(costs, axis=1) > 0).all()
    # With no forgetting the server ends at top speed, and at light load this is M/M/1.
    load = 2 * rows[0]["utilisation"] * 0.75 * 0.25 / 0.45
    assert rows[0]["forgetting_none"] == pytest.approx(load / (1 - load), rel=1e-3)


@pytest.mark.slow
def test_specialising_holds_fewer_jobs_and_cross_training_is_faster_for_quick_learners():
    rows = find_study("learning-cross-training").run().tables["by_learning_rate"]
    assert all(row["jobs_smax"] < row["jobs_smin"] for row in rows)
    assert rows[-1]["speed_smin"] > rows[-1]["speed_lqf"] > rows[-1]["speed_smax"]
    assert rows[0]["speed_smin"] < rows[0]["speed_smax"]


@pytest.mark.slow
def test_time_series_follow_their_policies():
    findings = find_study("learning-time-series").run()
    paths = {row["policy"]: row for row in findings.tables["paths"]}
    for row in paths.values():
        assert row["jobs"] == pytest.approx(row["exact_jobs"], rel=0.1)
    assert paths["smax"]["mean_neglect_minutes"] > paths["lqf"]["mean_neglect_minutes"]
    ticks = [tick for tick in findings.series["time_series"] if tick["policy"] == "lqf"]
    for tick, after in pairwise(ticks):
        assert tick[f"jobs_{tick['attends']}"] == max(tick["jobs_0"], tick["jobs_1"])
        assert abs(after["jobs_0"] - tick["jobs_0"]) + abs(after["jobs_1"] - tick["jobs_1"]) <= 1
