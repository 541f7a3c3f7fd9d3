import pytest

from servicegym.baselines.clinic import tuning
from servicegym.studies import clinic
from servicegym.studies.catalogue import find_study
from tests.reference import reference


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """Fewer days, and lcw's thresholds for every rule."""
    monkeypatch.setattr(clinic, "DAYS", 200)
    monkeypatch.setattr(clinic, "BOUND_DAYS", 10)
    monkeypatch.setattr(
        "servicegym.baselines.clinic.builders.tuned",
        lambda described, rule, *others: tuning.tuned(described, "lcw", *others),
    )


@pytest.mark.slow
def test_table_3_stands_beside_the_published_figures():
    findings = clinic.rules()
    times, waits, changes = findings.tables.values()
    for case, time, wait in zip(reference("clinic")["table3"], times, waits, strict=False):
        assert time["published_system_time"] == case["published_system_time"]
        assert wait["published_over_20"] == case["published_red_faces"]
        assert wait["over_20"] == pytest.approx(case["computed_red_faces"], rel=0.15)
    assert all(row["red_faces"] < 0 < row["system_time"] for row in changes)
    assert "Assumed" in findings.notes[0]


def test_idling_lengthens_the_mean_wait_and_thins_the_tail():
    plain, idling = find_study("clinic-waits").run().tables["waits"]
    assert idling["mean"] > plain["mean"]
    assert idling["share_over_20"] < plain["share_over_20"]


@pytest.mark.slow
def test_each_relaxation_is_tighter_than_the_last():
    for row in find_study("clinic-bound").run().tables["bounds"]:
        assert row["service_alone"] < row["with_opening_times"] < row["with_capacity_too"]
        assert row["with_capacity_too"] < row["lcw"]
