"""--at-most and --at-least, in the commands."""

import gymnasium as gym
import pytest

import servicegym as sg

ENV = ("LearningServer", "--set", "buffers=2")

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the optimum of")]


def optimum(jobs):
    env = gym.make("servicegym/LearningServer-v0", buffers=2)
    return sg.solve(sg.constrained(env, {"jobs_0": jobs}, {"throughput": 0.1}))


def test_solve_evaluate_train_and_benchmark(cli):
    limits = "--at-most", "jobs_0=50%", "--at-least", "throughput=0.1"
    solved = cli("solve", *ENV, *limits, "--json").json
    assert (solved["value"], solved["prices"]) == (optimum(0.5).value, optimum(0.5).prices)
    assert (solved["at_most"], solved["at_least"]) == ({"jobs_0": 0.5}, {"throughput": 0.1})
    assert "Easing the limit on jobs_0 gains" in cli("solve", *ENV, *limits).out
    scored = cli("evaluate", *ENV, "lqf", *limits, "--json").json
    assert (scored["feasible"], scored["gap"]) == (False, None)
    assert scored["violations"]["jobs_0"] == pytest.approx(scored["metrics"]["jobs_0"] - 0.5)
    assert "Within the limits: no: jobs_0 by" in cli("evaluate", *ENV, "lqf", *limits).out
    trained = cli("train", *ENV, *limits, "--steps", "2e7", "--json").json
    assert trained["feasible"]
    assert trained["gap"] < 0.02
    rows = cli("benchmark", *ENV, *limits, "--policy", "lqf", "--json").json["rows"]
    assert [row["value"] for row in rows] == [solved["value"], scored["value"]]


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("jobs_0", "must be NAME=NUMBER"),
        ("jobs_0=nan", "must be NAME=NUMBER"),
        ("job=1", "did you mean 'jobs'"),
        ("jobs_0=0.01", "nearest that can be met"),
    ],
)
def test_refusals(cli, limit, message):
    run = cli("solve", *ENV, "--at-most", limit)
    assert run.status == 2
    assert message in " ".join(run.err.split())
