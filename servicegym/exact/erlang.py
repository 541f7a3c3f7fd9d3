"""Erlang C: the M/M/s queue, whose servers all work at one speed.

`offered_load` is the arrival rate over the service rate. The arguments broadcast. Nothing here
takes a power or a factorial, so nothing overflows.
"""

from typing import Any

import numpy as np
from scipy import special

ROUNDING = 1e-12
"""A service level this close below its target meets it, and a load this close to 1 is full."""


def delay_probability(servers: Any, offered_load: Any) -> Any:
    """The probability that an arrival has to wait; 1 if the queue is unstable."""
    servers, load = np.asarray(servers, dtype=float), np.asarray(offered_load, dtype=float)
    with np.errstate(all="ignore"):
        # Erlang B is P(N = s)/P(N <= s) for a Poisson N whose mean is the offered load.
        full = np.exp(special.xlogy(servers, load) - load - special.gammaln(servers + 1))
        blocked = full / special.gammaincc(servers + 1, load)
        delayed = servers * blocked / (servers - load + load * blocked)
    return np.where(is_stable(servers, load), delayed, 1.0)[()]


def mean_queue(servers: Any, offered_load: Any) -> Any:
    """The mean number waiting; infinite if the queue is unstable."""
    load = np.asarray(offered_load, dtype=float)
    with np.errstate(all="ignore"):
        queue = delay_probability(servers, load) * load / (servers - load)
    return np.where(is_stable(servers, load), queue, np.where(load > 0, np.inf, 0.0))[()]


def service_level(servers: Any, offered_load: Any, within: Any) -> Any:
    """The share of waits of at most `within` mean service times; 0 if the queue is unstable."""
    spare = np.maximum(np.subtract(servers, offered_load), 0)
    late = delay_probability(servers, offered_load) * np.exp(-spare * within)
    return np.where(is_stable(servers, offered_load), 1 - late, 0.0)[()]


def is_stable(servers: Any, offered_load: Any) -> Any:
    """Whether the servers can do more than the work that arrives."""
    return np.multiply(servers, 1 - ROUNDING) > offered_load
