"""The clinic command's learned policy."""

import numpy as np
import pytest

import servicegym as sg
from servicegym.baselines.learned.clinic import FEATURES, LinearScore, ScoreWeights
from servicegym.planning.clinic.learned import explain
from tests.agents.cases import SMALL_CLINIC
from tests.agents.cases import clinic as small_clinic
from tests.clinic_cases import clinic

# Each customer would wait 28 minutes for the doctor, unless held back before the lab.
LATE_DOCTOR = clinic({"lab": {"mean": 2}, "doctor": {"opens": [30] * 2, "after": ["lab"]}}, 2)


@pytest.mark.slow
def test_it_learns_to_hold_customers_back_and_says_where():
    found = sg.clinic(LATE_DOCTOR, days=2, policy=["lcw", "learned"], steps=100_000)
    assert [each.overall["red_faces"].value for each in found.figures.values()] == [2, 0]
    assert "calls nobody, most often at 'lab'" in found.explanation[1]
    assert found.rows()[1]["explanation"] == found.explanation


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"red_face_weight": 0}, {"red_face_minutes": 600}])
def test_it_abandons_nobody_where_waits_cost_nothing(changes):
    found = sg.clinic(
        days=50, policy=["lcw", "learned"], steps=1, parameters=SMALL_CLINIC | changes
    )
    usual = found.figures["lcw"].overall["daily_longest_wait"].value
    assert found.policies["learned"].score.overdue < 1.2 * usual


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feature", "weight", "words"),
    [
        ("wait", 1, "have been waiting longest"),
        ("work_left", -1, "have the least service left"),
        ("work_left", 1, "have the most service left"),
        ("time_in_clinic", 1, "arrived earliest"),
    ],
)
def test_a_known_rule_is_explained_as_itself(feature, weight, words):
    env = small_clinic().unwrapped
    weights = np.zeros(ScoreWeights.size(env.layout.stations))
    weights[0], weights[FEATURES.index(feature)] = 10, weight
    first, second, third = explain(LinearScore.of(env.system, weights, 25), env, 0)
    assert first.endswith(f"customers who {words} (100%).")
    assert "nearly always calls" in second
    assert "25 minutes" in third
