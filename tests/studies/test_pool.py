import pytest

from servicegym.studies import pool
from tests.reference import reference

STUDIES = {study.name: study for study in pool.STUDIES}


@pytest.mark.slow
@pytest.mark.parametrize("rates", ["load", "overwork", "regions"])
def test_the_exact_column_holds_the_reference_figures(rates):
    tables = STUDIES[f"pool-{rates}"].run().tables
    cases = [case for case in reference("pool")["steady_state"] if case["rates"].startswith(rates)]
    for measure in pool.MEASURES:
        exact = {row["arrival_rate"]: row["exact"] for row in tables[measure]}
        found = [exact[case["arrival_rate"]] for case in cases]
        assert found == pytest.approx([case[measure] for case in cases], rel=1e-6)


@pytest.mark.slow
def test_a_proxy_fitted_to_one_measure_misses_the_other(monkeypatch):
    monkeypatch.setattr(pool, "PROXY_LOADS", {"regions": 120})
    fits = {row["fitted_to"]: row for row in STUDIES["pool-proxy"].run().tables["fits"]}
    assert fits["delay"]["worst_delay_error"] < fits["wait"]["worst_delay_error"]
    assert fits["wait"]["worst_wait_factor"] < fits["delay"]["worst_wait_factor"]
