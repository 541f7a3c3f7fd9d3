import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from servicegym.common.errors import TooLargeError
from servicegym.planning.clinic.visits import read_visits
from servicegym.systems.clinic.days import ClinicDemand
from servicegym.systems.clinic.description import SAMPLE, load_clinic
from tests.clinic_cases import clinic

LAB = "lab = { mean = 3.38, cv = 0.5, opens = [0] }"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (LAB, LAB[:-1] + ', after = ["review"] }', "stations.lab.after: .*cycle.*lab after review"),
        (LAB, LAB[:-1] + ', after = ["lab"] }', "stations.lab.after: .*cycle"),
        ('after = ["lab"]', 'after = ["labb"]', "stations.ultrasound.after: unknown .*mean 'lab'"),
        (LAB, LAB.replace("[0]", "[]"), "stations.lab.opens.*no server"),
        (LAB, LAB.replace("[0]", "[-5]"), r"stations.lab.opens\[0\]=-5"),
        (LAB, LAB.replace("[0]", '["06:30"]'), "stations.lab.opens.*before opens_at"),
        ("mean = 3.38", "mean = -3", "stations.lab.mean=-3"),
        ("mean = 3.38", "maen = 3", "stations.lab: unknown .*mean 'mean'"),
        ("xray = ", '"LAB" = ', "'lab' and 'LAB' are the same name"),
        ("least = 25", "least = 70", "arrivals: mean=49 must lie from least=70"),
        ('"07:00"', '"dawn"', "opens_at='dawn': must be a clock time"),
        ("[5, 5, 5, 5, 5, 5, 5, 5, 4, 3, 2]", "[0]", "slots must hold at least one place"),
        ("version = 1", "version = 2", "newer"),
    ],
)
def test_a_mistake_is_refused_with_its_file_and_place(tmp_path, old, new, message):
    path = tmp_path / "mine.toml"
    path.write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"{re.escape(str(path))}: .*{message}"):
        load_clinic(path)


@pytest.mark.parametrize(
    "changes",
    [
        {"arrivals.most": 10**9},
        {"arrivals.slots": [1] * 1000},
        {"stations.lab.opens": [0] * 5000},
        {"stations": clinic({f"s{j}": {} for j in range(61)})["stations"]},
    ],
)
def test_a_size_past_its_limit_is_refused(changes):
    with pytest.raises(TooLargeError):
        load_clinic(**changes)


def test_a_dotted_name_changes_one_key():
    changed = load_clinic(**{"stations.X-Ray.opens": [0, 30], "target_minutes": 200})
    assert changed.stations["xray"].opens == (0, 30)
    assert (changed.stations["xray"].mean, changed.target_minutes) == (6.23, 200)
    with pytest.raises(ValueError, match="did you mean 'arrivals'"):
        load_clinic(**{"arivals.mean": 3})


values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=4,
)
KEYS = ["opens_at", "stations", "arrivals", "arrivals.slots", "arrivals.sd", "stations.lab"]


@pytest.mark.slow
@pytest.mark.parametrize("key", [*KEYS, "stations.lab.opens", "stations.lab.after"])
@given(value=values)
def test_any_value_is_refused_clearly_or_gives_a_day(key, value):
    try:
        described = load_clinic(SAMPLE, **{key: value})
    except ValueError as error:
        assert key.split(".")[0] in str(error)
    else:
        assert np.isfinite(ClinicDemand.of(described).day(0).arrivals).all()


@pytest.mark.slow
@pytest.mark.parametrize("cv", [0.1, 0.5, 1, 2])
def test_service_times_are_gamma(cv):
    demand = ClinicDemand.of(load_clinic(clinic({"a": {"mean": 7, "cv": cv}}, customers=2000)))
    minutes = np.concatenate([day.minutes[:, 0] for day in demand.days(0, 20)])
    assert stats.kstest(minutes, stats.gamma(cv**-2, scale=7 * cv**2).cdf).pvalue > 0.001


