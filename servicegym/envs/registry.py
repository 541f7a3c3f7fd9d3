"""The registry: for each env id, all that it offers to scoring and to the learners.

Our envs and users' are entered alike, by `add`. Ours name their parts as "module:attribute", so
that registering imports nothing.
"""

import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from math import isfinite
from numbers import Real
from typing import Any

import gymnasium as gym

from servicegym.common.entry_points import resolve

NAMESPACE = "servicegym"

ENV_ARGUMENTS = ("render_mode", "observation", "system_class", "num_envs", "max_episode_steps")
"""What a finite env takes beside its system's parameters."""

CONTINUING_STEPS = 2_000
"""Where the episodes of a continuing task are cut by default."""

Builder = Callable[..., Any]
"""`builder(env, **parameters)` returns a policy, and tunes the parameters that it is not given."""


@dataclass(frozen=True)
class Registration:
    """One version of an env.

    Attributes:
        id: The id for `gym.make`.
        source: The env's class, or a finite system's.
        vector_env: The class of its native vector env, if it has one.
        max_episode_steps: Where episodes are cut.
        defaults: Keyword arguments for the env.
        baselines: Builders by name. Every env also has `random`.
        bound: What gaps are measured from if there are no tables; see `register`. A
            `ReferenceValue` also gives the metrics, and the compiled runs that score a policy.
        exact: Whether that bound, a number or a function of the env, is the optimum itself.
        summary: One line for `servicegym list`.
        simulator: A subclass of `agents.simulator.Simulator`: the default learners and their
            settings, the space of policies to search, and the compiled runs that compare them.
            Without one, learners use the env's tables or else its steps.
        agent_settings: The file in agents/defaults with its tuned settings.
        policy_kinds: Its own subclasses of `LearnedPolicy`, by the `kind` that a saved agent names.
        sb3_policies: Its own Stable-Baselines3 policy classes, by the setting `policy`.
    """

    id: str
    source: type | str
    vector_env: type | str | None = None
    max_episode_steps: int | None = None
    defaults: Mapping[str, Any] = field(default_factory=dict)
    baselines: Mapping[str, Builder] | str = field(default_factory=dict)
    bound: Any = None
    exact: bool = False
    summary: str = ""
    simulator: str | None = None
    agent_settings: str | None = None
    policy_kinds: Mapping[str, str] = field(default_factory=dict)
    sb3_policies: Mapping[str, str] = field(default_factory=dict)

    def is_of(self, kind: type) -> bool:
        """Whether `kind` is the class that was registered. It imports nothing."""
        if not isinstance(self.source, str):
            return self.source is kind
        module, _, name = self.source.partition(":")
        return getattr(sys.modules.get(module), name, None) is kind


REGISTRY: dict[str, Registration] = {}


def add(registration: Registration) -> None:
    """Enter an env here and in Gymnasium's registry."""
    source, vector_env = registration.source, registration.vector_env
    kwargs = dict(registration.defaults)
    if isinstance(source, type) and not issubclass(source, gym.Env):
        kwargs = {"system_class": _entry_point(source), **kwargs}
        source = "servicegym.envs.finite:FiniteEnv"
        vector_env = "servicegym.envs.finite_vector:FiniteVectorEnv"
    gym.register(
        registration.id,
        entry_point=_entry_point(source),
        vector_entry_point=_entry_point(vector_env),
        max_episode_steps=registration.max_episode_steps,
        kwargs=kwargs,
    )
    REGISTRY[registration.id] = registration


def registration_of(env: gym.Env[Any, Any]) -> Registration | None:
    """The entry of an env: by its id, or else by its class, its system's or a base class.

    So an env that was made directly, subclassed, or given another id by `gym.register` keeps its
    baselines and its bound.
    """
    env = env.unwrapped
    kinds = [type(env), type(getattr(env, "system", None)), *type(env).__mro__[1:]]
    own = REGISTRY.get(env.spec.id) if env.spec else None
    return own if own and any(map(own.is_of, kinds)) else _first_of(kinds)


