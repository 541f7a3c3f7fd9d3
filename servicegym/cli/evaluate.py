"""`servicegym evaluate`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from servicegym.cli import options
from servicegym.cli.output import note, print_json, print_score, progress, say

_POLICY = (
    "A baseline's name, a saved agent's folder, a saved rule.json, my_file.py:function, or a "
    "model's zip."
)


def command(
    env: options.EnvName,
    policy: Annotated[str | None, typer.Argument(metavar="POLICY", help=_POLICY)] = None,
    policy_flag: Annotated[
        str | None, typer.Option("--policy", help="The same as POLICY, as in other commands.")
    ] = None,
    settings: options.Assignments = None,
    config: options.Config = None,
    at_most: options.AtMost = None,
    at_least: options.AtLeast = None,
    discount: options.Discount = None,
    horizon: options.Horizon = None,
    method: Annotated[
        str | None, typer.Option(help="exact or simulation. Default: exact where possible.")
    ] = None,
    stochastic: Annotated[
        bool, typer.Option("--stochastic", help="Let an agent sample its actions.")
    ] = False,
    episodes: options.Episodes = None,
    steps: Annotated[
        int | None, typer.Option(help="The length of each simulated run of a continuing task.")
    ] = None,
    worst: Annotated[
        int, typer.Option(min=0, help="Also list this many states in which it loses most.")
    ] = 0,
    unpickle: Annotated[
        bool,
        typer.Option(
            "--unpickle",
            help="Allow a Stable-Baselines3 or RL Zoo zip as POLICY. This unpickles it and the "
            "files beside it, which can run any code: use it only on files that you trust.",
        ),
    ] = False,
    vec_normalize: Annotated[
        Path | None,
        typer.Option(help="The zip's VecNormalize pickle. Default: the one saved beside it."),
    ] = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Score one policy: its value, its gap from the optimum, and the field's metrics."""
    from servicegym.baselines.catalogue import baseline_names
    from servicegym.benchmarking.policies import load_policy
    from servicegym.common.text import percent
    from servicegym.envs.constrained import make_within
    from servicegym.envs.lookup import env_id
    from servicegym.scoring.api import evaluate
    from servicegym.scoring.losses import loss_map
    from servicegym.scoring.play.wrapped_env import wrapped_env_of

    name = policy or policy_flag
    if name is None or (policy and policy_flag):
        raise ValueError(f"name one POLICY. {_POLICY}")
    if worst and horizon is not None:
        raise ValueError("--worst takes no --horizon")
    parameters = options.parameters(settings, config)
    limits = options.limits(at_most, at_least)
    made = make_within(env, parameters, **limits)
    reserved = baseline_names(wrapped_env_of(made).env)
    with progress("Scoring"), _blaming(name):
        states = []
        if _is_zip(name):
            loaded, made = _saved_model(Path(name).expanduser(), made, unpickle, vec_normalize)
        elif vec_normalize:
            raise ValueError("--vec-normalize goes with a Stable-Baselines3 zip as POLICY")
        else:
            loaded = load_policy(name, reserved)
        if worst:
            states = loss_map(made, loaded, discount=discount, stochastic=stochastic).worst(worst)
        score = evaluate(
            made,
            loaded,
            discount=discount,
            horizon=horizon,
            method=cast("Any", method),
            stochastic=stochastic,
            episodes=episodes,
            steps=steps,
            seed=seed,
        )
        _ = score.gap_from_best  # while progress is shown
    if as_json:
        asked = {"env": env_id(env), "parameters": parameters, **limits, "policy": name}
        print_json(asked | asdict(score) | ({"worst": states} if worst else {}))
        return
    print_score(f"{name} in {env_id(env)}", score)
    if score.replaced:
        say(f"\nThe env had to replace {percent(score.replaced)} of the actions, as forbidden.")
    if states:
        say("\n" + "\n".join(states))


def _is_zip(policy: str) -> bool:
    return policy.lower().endswith(".zip") and not Path(policy).expanduser().is_dir()


def _saved_model(path: Path, env: Any, unpickle: bool, statistics: Path | None) -> tuple[Any, Any]:
    """The model in a zip file, and the env behind what it was trained behind."""
    from servicegym.common.errors import MissingExtraError

    if not path.is_file():
        raise ValueError(f"{path}: there is no such file")
    if not unpickle:
        raise ValueError(
            f"{path}: a Stable-Baselines3 zip is a pickle, which can run any code as it is read. "
            "If you trust the file, add --unpickle"
        )
    try:
        from servicegym.scoring.play.sb3.files import load_model
    except ImportError as error:
        raise MissingExtraError.of("agents", "Reading a Stable-Baselines3 zip") from error
    saved = load_model(path, env, statistics)
    if saved.statistics:
        note(f"Observations are scaled by {saved.statistics}.")
    return saved.model, saved.env


@contextmanager
def _blaming(policy: str) -> Iterator[None]:
    """Turn an exception in the user's own function into a message with its line."""
    from servicegym.common.loading import describe_error, file_of

    try:
        yield
    except Exception as error:
        if file_of(policy) is None or isinstance(error, OSError):
            raise
        raise ValueError(describe_error(error, file_of(policy))) from None
