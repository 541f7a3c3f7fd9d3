import numpy as np
import pytest

from servicegym.baselines.clinic.builders import RULES
from servicegym.envs.clinic import ClinicEnv
from servicegym.scoring.families.clinic.metrics import figures_of
from servicegym.scoring.families.clinic.reference import records_of
from tests.clinic_cases import clinic, day


def test_a_day_by_hand():
    env = ClinicEnv(clinic=clinic({"a": {"opens": [10]}, "b": {}}, target_minutes=30))
    rule = RULES["kanban_idling"](env, thresholds={"a": 2}, max_hold=16)
    # Customer 0 is held until 16 and leaves at 24; customer 1 then waits 23, and leaves at 36.
    figures = figures_of(records_of(rule, [day((0, 8, None), (1, 12, None))]), "ab")
    assert {name: value for name, (value, _) in figures.overall.items()} == pytest.approx(
        {
            **{"system_time": 29.5, "system_time_sd": 5.5, "tardy": 0.5, "red_faces": 1},
            **{f"waits_over_{m}": n for m, n in ((15, 2), (18, 1), (20, 1), (22, 1), (25, 0))},
            **{"wait": 19.5, "wait_p99": 22.93, "daily_longest_wait": 23, "longest_wait": 23},
        }
    )
    assert [value for value, _ in figures.stations["a"].values()] == [20 / 26, 19.5, 1, 3]
    assert [value for value, _ in figures.stations["b"].values()] == [0, 0, 0, 0]


@pytest.mark.slow
def test_intervals_cover_the_long_run_figure_19_times_in_20():
    stations = {"a": {"cv": 0.5}, "b": {"cv": 1, "share": 0.7}}
    changes = {"arrivals.sd": 3, "arrivals.least": 2, "arrivals.most": 14, "target_minutes": 50}
    env = ClinicEnv(clinic=clinic(stations, customers=8), **changes)
    records = records_of(RULES["lcw"](env), env.demand.days(0, 30_000))
    truth = figures_of(records, "ab").overall
    samples = [figures_of(records[i::150], "ab").overall for i in range(150)]
    for name in ("system_time", "system_time_sd", "tardy", "red_faces", "wait", "wait_p99"):
        covered = [abs(each[name].value - truth[name].value) <= each[name].ci for each in samples]
        assert 0.88 <= np.mean(covered) < 0.995, name