def register(
    id: str,
    system: type,
    *,
    max_episode_steps: int | None = None,
    baselines: Mapping[str, Builder] | Any = ...,
    bound: float | Callable[..., Any] | Any = ...,
    exact: bool | Any = ...,
    **defaults: Any,
) -> None:
    """Register your own system or env, so that `gym.make` and every tool here can use it.

    If the class has a parameter of its own called `baselines`, `bound` or `exact`, that keyword
    sets the parameter. A subclass of one of our envs inherits its baselines and its bound.

    Args:
        id: Such as "myproject/Repair-v0", under any version.
        system: A subclass of `FiniteSystem` or `ContinuousTimeSystem`, which is solved exactly
            and gets a native vector env. Or any Gymnasium env class, which is scored by
            simulation; it is a continuing task if its class attribute `episodic` is False.
        max_episode_steps: Where episodes are cut. By default that is at 2,000 steps in a
            continuing task, and never in an episodic one.
        baselines: Heuristics by name. Each is a function `builder(env, **parameters)` that
            returns a policy for the unwrapped env.
        bound: A value that no policy exceeds, from which gaps are measured where there is no
            exact optimum. It is a number; a function `bound(env)`; a function `bound(env, seed)`
            that bounds the episode begun by `env.reset(seed=seed)`; or a subclass of
            `ReferenceValue`, which can also give metrics.
        exact: True if `bound`, a number or a function of the env, is the known optimum.
        **defaults: Parameters that differ from the class's own defaults.

    Raises:
        ValueError: The id is in our namespace, or an argument is not of a kind listed above.

    Examples:
        >>> class Lamp(sg.FiniteSystem):
        ...     actions = ("leave", "replace")
        ...     def variables(self): return {"broken": (0, 1)}
        ...     def start(self): return (0,)
        ...     def reward(self, state, action): return 1 - state.broken - 2 * action
        ...     def transitions(self, state, action):
        ...         broken = state.broken and not action
        ...         return [(0.1, (1,)), (0.9, (broken,))]
        >>> sg.register("manual/Lamp-v0", Lamp, baselines={"never": lambda env: lambda obs: 0})
        >>> list(sg.compare("Lamp"))
        ['optimum', 'never', 'random']
    """
    from servicegym.common.parameters import plain

    if id.startswith(f"{NAMESPACE}/"):
        raise ValueError(f"id={id!r}: choose a namespace of your own, such as 'myproject/'")
    own = _parameters_of(system)
    parts: dict[str, Any] = {}
    for name, value in (("baselines", baselines), ("bound", bound), ("exact", exact)):
        if value is not ...:
            (defaults if name in own else parts)[name] = value
    if "exact" in parts and "bound" not in parts and _takes_any_keyword(system):
        defaults["exact"] = parts.pop("exact")
    _check_parts(**parts)
    base = _first_of(list(system.__mro__), ours=True) or Registration(id, system)
    episodic = getattr(system, "episodic", True)
    add(
        replace(
            base,
            id=id,
            source=system,
            vector_env=base.vector_env if base.is_of(system) else None,
            max_episode_steps=max_episode_steps
            or base.max_episode_steps
            or (None if episodic else CONTINUING_STEPS),
            defaults=plain(defaults),
            baselines={**resolve(base.baselines), **(parts.get("baselines") or {})},
            bound=parts.get("bound", base.bound),
            exact=parts.get("exact", False),
            summary="",
        )
    )


def _parameters_of(system: type) -> set[str]:
    from servicegym.systems.finite import FiniteSystem

    if isinstance(system, type) and issubclass(system, gym.Env):
        return set(inspect.signature(system).parameters)
    if not (isinstance(system, type) and issubclass(system, FiniteSystem)):
        raise ValueError(
            f"system={system!r}: must be a subclass of servicegym.FiniteSystem or of gymnasium.Env"
        )
    for name in ENV_ARGUMENTS:
        if name in system.model_fields:
            raise ValueError(f"{system.__name__}: {name!r} is an argument of every env; rename it")
    return {*system.model_fields, *(each.alias or "" for each in system.model_fields.values())}


def takes_seed(bound: Callable[..., Any]) -> bool:
    """Whether a bound is a function of an episode's seed as well as of the env."""
    declared = inspect.signature(bound).parameters.values()
    return sum(each.default is each.empty for each in declared) > 1


def _takes_any_keyword(system: type) -> bool:
    declared = inspect.signature(system).parameters.values() if issubclass(system, gym.Env) else ()
    return any(each.kind is each.VAR_KEYWORD for each in declared)


def _check_parts(baselines: Any = None, bound: Any = None, exact: Any = False) -> None:
    if exact and (
        bound is None or isinstance(bound, type) or (callable(bound) and takes_seed(bound))
    ):
        raise ValueError(
            "exact=True needs a bound that is a number or a function of the env alone; a "
            "ReferenceValue gives its optimum through optimum()"
        )
    if not isinstance(baselines, Mapping | None):
        raise ValueError(f"baselines={baselines!r}: must be a dict from a name to a builder")
    for name, builder in (baselines or {}).items():
        if not isinstance(name, str) or name in ("optimum", "bound", "baselines"):
            raise ValueError(f"a baseline cannot be called {name!r}; choose another name")
        if not callable(builder):
            raise ValueError(
                f"baselines[{name!r}]={builder!r}: must be a function of the env that returns a "
                "policy"
            )
    if not (bound is None or callable(bound) or (isinstance(bound, Real) and isfinite(bound))):
        raise ValueError(
            f"bound={bound!r}: must be a finite number, a function of the env (and of an "
            "episode's seed), or a subclass of servicegym.ReferenceValue"
        )


def _first_of(kinds: list[type], *, ours: bool = False) -> Registration | None:
    entries = [each for each in REGISTRY.values() if not ours or isinstance(each.source, str)]
    return next((each for kind in kinds for each in entries if each.is_of(kind)), None)


def _entry_point(kind: Any) -> Any:
    """A class's "module:name", which keeps a spec fit for JSON. A nested class has none."""
    if isinstance(kind, type):
        named = getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
        return f"{kind.__module__}:{kind.__name__}" if named else kind
    return kind
