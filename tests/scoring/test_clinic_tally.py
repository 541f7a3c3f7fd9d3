"""Figures gathered a batch at a time, against those of all the days at once."""

import pickle

import numpy as np
import pytest
from scipy import stats

from servicegym.baselines.clinic.builders import RULES
from servicegym.envs.clinic import ClinicEnv
from servicegym.scoring.families.clinic.metrics import MetricSums
from servicegym.systems.clinic import records as kept
from tests.clinic_cases import clinic


def interval(amounts, per):
    residuals = amounts - amounts.sum() / per.sum() * per
    return stats.t.ppf(0.975, len(per) - 1) * stats.sem(residuals) / per.mean()


@pytest.mark.slow
@pytest.mark.parametrize("cv", [0, 0.3, 2])
@pytest.mark.parametrize("servers", [1, 9])
def test_batches_give_the_figures_of_the_whole(cv, servers):
    stations = {"a": {"cv": cv, "opens": [0] * servers}, "b": {"cv": cv, "share": 0.05}}
    changes = {"arrivals.sd": 3, "arrivals.least": 2, "arrivals.most": 14}
    env = ClinicEnv(clinic=clinic(stations, customers=8), **changes)
    records = [RULES["lcw"](env).record(batch) for batch in env.demand.batches(0, 12_000)]
    tally = MetricSums("ab", 12_000)
    for record in records:
        tally.add(record)
    found, whole = tally.figures().overall, kept.DayRecord.joined(records)
    assert len(records) > 5

    stays, heads = whole.totals[:, kept.STAY], whole.totals[:, kept.CUSTOMERS]
    assert found["system_time"] == pytest.approx(
        (stays.sum() / heads.sum(), interval(stays, heads))
    )
    visits = whole.stations[:, :, kept.VISITS].sum(axis=1)
    top = np.quantile(whole.waits, 0.99)
    days = np.repeat(np.arange(12_000), visits.astype(int))
    doubt = interval(np.bincount(days, whole.waits > top + 1e-9), visits)
    low, high = np.quantile(whole.waits, [0.99 - doubt, 0.99 + doubt])
    assert found["wait_p99"] == pytest.approx((top, (high - low) / 2))


@pytest.mark.slow
def test_a_tally_does_not_grow_as_days_are_added():
    env = ClinicEnv()
    tally, rule, sizes = MetricSums(env.system.names, 5_000), RULES["lcw"](env), []
    for batch in env.demand.batches(0, 5_000):
        tally.add(rule.record(batch))
        sizes.append(len(pickle.dumps(tally)))
    assert max(sizes[len(sizes) // 2 :]) < 1.2 * max(sizes[: len(sizes) // 2])
