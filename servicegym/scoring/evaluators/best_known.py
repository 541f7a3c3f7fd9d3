"""The best policy that we know for an env, and the gap from it.

It is the optimum where that is known. Otherwise it is the trained agent that ships for exactly
these parameters, or else the best tuned heuristic. Its value is never stored: it is played on the
same episodes as the policy that is being scored.
"""

import itertools
import math
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel
from scipy.special import stdtrit

from servicegym.baselines.catalogue import BEST_KNOWN, baseline_names, build_baseline
from servicegym.baselines.policy import Baseline
from servicegym.baselines.shipped import shipped_policy
from servicegym.common.arrays import Floats
from servicegym.common.errors import NotConvergedError
from servicegym.common.progress import working
from servicegym.envs.base import ServiceEnv
from servicegym.envs.finite import FiniteEnv
from servicegym.exact.mdp.policy_value import Criterion
from servicegym.scoring.api import evaluator_of
from servicegym.scoring.evaluators.evaluator import EvaluationOptions, Evaluator
from servicegym.scoring.evaluators.long_run import RUNS, standard_error
from servicegym.scoring.evaluators.simulated import EPISODES
from servicegym.scoring.play.known_wrappers import is_time_limit
from servicegym.scoring.play.policies import baseline_policy
from servicegym.scoring.play.rollouts import Simulation
from servicegym.scoring.play.snapshot import locked, snapshot
from servicegym.scoring.play.wrapped_env import WrappedEnv, wrapped_env_of
from servicegym.scoring.reference import reference_of
from servicegym.scoring.results import Score

OPTIMUM, SHIPPED = "optimum", "shipped agent"

# The heuristics play fresh episodes in heats of doubling length, and the clear losers leave.
_FIRST_HEAT = 5
_MOST_EPISODES = 4  # times as many as a score has by default
_CONFIDENCE = 0.998  # that one which leaves is behind the leader
_SEED = 2**41  # of the first heat, far from any seed that is reported
_MOST_REMEMBERED = 256

_winners: dict[object, str] = {}
_runs: weakref.WeakKeyDictionary[Evaluator, "BestKnownRuns"] = weakref.WeakKeyDictionary()


class Known(NamedTuple):
    """A policy, with `OPTIMUM`, `SHIPPED` or the heuristic's name."""

    name: str
    policy: Any


def best_known(wrapped: WrappedEnv, criterion: Criterion | None = None) -> Known:
    """The best known policy of the env without its wrappers, or a ValueError if there is none."""
    bare, env = _bare(wrapped), wrapped.env
    reference = reference_of(env)
    if isinstance(env, FiniteEnv) and env.tabular:
        options = EvaluationOptions(criterion or Criterion())
        return Known(OPTIMUM, evaluator_of(bare, options).solve().policy)
    if reference and (optimum := reference.optimum()) and optimum.policy is not None:
        return Known(OPTIMUM, optimum.policy)
    if found := _without_optimum(bare):
        return found
    raise ValueError(
        f"{env.name} has no {BEST_KNOWN} policy, as it has no known optimum and no heuristic that "
        "can be built; give servicegym.register some baselines="
    )


def best_heuristic(env: Any) -> Known | None:
    """The tuned heuristic that earns most on episodes of its own, if the env has any."""
    wrapped = _bare(wrapped_env_of(env) if not isinstance(env, WrappedEnv) else env)
    key = _identity(wrapped.env)
    if (name := _winners.get(key)) is not None:
        return Known(name, build_baseline(wrapped.env, name))
    policies = {}
    with working("finding the best heuristic") as task, _quietly(wrapped.env):
        for task.detail in baseline_names(wrapped.env):
            # One may need tables that are too large, or a plan that does not exist.
            with suppress(ValueError, NotConvergedError):
                policies[task.detail] = build_baseline(wrapped.env, task.detail)
        if set(policies) <= {"random"}:
            return None
        name = _race(wrapped, policies)
    if key is not None:
        if len(_winners) >= _MOST_REMEMBERED:
            _winners.clear()
        _winners[key] = name
    return Known(name, policies[name])


