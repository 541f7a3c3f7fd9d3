import numpy as np
import pytest

from servicegym.exact.pool import approximations as approximate
from servicegym.exact.pool import steady_state


def measures(pool):
    return pool.delay_probability, pool.mean_wait


def test_averaging_is_exact_when_rates_are_constant():
    pool = steady_state(20, 25, rates=[[0.9]])
    assert approximate.input_averaging(pool) == pytest.approx(measures(pool))
    assert approximate.output_averaging(pool) == pytest.approx(measures(pool))


def test_averages_weigh_by_the_stationary_law():
    pool = steady_state(24, 35)
    law = pool.probabilities(1000)
    shares = np.concatenate([law[:35].sum(axis=0), law[35:].sum(axis=0)])
    rates = [0.9, 0.85, 1, 0.75]
    each = np.array([measures(steady_state(24, 35, rates=[[rate]])) for rate in rates])
    averaged = steady_state(24, 35, rates=[[shares @ rates]])
    assert approximate.output_averaging(pool) == pytest.approx(shares @ each)
    assert approximate.input_averaging(pool) == pytest.approx(measures(averaged))


@pytest.mark.slow
def test_the_fitted_proxy_matches_the_pool_between_the_fitted_arrival_rates():
    pools = [steady_state(rate, 8, max_overwork=3) for rate in np.linspace(3, 5.7, 15)]
    fitted = approximate.fit_load_only(pools[::2], loads=60, weight=0.5)
    table = np.append(1, fitted)[:, None]
    for pool in pools[1::2]:
        proxy = steady_state(pool.arrival_rate, 8, rates=table, max_overwork=0)
        by_formula = approximate.load_only(np.array([pool.arrival_rate]), 8, fitted)
        assert np.ravel(by_formula) == pytest.approx(measures(proxy))
        assert measures(proxy) == pytest.approx(measures(pool), rel=2e-3)
