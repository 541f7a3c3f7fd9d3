import hashlib
import json
from collections import defaultdict

import pytest

from servicegym.benchmarking.plan import _sample, env_ids, plan
from servicegym.benchmarking.suites import BEST_BASELINE, load_suite, suite_scores
from tests.names import ENVS


@pytest.fixture(scope="module")
def jobs():
    suite = load_suite("standard-v1")
    return plan(suite.overridden({}, {}, policies=["baselines", "agent"], seeds=2))


def scores(rows):
    return {score.policy: score.by_seed for score in suite_scores(rows)}


@pytest.mark.slow
def test_the_standard_suite_has_every_env_at_three_different_loads():
    systems = defaultdict(dict)
    for block in load_suite("standard-v1").envs:
        env = _sample(*env_ids(block.env), block)
        systems[env.name][block.label] = repr(env.system)
    assert list(systems) == list(ENVS)
    for loads in systems.values():
        assert list(loads) == ["light", "default", "heavy"]
        assert len(set(loads.values())) == 3


def test_version_1_never_changes():
    suite = load_suite("standard-v1").model_dump(exclude_unset=True)
    baselines = [block.pop("baselines") for block in suite["envs"]]
    content = json.dumps(suite, sort_keys=True)
    assert hashlib.sha256(content.encode()).hexdigest()[:12] == "91d55fddf437"
    assert list(map(len, baselines[::3])) == [3, 3, 3, 3, 5, 4, 5, 13, 8, 4]


@pytest.mark.slow
def test_version_1_runs_and_counts_only_the_baselines_that_it_had(jobs):
    assert not {"priority", "release_if_waiting", "red_last"} & {job.policy for job in jobs}
    rows = [job.row(gap=1.0) for job in jobs]
    later = [job.row(gap=0.0, policy="priority") for job in jobs if job.policy == "lqf"]
    assert scores(rows + later)[BEST_BASELINE] == pytest.approx({0: 50, 1: 50})


@pytest.mark.parametrize("name", ["clinic", "Clinic-v1", "servicegym/Clinic-v0"])
def test_a_suite_can_be_run_in_parts(name):
    assert [block.env for block in load_suite("standard-v1", [name]).envs] == [["Clinic-v0"]] * 3


def test_the_score_is_the_mean_of_the_cases_points(jobs):
    def gap(job):
        if job.policy == "agent":
            return {"light": -0.01, "default": 0.25, "heavy": 1.0 + 2 * job.seed}[job.case.label]
        return 4.0 if job.policy == "random" else 1.0

    assert scores([job.row(gap=gap(job)) for job in jobs]) == {
        "agent": pytest.approx({0: (100 + 80 + 50) / 3, 1: (100 + 80 + 25) / 3}),
        BEST_BASELINE: pytest.approx({0: 50, 1: 50}),
        "random": pytest.approx({0: 20, 1: 20}),
    }


@pytest.mark.slow
def test_there_is_no_score_without_every_case_on_the_suites_own_episodes(jobs):
    def row(job):
        if job.case.title.startswith("Clinic, heavy"):
            if job.policy == "lcw" or (job.policy, job.seed) == ("agent", 1):
                return job.row(error="failed")
            if job.policy == "random":
                return job.row(gap=0.0, episodes=2)
        return job.row(gap=0.0)

    assert scores(list(map(row, jobs))) == {"agent": {0: 100}}