def test_customers_take_their_places_in_the_book():
    described = load_clinic(clinic({"a": {}}, customers=4), **{"arrivals.slots": [3, 0, 2, 1]})
    # Places floor((i + 1/2) 6/4) = 0, 2, 3 and 5.
    assert ClinicDemand.of(described).day(0).arrivals.tolist() == [0, 0, 20, 30]


def test_lateness_is_normal_and_folded_at_opening():
    described = load_clinic(clinic({"a": {}}, customers=2000), **{"arrivals.lateness_sd": 10})
    arrivals = np.concatenate([day.arrivals for day in ClinicDemand.of(described).days(0, 20)])
    assert stats.kstest(arrivals, stats.halfnorm(scale=10).cdf).pvalue > 0.001


def test_nobody_comes_for_nothing():
    described = load_clinic(clinic({"a": {"share": 0.2}, "b": {"share": 0.5}}, customers=2000))
    needs = ~np.isnan(
        np.concatenate([day.minutes for day in ClinicDemand.of(described).days(0, 10)])
    )
    assert needs.any(axis=1).all()
    assert needs.mean(axis=0) == pytest.approx([0.2 / 0.6, 0.5 / 0.6], abs=0.015)


def visits(tmp_path, text, **changes):
    (tmp_path / "visits.csv").write_text(text)
    clinic = load_clinic(**changes)
    return read_visits(tmp_path / "visits.csv", clinic).replays(clinic)


def test_visits_are_read_by_day_and_sorted_by_arrival(tmp_path):
    first, second = visits(
        tmp_path,
        "Station;Minutes;Day;Customer;Arrival\n"
        "Lab;2,5;Mon;Ann;7:30 AM\nlab;4;Tue;Ann;08:00:30\n"
        "X-ray;6;mon;Bo;6:50\nxray;1;Mon;ann;7:30\n",
    )
    assert (first.arrivals.tolist(), second.arrivals.tolist()) == ([-10, 30], [60.5])
    np.testing.assert_array_equal(first.minutes[:, [0, 6]], [[np.nan, 6], [2.5, 1]])


def test_a_date_column_parts_the_days_too(tmp_path):
    text = "date,customer,arrival,station,minutes\n2026-03-02,1,0,lab,3\n2026-03-09,2,0,lab,3\n"
    assert len(visits(tmp_path, text)) == 2


def test_other_spellings_of_a_number_or_a_weekday_name_the_same_one(tmp_path):
    rows = "Tue,1,0,lab,3\nTuesday,01,0,xray,3\ntues,1.0,0,echo,3\nTue,10,0,lab,3\n"
    (only,) = visits(tmp_path, f"day,customer,arrival,station,minutes\n{rows}")
    assert np.nansum(only.minutes, axis=1).tolist() == [9, 3]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("", "no visits"),
        ("1,0,lab,-3", "row 2: minutes '-3' must be at least 0"),
        ("1,-4,lab,3", "row 2: arrival '-4' must be at least 0"),
        ("1,0,lap,3", "row 2: unknown station 'lap'"),
        ("1,0,lab,3\n1,9,xray,4", "row 3: .*another arrival in row 2"),
        ("1,7:00,lab,3\n2,15,lab,4", "row 3: arrival '15' is not a time but a bare number"),
        ("1,1:30,lab,3", "row 2: .*before the clinic's opens_at"),
        ("1,0,lab,1e9", "row 2: .*at most 10,000"),
        pytest.param(
            "\n".join(f"{i},0,lab,1" for i in range(20_001)), "20,000 customers", id="many"
        ),
    ],
)
def test_a_mistake_in_the_visits_is_refused_with_its_row(tmp_path, rows, message):
    with pytest.raises(ValueError, match=f"visits.csv.*{message}"):
        visits(tmp_path, f"customer,arrival,station,minutes\n{rows}\n")


def test_clock_times_need_an_opening_time(tmp_path):
    with pytest.raises(ValueError, match="needs opens_at"):
        visits(tmp_path, "customer,arrival,station,minutes\n1,7:30,lab,3\n", opens_at=None)
