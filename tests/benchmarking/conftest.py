from contextlib import contextmanager

import pytest

from servicegym.benchmarking import plan, work, workers
from servicegym.benchmarking.work import run_job


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(plan, "MAX_PICTURED_CASES", 0)


@pytest.fixture
def ran(monkeypatch):
    """Sweeps run in this process, and without rules, which is quicker, and list their jobs here."""
    jobs_run = []

    def runner(jobs):
        for job in jobs:
            jobs_run.append(job)
            yield run_job(job)

    @contextmanager
    def here(count):
        yield runner

    monkeypatch.setattr(work, "_rule", lambda case: {})
    monkeypatch.setattr(workers, "local_processes", here)
    return jobs_run
