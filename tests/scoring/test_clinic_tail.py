import pickle

import numpy as np
import pytest

from servicegym.scoring.families.clinic.tail import Tail


def tail_of(waits, batch):
    tail, largest = Tail(len(waits)), 0
    for days in np.split(waits, len(waits) // batch):
        tail.add(days.ravel(), np.full(len(days), float(days.shape[1])))
        largest = max(largest, len(pickle.dumps(tail)))
    return tail, largest


def waits_of(days):
    generator = np.random.default_rng(days)
    return generator.exponential(size=(days, 800)) * generator.uniform(3, 7, size=(days, 1))


@pytest.mark.slow
@pytest.mark.parametrize(("days", "batch"), [(1_000, 100), (5_000, 5_000)])
def test_a_usual_run_or_a_single_batch_is_exact(days, batch):
    waits = waits_of(days)
    assert tail_of(waits, batch)[0].quantile() == pytest.approx(np.quantile(waits, 0.99), 1e-12)


@pytest.mark.slow
def test_a_long_run_is_all_but_exact_in_bounded_memory():
    waits = waits_of(20_000)
    tail, largest = tail_of(waits, 100)
    top = np.quantile(waits, 0.99)
    above = (waits > top).sum(axis=1)
    assert tail.quantile() == pytest.approx(top, abs=1e-3)
    assert tail.scatter(tail.quantile()) == pytest.approx(np.linalg.norm(above - 8), rel=1e-3)
    assert largest < 3e6  # bytes, where the exact waits near the quantile take twice that
