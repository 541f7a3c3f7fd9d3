import pytest

from servicegym.studies import staffing
from servicegym.studies.catalogue import find_study
from tests.reference import reference


def test_the_five_patterns():
    rows = staffing.patterns().tables["patterns"]
    for row, case in zip(rows, reference("pool")["staffing_loop"], strict=True):
        assert row["path"] == " ".join(map(str, case["computed_path"]))
        assert row["optimum"] == case["computed_optimum"]
        assert row["pattern"] == row["published_pattern"]


@pytest.mark.slow
def test_shorter_monitoring_scatters_the_head_count(monkeypatch):
    monkeypatch.setattr(staffing, "RUNS", 20)
    spreads = [
        row["sd_of_servers"] for row in find_study("staffing-noise").run().tables["monitoring"]
    ]
    assert spreads == sorted(spreads, reverse=True)
