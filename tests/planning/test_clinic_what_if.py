"""Other servers and other bookings, on the same days."""

import gymnasium as gym
import pytest

import servicegym as sg
from servicegym.planning.clinic.what_if import advice
from servicegym.systems.clinic.description import load_clinic
from tests.clinic_logs import busy_clinic

# Four customers, ten minutes apart, for a desk that takes twenty.
DESK = {
    "opens_at": "08:00",
    "arrivals": {"mean": 4, "sd": 0, "least": 4, "most": 4, "slot_minutes": 10, "slots": [1] * 4},
    "stations": {"desk": {"mean": 20, "cv": 0, "opens": [0]}},
}


@pytest.mark.slow
@pytest.mark.parametrize("recorded", [False, True])
def test_each_change_by_hand(tmp_path, recorded):
    rows = [f"{n},{10 * n},desk,20" for n in range(4)]
    (log := tmp_path / "log.csv").write_text("\n".join(["customer,arrival,station,minutes", *rows]))
    days = {"day": log} if recorded else {"days": 2}
    found = sg.clinic(DESK, policy="lcw", what_if=True, **days).what_if
    assert {x.change: (x.stay, x.day_ends_at) for x in found} == {
        "No change": (35, "09:20"),
        "One more server at desk": (20, "08:50"),
        "Booking 20% closer together": (38, "09:20"),
        "Booking 25% further apart": (31.25, "09:20"),
        "Booking 50% further apart": (27.5, "09:20"),
    }
    assert found[1].row()["minutes_saved"] == 15
    assert advice(found)[0].startswith("One more server at desk cuts the stay from 35 to 20")


@pytest.mark.slow
def test_each_change_is_what_its_parameters_give_on_the_same_days():
    asked = {"policy": "workload_idling", "thresholds": {"a": 3}, "max_hold": 9, "days": 20}
    found = sg.clinic(busy_clinic(3), what_if=True, **asked).what_if
    assert {x.kind for x in found} == {"none", "more_servers", "fewer_servers", "bookings"}
    for each in found:
        alone = sg.clinic(busy_clinic(3), parameters=each.parameters, **asked)
        assert alone.figures["workload_idling"].overall["system_time"].value == each.stay


@pytest.mark.parametrize(
    ("servers", "opens", "closes"),
    [
        (4, (0, 30, 60, 30), (100, 400, 300, 400)),
        ("+1", (0, 30, 60, 30), (100, 400, 300, 400)),
        (-1, (30, 60), (400, 300)),
        (1, (30,), (400,)),
    ],
)
def test_the_longest_hours_are_copied_and_the_shortest_go(servers, opens, closes):
    hours = {"stations.desk.opens": [0, 30, 60], "stations.desk.closes": [100, 400, 300]}
    desk = load_clinic(DESK, **{"Desk.servers": servers}, **hours).stations["desk"]
    assert (desk.opens, desk.closes) == (opens, closes)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("dsek.servers", 2, "unknown station 'dsek'"),
        ("desk.servers", -1, "desk.servers=0"),
        ("stations.desk.servers", 1.5, "desk.servers=1.5"),
        ("desk.servers", 10**9, "desk.servers=1"),
    ],
)
def test_a_wrong_number_of_servers_is_refused(key, value, message):
    with pytest.raises(ValueError, match=message):
        load_clinic(DESK, **{key: value})


def test_the_observation_space_grows_only_past_2000_customers():
    for most, high in ((4, 2000), (3000, 3000)):
        env = gym.make("servicegym/Clinic-v1", clinic=DESK, **{"arrivals.most": most})
        assert env.observation_space.high[1] == high
