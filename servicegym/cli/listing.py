"""`servicegym list`."""

from typing import Annotated

import typer

from servicegym.cli.options import Json
from servicegym.cli.output import print_json, print_table, say
from servicegym.envs.catalogue import ENVS


def command(
    env: Annotated[
        str | None, typer.Argument(metavar="[ENV]", help="Show this env's manual instead.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the envs, or describe one."""
    if env is not None:
        _describe(env, as_json)
        return
    rows = [{"id": each.id, "summary": each.summary} for each in ENVS]
    if as_json:
        print_json(rows)
    else:
        print_table(rows)


def _describe(name: str, as_json: bool) -> None:
    import inspect

    from servicegym.baselines.catalogue import baseline_names
    from servicegym.envs.finite import FiniteEnv
    from servicegym.envs.lookup import env_id
    from servicegym.scoring.play.wrapped_env import wrapped_env_of

    env = wrapped_env_of(name).env
    described = env.system if type(env) is FiniteEnv else env.unwrapped
    manual = inspect.getdoc(type(described)) or ""
    baselines = baseline_names(env)
    if as_json:
        print_json({"id": env_id(name), "manual": manual, "baselines": baselines})
    else:
        say(f"{env_id(name)}\n\n{manual}\n\nBaselines: {', '.join(baselines)}.")
