"""Policies that a sweep trains anew for each case and seed: ours, or by a user's function."""

import inspect
import shutil
import tempfile
import time
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from servicegym import __version__, agents
from servicegym.agents.algorithms import ALGORITHMS
from servicegym.agents.storage import read_agent
from servicegym.benchmarking.jobs import Job
from servicegym.benchmarking.policies import load_policy
from servicegym.common.errors import MissingExtraError
from servicegym.envs.finite import is_finite

AGENT = "agent"
"""The algorithm and settings that suit the env best."""

NAMES = (AGENT, *ALGORITHMS)

_EXACT_POINTS, _SIMULATED_POINTS = 20, 5  # of a learning curve


@dataclass(frozen=True)
class Trained:
    """`record` holds fields of the job's row, and `files` the saved agent."""

    policy: Any
    record: dict[str, Any]
    files: dict[str, bytes] = field(default_factory=dict)


def check_installed(name: str) -> None:
    if name != AGENT and ALGORITHMS[name].sb3_class and not find_spec("stable_baselines3"):
        raise MissingExtraError.of("agents", f"training a network with {name}")


def is_trainer(function: Any) -> bool:
    """Whether it takes `env` and `seed` and gives a policy, rather than being one."""
    return inspect.isfunction(function) and {"env", "seed"} <= _arguments(function)


def train(job: Job) -> Trained:
    env = job.case.make()
    trainer = load_policy(job.policy, NAMES)
    start, checkpoint = time.process_time(), _checkpoint(job)
    resumed = checkpoint is not None and checkpoint.exists()
    if job.policy in NAMES:
        points = _EXACT_POINTS if is_finite(env.unwrapped) else _SIMULATED_POINTS
        algo: Any = None if job.policy == AGENT else job.policy
        policy = agents.train(env, algo, job.steps, job.seed, curve=points, checkpoint=checkpoint)
    else:
        length = {"steps": job.steps} if job.steps and "steps" in _arguments(trainer) else {}
        policy = trainer(env=env, seed=job.seed, **length)
    seconds = None if resumed else round(time.process_time() - start, 2)
    record: dict[str, Any] = {"train_cpu_seconds": seconds}
    if not isinstance(policy, agents.Agent):
        return Trained(policy, record)
    about = {"algo": policy.algo, "steps": policy.steps, "uses": policy.uses}
    record |= {"policy_parameters": about, "curve": policy.curve}
    with tempfile.TemporaryDirectory() as folder:  # a cluster's worker may not see the sweep's own
        policy.save(folder)
        files = {file.name: file.read_bytes() for file in Path(folder).iterdir()}
    return Trained(policy, record, files)


def _checkpoint(job: Job) -> Path | None:
    """The training's checkpoint folder, unless this worker cannot see the sweep's own."""
    if job.checkpoint is None or not Path(job.checkpoint).parents[1].is_dir():
        return None
    folder = Path(job.checkpoint)
    try:
        usable = read_agent(folder)[0].servicegym == __version__
    except (OSError, ValueError):
        usable = False
    if not usable:
        shutil.rmtree(folder, ignore_errors=True)
    return folder


def _arguments(function: Any) -> set[str]:
    return set(inspect.signature(function).parameters)
