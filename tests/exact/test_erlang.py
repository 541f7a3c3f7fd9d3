import math
from fractions import Fraction

import numpy as np
import pytest

from servicegym.exact import erlang


def exact_delay_probability(servers, load):
    """The textbook formula, in exact arithmetic."""
    queued = Fraction(load**servers * servers, math.factorial(servers) * (servers - load))
    return queued / (queued + sum(Fraction(load**n, math.factorial(n)) for n in range(servers)))


@pytest.mark.parametrize(("servers", "load"), [(2, 1), (35, 20), (35, 34), (600, 590), (600, 300)])
def test_the_textbook_formula(servers, load):
    delay = float(exact_delay_probability(servers, load))
    assert erlang.delay_probability(servers, load) == pytest.approx(delay, rel=1e-10, abs=0)
    assert erlang.mean_queue(servers, load) == pytest.approx(delay * load / (servers - load))


def test_a_huge_pool_reaches_the_limit_of_halfin_and_whitt():
    normal_cdf, normal_pdf = (1 + math.erf(0.5**0.5)) / 2, math.exp(-0.5) / math.sqrt(math.tau)
    limit = 1 / (1 + normal_cdf / normal_pdf)
    assert erlang.delay_probability(10**8 + 10**4, 10**8) == pytest.approx(limit, rel=1e-3)


def test_unstable_and_idle_pools():
    servers, load = np.array([0, 3, 3, 3]), np.array([1, 3, 0.3 / 0.1, 0])
    assert erlang.delay_probability(servers, load).tolist() == [1, 1, 1, 0]
    assert erlang.mean_queue(servers, load).tolist() == [np.inf, np.inf, np.inf, 0]
    assert erlang.service_level(servers, load, 1).tolist() == [0, 0, 0, 1]
