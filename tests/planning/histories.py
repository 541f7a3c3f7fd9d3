"""Simulated histories of calls, with the rates that they came from."""

import numpy as np

KINDS = "steady", "small", "holidays", "outages", "growing", "shrinking", "step", "wandering"


def history(kind, seed, weeks=6):
    """The calls [day, half hour] of so many weeks, and the true rates of those and one more."""
    generator = np.random.default_rng(seed)
    days, clock = np.arange(7 * weeks + 7), np.arange(48) / 2
    peaks = np.exp(-((clock - 10.5) ** 2) / 6) + 0.7 * np.exp(-((clock - 15) ** 2) / 8)
    shape = (peaks + 0.1) * (clock >= 8) * (clock < 20)
    week = np.outer([1.25, 1.1, 1, 1, 0.9, 0.4, 0], shape) * (8 if kind == "small" else 120)
    week[5, 28:] = 0
    level = {
        "growing": 1.04 ** (days / 7),
        "shrinking": 0.95 ** (days / 7),
        "step": 1 + 0.4 * (days >= 7 * weeks - 10),
        "wandering": np.exp(generator.normal(0, 0.025, len(days)).cumsum()),
    }.get(kind, np.ones(len(days)))
    rates = week[days % 7] * level[:, None]
    calls = generator.poisson(rates * generator.lognormal(0, 0.05, (len(days), 1)))[:-7] * 1.0
    if kind == "holidays":  # Closed on the last Monday, busy on the day after, and two quiet days.
        calls[-7], calls[-6] = 0, (1.6 * calls[-6]).round()
        calls[generator.integers(0, len(calls), 2)] //= 5
    if kind == "outages":
        for day in -3, -5, *generator.integers(0, len(calls), 3):
            start = generator.integers(17, 30)
            calls[day, start : start + generator.integers(2, 8)] = 0
    return calls, rates
