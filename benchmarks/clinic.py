"""The clinic's event loop beside SimPy, and its env beside CartPole."""

import random

import numpy as np

from benchmarks.envs import stepping
from benchmarks.harness import Row, Work
from servicegym.baselines.clinic.builders import RULES
from servicegym.envs.clinic import ClinicEnv
from servicegym.scoring.families.clinic.reference import records_of


def _days() -> tuple[Work, Work]:
    """Both sides draw each day, run it under `lcw`, and keep every wait and system time."""
    from benchmarks.clinic_simpy import SimPyDay, customers_of, random_customers

    env, chance = ClinicEnv(), random.Random(0)
    rule, day = RULES["lcw"](env), env.demand.day(0)
    theirs = SimPyDay(env.system, customers_of(env.system, day)).run().waits
    np.testing.assert_allclose(np.sort(records_of(rule, [day])[0].waits), sorted(theirs), atol=1e-9)

    def compiled() -> float:
        return len(records_of(rule, env.demand.days(0, 2_000)))

    def plain() -> float:
        days = [SimPyDay(env.system, random_customers(env.system, chance)).run() for _ in range(30)]
        return len(days)

    return compiled, plain


def _steps() -> tuple[Work, Work]:
    return stepping("servicegym:servicegym/Clinic-v0", 30_000), stepping("CartPole-v1", 20_000)


ROWS = [
    Row("A clinic day under lcw", "a plain SimPy model", 50, _days),
    Row("A step of Clinic", "CartPole-v1", 0.5, _steps),
]
