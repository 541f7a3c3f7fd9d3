import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from servicegym.common.errors import TooLargeError
from servicegym.systems.factory.demand import read_demand
from servicegym.systems.factory.description import SAMPLE, load_factory
from servicegym.systems.factory.feasibility import feasibility_test
from servicegym.systems.factory.plant import make_plant
from servicegym.systems.factory.tours import Tour
from tests.factories import factories, one_desk, sample
from tests.reference import reference


@pytest.mark.parametrize(("profile", "expected"), reference("factory")["feasibility"].items())
def test_the_papers_feasibility_test(profile, expected):
    reach = feasibility_test(make_plant(load_factory(), profile=profile))
    assert reach._asdict() == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@given(factories(), st.booleans())
def test_the_feasibility_test_is_where_many_days_lead(factory, shifts):
    plant = make_plant(load_factory(factory))
    work = np.zeros(len(plant.stations))
    for step in range(300 * plant.periods):
        work += plant.demand[step % plant.periods]
        done = work * (plant.covered[step % plant.periods] | (not shifts))
        work += done @ plant.routing - done
    found = feasibility_test(plant, shifts=shifts).min_inventory
    assert found == pytest.approx(work.sum(), rel=1e-4, abs=1e-9)


def test_the_papers_example_of_a_switch_in_a_short_shift():
    tours = make_plant(load_factory()).tours
    i = tours.names.index(Tour("type2", "short_part", "B", "F"))
    assert tours.output[i, : tours.length[i]].tolist() == [20, 40, 40, 40, 0, 40, 40, 40, 20]
    assert tours.station[i, : tours.length[i]].tolist() == [1, 1, 1, 1, -1, 5, 5, 5, 5]
    assert (tours.cost[:, i] == 4 * 38).all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("B = 0.4, D = 0.6", "B = 0.5, D = 0.6", r"stations\.A\.next: .* add up to 1\.1"),
        ("next = {} }", "next = { B = 1.0 } }", r"stations\.A\.next: .* can never leave"),
        ("B = { rework = 0.05", "B = { rework = 1.0", r"stations\.B\.rework=1\.0: .*never leave"),
        ("A = 80, C = 80", "A = 80", r"stations\.C: nobody is qualified"),
        ("A = 80, C = 80", "A = 80, C = 0", r"stations\.C: nobody is qualified"),
        ("[120, 121, ", "[120, ", r"profiles\.peaked\.A: has 47 values: must have 48"),
        ("[120, 121, ", "[120, -121, ", r"profiles\.peaked\.A\[1\]=-121"),
        ("{ C = 1.0 }", "{ c = 1.0 }", r"stations\.B\.next: unknown station 'c' .*mean 'C'"),
        ("buffer = 550", "bufer = 550", r"limits: unknown parameter 'bufer' .*mean 'buffer'"),
        ("buffer = 550", "buffer = [550, 500]", r"limits\.buffer: has 2 values"),
        ("buffer = 550", "buffer = -5", r"limits\.buffer=-5: must be"),
        ("break = 0", "brake = 0", r"shifts\.short_part: .*mean 'break'"),
        ("[1, 13, 25, 33]", "[0, 13]", r"starts\.four\[0\]=0"),
        ("[1, 13, 25, 33]", "[1, 49]", r"starts\.four: 49 is no period"),
        ("[1, 13, 25, 33]", "[1, 1]", r"starts\.four: names a period twice"),
        ("[8, 8]", "[24, 24]", r"shifts\.full: lasts 49 periods"),
        ("# deadlines = [{ period = 24", "deadlines = [{ period = 48", r"limits\.deadlines\[0\]"),
        ("periods = 48", "periods = 1000000000", r"periods=1,000,000,000: must be at most"),
        ("version = 1", "version = 2", "version 2"),
    ],
)
def test_a_mistake_is_refused_with_the_file_and_the_place(tmp_path, old, new, message):
    path = tmp_path / "my.toml"
    assert old in SAMPLE.read_text()
    path.write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=r"my\.toml: " + message):
        load_factory(path)


def test_choices_are_checked():
    factory = load_factory()
    for choice, message in [
        ({"profile": "peak"}, "did you mean 'peaked'"),
        ({"starts": "five"}, "four, six"),
        ({"starts": [0]}, "from 1 to 48"),
        ({"policy": "r4"}, "r0, r0b"),
        ({"profile": "peaked", "demand": "a.csv"}, "only one"),
    ]:
        with pytest.raises(ValueError, match=message):
            make_plant(factory, **choice)
    assert make_plant(factory, profile="Flatter", starts=" SIX", policy="R1b").policy == "r1b"


def test_too_many_deadlines_are_refused():
    with pytest.raises(TooLargeError, match=r"limits\.deadlines"):
        load_factory(sample(deadlines=[{"period": 1, "share": 0}] * 201))


def test_too_many_tours_are_refused():
    names = [f"S{j}" for j in range(200)]
    factory = sample() | {
        "stations": {name: {} for name in names},
        "workers": {f"w{k}": {"wage": 1, "rate": dict.fromkeys(names, 1)} for k in range(50)},
        "profiles": {},
    }
    with pytest.raises(TooLargeError, match="fewer start times"):
        make_plant(load_factory(factory))


@pytest.fixture
def demand(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "demand.csv").write_text(text, encoding=encoding)
        return read_demand(tmp_path / "demand.csv", load_factory(one_desk())).units.ravel().tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "desk\n30\n0\n0\n20.5\n",
        "note,desk,period\nx,20.5,4\n,30,1\n,0,2\n,0,3\n",
        "Demand\n\nTime; DESK\n12:00 AM;30\n1:00;0\n02:00:00;0\n3:00 am;20,5\nTotal;50,5\n",
        "start,desk\nTue 00:00,30\nTue 01:00,0\nTue 03:00,20.5\nTue 02:00,0",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_demand_as_people_save_it(demand, text, encoding):
    assert demand(text, encoding) == [30, 0, 0, 20.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("desk\n1\n2\n3\n", "has 3 rows of demand: must have 4"),
        ("period,desk\n1,1\n2,1\n2,1\n4,1\n", "row 4: period 2 is already in row 3"),
        ("period,desk\n0,1\n1,1\n2,1\n3,1\n", "row 2: period 0 must be .* from 1 to 4"),
        ("time,desk\n0:00,1\n1:30,1\n2:00,1\n3:00,1\n", "row 3: no period starts at 01:30"),
        ("time,desk\n8:00,1\n9:00,1\n10:00,1\n11:00,1\n", "row 2: 08:00 is after the last period"),
        ("desk\n1\n-2\n3\n4\n", "row 3: .*at least 0"),
        ("desk\n1\n1e300\n3\n4\n", "row 3: .*at most"),
        ("period,calls\n1,1\n", "no column is named after a station"),
    ],
)
def test_bad_demand_is_refused_with_the_file_and_the_row(demand, text, message):
    with pytest.raises(ValueError, match=r"demand\.csv.*" + message):
        demand(text)


@pytest.mark.parametrize("header", ["sortng", "Station sorting", "sorting (units an hour)"])
def test_a_misspelt_station_is_not_read_as_no_demand(tmp_path, header):
    factory = one_desk()
    factory["stations"]["sorting"] = {}
    factory["workers"]["clerk"]["rate"]["sorting"] = 5
    (tmp_path / "demand.csv").write_text(f"desk,{header}\n" + "1,2\n" * 4)
    with pytest.raises(ValueError, match="did you mean 'sorting'"):
        read_demand(tmp_path / "demand.csv", load_factory(factory))
