"""Rosters, against a search of every roster."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from servicegym.planning.staffing.forecast import Forecast
from servicegym.planning.staffing.roster import cheapest_roster
from servicegym.planning.staffing.shifts import Shifts, read_shifts


def roster(needs, shifts, first=8, hours=1.0, starts=None, **options):
    starts = starts or [hours * n for n in range(len(needs))]
    forecast = Forecast([""] * len(needs), starts, needs, hours, origin=60 * first, **options)
    allowed = read_shifts(shifts) if isinstance(shifts, str) else Shifts(**shifts)
    return cheapest_roster(forecast, needs, allowed)


def cheapest(needs, tours):
    """By trying every tour that covers the first period that is short."""
    costs = {(0,) * len(needs): 0.0}

    def cost(short):
        if short not in costs:
            at = next(n for n, each in enumerate(short) if each)
            costs[short] = min(
                price + cost(tuple(max(each - (n in works), 0) for n, each in enumerate(short)))
                for works, price in tours
                if at in works
            )
        return costs[short]

    return cost(tuple(needs))


@pytest.mark.slow
@settings(max_examples=20)
@given(needs=st.lists(st.integers(1, 3), min_size=6, max_size=7), wage=st.integers(11, 30))
def test_breaks_and_wages(needs, wage):
    long = {"length": "5h", "breaks": [{"after": ["1h", "2h"], "length": "1h"}]}
    found = roster(needs, {"wage": 10, "shifts": [long, {"length": "2h", "wage": wage}]})
    tours = [({at, at + 1}, 2 * wage) for at in range(len(needs) - 1)]
    for at, pause in itertools.product(range(len(needs) - 4), (1, 2)):
        tours.append((set(range(at, at + 5)) - {at + pause}, 40))
    assert found.cost == found.bound == cheapest(needs, tours)
    assert (np.array(found.cover) >= needs).all()


@pytest.mark.slow
@settings(max_examples=20)
@given(needs=st.lists(st.integers(1, 3), min_size=8, max_size=8))
def test_a_day_that_never_closes_repeats(needs):
    found = roster(needs, "9h,15h", first=0, hours=3.0)
    tours = [({(at + n) % 8 for n in range(k)}, 3 * k) for at in range(8) for k in (3, 5)]
    assert found.repeats
    assert found.paid_hours == cheapest(needs, tours)


def test_quiet_nights_are_closed():
    day = [8, 17, 19, 14, 9, 11, 8, 6]
    assert roster([0] * 8 + day + [0] * 8, "4h,6h,8h", first=0).paid_hours == 106
    assert roster([0, *day, 0], "4h", first=7).paid_hours == 112
    two_days = [24 * d + h for d in (0, 1) for h in range(8)]
    assert roster(day * 2, "4h", starts=two_days, kind="weekday").paid_hours == 224
    assert roster([0, 0], "4h").rows == []


def test_a_night_shift_runs_through_midnight():
    for first, starts in (22, [0, 1, 2, 3]), (0, [0, 1, 22, 23]):
        (row,) = roster([2] * 4, "4h", first=first, starts=starts).rows
        assert (row["start"], row["end"], row["people"]) == ("22:00", "02:00", 2)


def test_no_shift_spans_an_interval_that_is_marked_closed():
    with pytest.raises(ValueError, match="opening hours, 08:00 to 10:00"):
        roster([1] * 4, "5h", starts=[0, 1, 3, 4], closed=[2])


def test_lengths_and_starts_need_not_fall_on_intervals():
    assert roster([1] * 8, "7h30min").paid_hours == 15
    shifts = {"shifts": [{"length": "90min", "starts": ["8:00", "9:30"]}]}
    assert [row["start"] for row in roster([1] * 3, shifts).rows] == ["08:00", "09:30"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[shifts]]\nlength = 8", "must be a time with a unit"),
        ('[[shifts]]\nlenght = "8h"', "did you mean 'length'"),
        ('[[shifts]]\nlength = "8h"\nstarts = ["noon"]', "must be a clock time"),
        ('[[shifts]]\nlength = "4h"\nbreaks = [{after = "4h", length = "1h"}]', "breaks overlap"),
        ('[[shifts]]\nlength = "4h"\nwage = 1\n[[shifts]]\nlength = "8h"', "some have none"),
        ('version = 2\n[[shifts]]\nlength = "8h"', "newer servicegym"),
    ],
)
def test_mistakes_in_a_shifts_file(tmp_path, text, message):
    (tmp_path / "shifts.toml").write_text(text)
    with pytest.raises(ValueError, match=f"shifts.toml: .*{message}"):
        read_shifts(str(tmp_path / "shifts.toml"))
