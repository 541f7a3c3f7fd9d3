"""`servicegym train`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from servicegym.cli import options
from servicegym.cli.output import note, print_json, print_score, print_table, progress, say
from servicegym.common.text import percent

_ALGO = "The algorithm, such as policy_search or ppo. Default: the best we know for the env."
_STEPS = "Steps of the env to learn from, such as 2e6. Default: the tuned number."
_TUNE = "Change a setting of the algorithm, such as learning_rate=1e-3. May be repeated."
_CHECKPOINT = "checkpoint"


def command(
    env: options.EnvName,
    algo: Annotated[str | None, typer.Option(help=_ALGO)] = None,
    steps: Annotated[float | None, typer.Option(metavar="N", help=_STEPS)] = None,
    seed: options.Seed = 0,
    settings: options.Assignments = None,
    config: options.Config = None,
    at_most: options.AtMost = None,
    at_least: options.AtLeast = None,
    tune: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help=_TUNE)] = None,
    curve: Annotated[
        int, typer.Option(min=0, metavar="N", help="Score the agent N times as it trains.")
    ] = 0,
    tensorboard: Annotated[
        bool, typer.Option("--tensorboard", help="Write logs to tensorboard/ in the folder.")
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the interrupted training in --out.")
    ] = False,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Train an agent, save it, and print its gap from the optimum."""
    from servicegym.agents import storage, train
    from servicegym.agents.task import task_of
    from servicegym.agents.training import plan
    from servicegym.common.files import output_folder
    from servicegym.envs.constrained import make_within
    from servicegym.envs.lookup import env_id
    from servicegym.scoring.api import evaluate

    parameters = options.parameters(settings, config)
    limits = options.limits(at_most, at_least)
    made = make_within(env, parameters, **limits)
    task = task_of(made)
    changes, resumed = options.parameters(tune), out / _CHECKPOINT if resume and out else None
    name, chosen = plan(task, algo, steps, changes, resumed)
    if resume and out is None:
        raise ValueError("--resume needs --out, the folder of the interrupted training")
    folder = output_folder(out, f"{task.env.name}-{name}", [storage.RECORD], overwrite=overwrite)
    checkpoint = _checkpoint(folder, resume, overwrite)
    try:
        with progress(f"Training {name} for {chosen.steps:,} steps") as advance:
            agent = train(
                made,
                cast("Any", algo),
                cast("Any", steps),
                seed,
                settings=changes,
                curve=curve,
                checkpoint=checkpoint,
                tensorboard=folder / "tensorboard" if tensorboard else None,
                progress=advance,
            )
    except KeyboardInterrupt:
        if (checkpoint / storage.RECORD).exists():
            note(f"To go on from here, repeat the command with --out {folder} --resume")
        raise
    agent.save(folder, overwrite=overwrite)
    storage.remove_agent(checkpoint)
    note(f"Saved the agent in {folder}")
    with progress("Scoring"):
        score = evaluate(made, agent)
    if as_json:
        asked = {"env": env_id(env), "parameters": parameters, **limits, "algo": name, "seed": seed}
        done = {"steps": agent.steps, "folder": folder, "curve": agent.curve}
        done |= {"learner": agent.learner, "uses": agent.uses}
        print_json(asked | done | asdict(score))
        return
    if agent.curve:
        print_table([point | {"gap": percent(point["gap"])} for point in agent.curve])
        say()
    print_score(f"{name} in {env_id(env)}", score)


def _checkpoint(folder: Path, resume: bool, overwrite: bool) -> Path:
    """The checkpoint's folder, which holds one only if the training is to go on from it."""
    from servicegym.agents import storage

    checkpoint = folder / _CHECKPOINT
    found = (checkpoint / storage.RECORD).exists()
    if resume and not found:
        raise FileNotFoundError(f"{folder} holds no interrupted training to resume")
    if found and not resume:
        if not overwrite:
            raise FileExistsError(
                f"{folder} holds an interrupted training; pass --resume to go on with it, or "
                "--overwrite to start again"
            )
        storage.remove_agent(checkpoint)
    return checkpoint
