"""Saying so when a figure leaves out a time limit that episodes would meet."""

from servicegym.common.arrays import Floats
from servicegym.common.text import percent
from servicegym.envs.registry import registration_of
from servicegym.exact.mdp.policy_value import Criterion, visits
from servicegym.scoring.notes import note, warn
from servicegym.scoring.play.wrapped_env import WrappedEnv
from servicegym.systems.tables import Tables

_NOTICEABLE = 0.01


def mention_the_limit(wrapped: WrappedEnv, criterion: Criterion) -> None:
    """Say so if a continuing task's value runs on past a limit that the user may think it keeps."""
    limit, registration = wrapped.time_limit, registration_of(wrapped.env)
    if wrapped.env.episodic or limit is None or criterion.discount**limit < _NOTICEABLE:
        return
    usual = (registration and registration.max_episode_steps) or limit
    if limit < (criterion.horizon or usual):
        (warn if criterion.horizon and limit < usual else note)(
            f"this leaves out the time limit of {limit:,} steps, since {wrapped.env.name} is a "
            f"continuing task. For the return of one episode, give horizon={limit}"
        )


def left_out_limit(tables: Tables, policy: Floats, discount: float, limit: int | None) -> str:
    """A warning's text if a noticeable share of the policy's steps come after `limit`, or ""."""
    if limit is None or discount**limit < _NOTICEABLE:
        return ""
    within, ever = (visits(tables, policy, Criterion(discount, h)).sum() for h in (limit, None))
    if within >= (1 - _NOTICEABLE) * ever:
        return ""
    steps = "discounted steps" if discount < 1 else "steps"
    return (
        f"this leaves out the time limit of {limit:,} steps, after which "
        f"{percent(1 - within / ever, 0)} of the policy's {steps} come. To keep the limit, give "
        f"solve or evaluate horizon={limit}; to mean the env without it, pass env.unwrapped"
    )
