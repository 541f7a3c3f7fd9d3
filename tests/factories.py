"""Factories for tests: the sample, one small enough to work by hand, and random ones."""

import tomllib

from hypothesis import strategies as st

from servicegym.systems.factory.description import SAMPLE


def sample(**limits):
    factory = tomllib.loads(SAMPLE.read_text())
    factory["limits"] |= limits
    return factory


def one_desk(**limits):
    """Four one-hour periods. A worker does 10 units an hour for two hours, for $40."""
    return {
        "periods": 4,
        "period_hours": 1,
        "stations": {"desk": {}},
        "workers": {"clerk": {"wage": 20, "rate": {"desk": 10}}},
        "shifts": {"full": {"halves": [1, 1]}},
        "starts": {"two": [1, 3], "early": [1]},
        "limits": limits,
        "profiles": {"day": {"desk": [30, 0, 0, 20]}},
    }


@st.composite
def factories(draw, limited=True):
    """Valid factories with loops, rework and gaps between shifts. Their limits may conflict."""
    periods, names = draw(st.integers(6, 10)), "ABC"[: draw(st.integers(1, 3))]
    share, some = st.sampled_from([0, 0.1, 0.3]), st.sampled_from
    stations = {
        name: {"rework": draw(share), "next": {to: draw(share) for to in names}} for name in names
    }
    wage = st.integers(10, 40) | st.lists(st.integers(10, 40), min_size=periods, max_size=periods)
    workers = {
        f"type{name}": {
            "wage": draw(wage),
            "shift_wages": draw(st.dictionaries(some(["full", "part"]), wage)),
            "rate": {draw(some(names)): draw(st.integers(5, 30)), name: draw(st.integers(5, 30))},
        }
        for name in names
    }
    limits = {
        "min_full_time": draw(some([0.6, 0, 1] if limited else [0.6, 0])),
        "max_switching": draw(some([0.3, 0, 1] if limited else [0.3, 1])),
    }
    if limited:
        limits["buffer"] = draw(some([1000, 200, 90]))
        limits["deadlines"] = [{"period": draw(st.integers(3, periods - 1)), "share": draw(share)}]
        seats = st.lists(st.integers(2, 30), min_size=periods, max_size=periods)
        stations["A"]["seats"] = draw(st.none() | seats)
    units = st.lists(st.integers(0, 50), min_size=periods - 1, max_size=periods - 1)
    return {
        "periods": periods,
        "period_hours": draw(some([1, 0.5])),
        "stations": stations,
        "workers": workers,
        "shifts": {
            "full": {"halves": [2, draw(some([2, 1]))], "break": draw(st.integers(0, 1))},
            "part": {"halves": [1, draw(some([1, 0]))], "full_time": False},
        },
        "starts": {"some": sorted(draw(st.sets(st.integers(1, periods), min_size=2, max_size=5)))},
        "rules": {
            "edge_productivity": draw(some([0.5, 1])),
            "switch_break": draw(st.integers(0, 2)),
            "break_paid": draw(st.booleans()),
        },
        "limits": limits,
        "profiles": {"day": {name: [20, *draw(units)] for name in names[:2]}},
    }
