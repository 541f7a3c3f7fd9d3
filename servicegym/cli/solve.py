"""`servicegym solve`."""

from pathlib import Path
from typing import Annotated, Any, cast

import typer

from servicegym.cli import options
from servicegym.cli.output import print_json, print_metrics, progress, say
from servicegym.common.text import shown


def command(
    env: options.EnvName,
    settings: options.Assignments = None,
    config: options.Config = None,
    at_most: options.AtMost = None,
    at_least: options.AtLeast = None,
    discount: options.Discount = None,
    horizon: options.Horizon = None,
    method: Annotated[
        str | None, typer.Option(help="For a finite system: policy_iteration (default) or lp.")
    ] = None,
    rule: Annotated[
        int | None,
        typer.Option(
            metavar="DEPTH", help="Also find a short rule, which takes at most this many tests."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="With --rule: write rule.json and rule.py here."),
    ] = None,
    overwrite: options.Overwrite = False,
    episodes: options.Episodes = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Find an env's optimum with its certificate, or else a bound."""
    from servicegym.common.files import output_folder, write_bytes
    from servicegym.envs.constrained import make_within
    from servicegym.envs.lookup import env_id
    from servicegym.scoring.api import evaluate, solve
    from servicegym.scoring.rules.api import simplify

    parameters, limits = options.parameters(settings, config), options.limits(at_most, at_least)
    if out is not None and rule is None:
        raise ValueError("--out goes with --rule")
    folder = out and output_folder(out, "rule", ("rule.json", "rule.py"), overwrite=overwrite)
    with progress("Solving"):
        made = make_within(env, parameters, **limits)
        short = None
        if rule is not None:
            short = simplify(made, rule, discount=discount, horizon=horizon, seed=seed)
        best = solve(
            made,
            discount=discount,
            horizon=horizon,
            method=cast("Any", method),
            episodes=episodes,
            seed=seed,
        )
        metrics = {}
        if best.policy is not None:
            metrics = evaluate(made, best.policy, discount=discount, horizon=horizon).metrics
    if short and folder:
        short.save(folder / "rule.json", overwrite=True)
        write_bytes(folder / "rule.py", short.code().encode())
    if as_json:
        names = "value", "lower", "upper", "kind", "stderr", "prices"
        figures = limits | {name: getattr(best, name) for name in names}
        if short:
            figures["rule"] = {"text": str(short), "code": short.code()} | {
                name: getattr(short, name) for name in ("value", "gap", "depth", "tests", "notes")
            }
        print_json({"env": env_id(env), "parameters": parameters, **figures, "metrics": metrics})
    elif best.kind == "exact":
        say(f"{env_id(env)}: the optimum is {best.value:.10g}")
        say(f"Certificate: {best.lower:.14g} <= optimum <= {best.upper:.14g}\n")
        for name, price in best.prices.items():
            say(f"Easing the limit on {name} gains {shown(price)} for each unit.")
        if best.prices:
            say()
        print_metrics(metrics)
        if short:
            say(f"\n{short}" + (f"\n\nWrote rule.json and rule.py in {folder}" if folder else ""))
    elif not best.stderr:
        say(f"{env_id(env)}: no policy beats the bound {shown(best.value)}")
        say("The optimum may be lower.")
    else:
        say(f"{env_id(env)}: no policy beats the bound {shown(best.value)} ± {best.stderr:.2g}")
        say("It is a mean over sampled episodes, with hindsight, and the optimum may be lower.")
