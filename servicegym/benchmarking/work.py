"""Doing one job, in whichever process it is sent to."""

import functools
import json
import random
import sys
import threading
from contextlib import chdir, nullcontext, redirect_stdout
from dataclasses import asdict, astuple
from pathlib import Path
from typing import Any

import numpy as np

from servicegym.baselines.catalogue import build_baseline
from servicegym.benchmarking import training
from servicegym.benchmarking.jobs import (
    LOSS_PICTURE,
    OPTIMUM,
    POLICY_PICTURE,
    RULE,
    Case,
    Job,
    Outcome,
    short_name,
)
from servicegym.benchmarking.plan import digest_of_files, require_tables
from servicegym.benchmarking.policies import load_policy
from servicegym.common.errors import NotConvergedError
from servicegym.common.files import to_json
from servicegym.common.loading import describe_error, file_of
from servicegym.common.text import printable
from servicegym.envs.constrained import limits_of_env, within
from servicegym.exact.mdp.policy_value import Criterion
from servicegym.scoring.evaluators.best_known import best_known
from servicegym.scoring.evaluators.evaluator import EvaluationOptions
from servicegym.scoring.play.wrapped_env import wrapped_env_of
from servicegym.scoring.rules.api import simplify
from servicegym.scoring.scorer import Scorer

_LONGEST_ERROR = 2_000
_RULE_EFFORT = 0.05  # about a second for each case

# Jobs share the process's random generators, working directory and CPU clock.
_ONE_AT_A_TIME = threading.Lock()


def run_job(job: Job) -> Outcome:
    """The job's row, which holds the error if it failed. It depends on no earlier job."""
    place = chdir(job.directory) if Path(job.directory).is_dir() else nullcontext()
    with _ONE_AT_A_TIME, place, redirect_stdout(sys.stderr):
        random.seed(job.seed)  # for users' policies that draw from the global generators
        np.random.seed(job.seed)
        try:
            results, files = _results(job)
            return Outcome(job.row(**json.loads(to_json(results))), files)
        except (Exception, SystemExit) as error:
            message = printable(describe_error(error, file_of(job.policy)))
            return Outcome(job.row(error=message[:_LONGEST_ERROR]))


def _results(job: Job) -> tuple[dict[str, Any], dict[str, bytes]]:
    case = job.case
    files_named = digest_of_files(case)
    scorer = _scorer(json.dumps(astuple(case)), files_named, job.episodes, job.seed)
    evaluator, wrapped = scorer.evaluator, scorer.evaluator.wrapped
    results: dict[str, Any] = {}
    if evaluator.solvable:
        results["gap_from"] = "optimum" if evaluator.solve().kind == "exact" else "bound"
        results["best_known"] = OPTIMUM if results["gap_from"] == "optimum" else None
    files: dict[str, bytes] = {}
    if job.kind == "optimum":
        files = _rule(case) if wrapped.finite else {}
        return results | asdict(scorer.score_solution(evaluator.solve())), files
    if job.kind == "trained":
        trained = training.train(job)
        policy, files = trained.policy, trained.files
        results |= trained.record
    elif job.kind == "baseline":
        criterion = evaluator.options.criterion if case.limits else None
        policy = build_baseline(wrapped.env, job.policy, criterion)
        results["policy_parameters"] = getattr(policy, "parameters", {})
    elif job.kind == "best_known":
        policy = best_known(wrapped).policy
        results["policy_parameters"] = getattr(policy, "parameters", {})
    else:
        policy = load_policy(job.policy)
    results |= asdict(scorer.score(scorer.prepare(policy)))
    if results.get("gap_from") != "optimum" and (runs := scorer.best_known_runs):
        results["best_known"] = runs.name
    if job.draws and results["method"] == "exact":
        results["worst_states"], pictures = _draw(
            within(wrapped.env, case.limits), job.policy, policy
        )
        files |= pictures
    return results, files


@functools.lru_cache(maxsize=4)
def _scorer(case: str, files: str, episodes: int | None, seed: int) -> Scorer:
    """Jobs on the same episodes share a scorer, and so its optimum or bounds."""
    wrapped = wrapped_env_of(Case(*json.loads(case)).make())
    require_tables(wrapped.env)
    return Scorer(wrapped, EvaluationOptions(Criterion(), episodes=episodes, seed=seed))


def _rule(case: Case) -> dict[str, bytes]:
    try:
        return {RULE: simplify(case.make(), effort=_RULE_EFFORT).to_json().encode()}
    except (ValueError, NotConvergedError) as error:  # no reason to lose the optimum
        print(printable(f"The rule of {case.title} is left out: {error}"), file=sys.stderr)
        return {}


def _draw(env: Any, name: str, policy: Any) -> tuple[list[str], dict[str, bytes]]:
    from servicegym.common.plotting import to_png
    from servicegym.scoring.losses import loss_map
    from servicegym.scoring.pictures import plot_policies

    worst: list[str] = []
    pictures = {}
    try:
        pictures[POLICY_PICTURE] = to_png(plot_policies(env, {short_name(name): policy}))
        if not limits_of_env(env):
            losses = loss_map(env, policy)
            pictures[LOSS_PICTURE], worst = to_png(losses.plot()), losses.worst(3)
    except (ValueError, NotConvergedError) as error:  # no reason to lose the score
        print(printable(f"A picture of {name} is left out: {error}"), file=sys.stderr)
    return worst, pictures