class BestKnownRuns:
    """The best known policy's value in each of an evaluator's episodes, found when first needed.

    That may take a search among the heuristics, which a caller who reads only `gap` never pays for.
    """

    def __init__(self, wrapped: WrappedEnv, options: EvaluationOptions) -> None:
        self._wrapped, self._options = _bare(wrapped), options
        with self._wrapped.borrowed():  # a user may change their own env before it is played
            self._rewind = snapshot([wrapped.env, wrapped.env.unwrapped])

    @property
    def name(self) -> str | None:
        """Which policy it is."""
        return self._played[0]

    def gap(self, values: Floats) -> tuple[float | None, float]:
        """The gap of a policy with these values in the same episodes, and its standard error."""
        _, best = self._played
        if best is None or not np.isfinite(best).all():
            return None, 0.0
        shortfalls, size = best - values, abs(float(best.mean()))
        mean = float(shortfalls.mean())
        if not size:
            return math.copysign(math.inf, mean) if mean else 0.0, 0.0
        return mean / size, standard_error(shortfalls) / size if len(shortfalls) > 1 else 0.0

    @cached_property
    def _played(self) -> tuple[str | None, Floats | None]:
        with self._wrapped.borrowed(), _quietly(self._wrapped.env):
            self._rewind()
            if not (known := _without_optimum(self._wrapped)):
                return None, None
            with working("playing the best known policy"):
                return known.name, _values(self._wrapped, self._options, known.policy)


def best_known_runs(evaluator: Evaluator) -> BestKnownRuns | None:
    """Those that all the evaluator's scores share. None is known for a discount or a horizon."""
    if evaluator not in _runs and evaluator.options.criterion.undiscounted_without_horizon:
        _runs[evaluator] = BestKnownRuns(evaluator.wrapped, evaluator.options)
    return _runs.get(evaluator)


def with_gap_from_best(evaluator: Evaluator, score: Score, simulation: Simulation) -> Score:
    """The score with that gap, which is worked out when it is first read."""
    if score.unstable or (simulation.solution and simulation.solution.kind == "exact"):
        return replace(score, gap_from_best=score.gap, gap_from_best_stderr=score.gap_stderr)
    if simulation.wrapped.task_changer or simulation.task_changer:
        return score
    if not (runs := best_known_runs(evaluator)):
        return score
    both = cache(partial(runs.gap, _by_episode(score, simulation)))
    later: dict[str, Any] = {
        "gap_from_best": lambda: both()[0],
        "gap_from_best_stderr": lambda: both()[1],
    }
    return replace(score, **later)


def _without_optimum(bare: WrappedEnv) -> Known | None:
    if (agent := shipped_policy(bare.env)) is not None:
        return Known(SHIPPED, agent)
    return best_heuristic(bare)


def _race(wrapped: WrappedEnv, policies: dict[str, Baseline]) -> str:
    values: dict[str, Floats] = {name: np.empty(0) for name in policies}
    reference = reference_of(wrapped.env)
    usual = (reference and reference.episodes) or (EPISODES if wrapped.env.episodic else RUNS)
    for heat in itertools.count():
        episodes = _FIRST_HEAT * 2**heat
        options = EvaluationOptions(Criterion(), "simulation", episodes, seed=_SEED + heat)
        for name, earlier in values.items():
            more = np.broadcast_to(_values(wrapped, options, policies[name]), episodes)
            values[name] = np.append(earlier, more)
        leader = max(values, key=lambda name: values[name].mean())
        values = {
            name: own
            for name, own in values.items()
            if name == leader or not _is_behind(own, values[leader])
        }
        if len(values) == 1 or len(values[leader]) + 2 * episodes > _MOST_EPISODES * usual:
            break
    return leader


def _is_behind(values: Floats, leaders: Floats) -> bool:
    if not np.isfinite(values).all():
        return True
    margin = stdtrit(len(values) - 1, _CONFIDENCE) * standard_error(leaders - values)
    return bool((leaders - values).mean() >= margin)


def _values(wrapped: WrappedEnv, options: EvaluationOptions, policy: Baseline) -> Floats:
    evaluator = evaluator_of(wrapped, replace(options, gaps=False))
    return _by_episode(*evaluator.play(baseline_policy(wrapped.env, policy)))


def _by_episode(score: Score, simulation: Simulation) -> Floats:
    """An exact score, or an unstable policy's, is one value that stands for every episode."""
    return np.array([score.value]) if simulation.values is None else simulation.values


def _bare(wrapped: WrappedEnv) -> WrappedEnv:
    limits = tuple(layer for layer in wrapped.layers if is_time_limit(layer))
    return replace(wrapped, layers=limits, normalise=None)


def _identity(env: ServiceEnv) -> object:
    """What equal envs of ours have in common. A user's may differ in ways that we cannot see."""
    system = getattr(env, "system", None)
    ours = all(type(each).__module__.startswith("servicegym.") for each in (env, system))
    if not (ours and isinstance(system, BaseModel)):
        return None
    return type(env), env.spec and env.spec.id, repr(system), *baseline_names(env)


@contextmanager
def _quietly(env: ServiceEnv) -> Iterator[None]:
    """Warnings about other policies would seem to be about the user's.

    Threads take turns, or one could leave the other's filter in place. The env's lock comes first.
    """
    with locked(env.unwrapped), locked(warnings), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
