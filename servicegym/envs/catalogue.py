"""Our own envs, as entries for the registry."""

from servicegym.envs.registry import REGISTRY, Registration, add

_THRESHOLDS = ("single_threshold", "double_threshold")
_CLINIC_RULES = (
    *("ls", "lmop", "law", "lcw", "serp", "lerp"),
    *("workload_idling", "kanban_idling", "normalised_idling"),
    *("workload_overtaking", "kanban_overtaking", "normalised_overtaking"),
)
_SMALL_CLINIC_RULES = (
    *("ls", "lcw", "serp", "lerp"),
    *("workload_overtaking", "kanban_overtaking", "best_without_idling"),
)

FIRST_ENVS = (
    Registration(
        "servicegym/DiscretionaryRelease-v0",
        "servicegym.envs.release:DiscretionaryReleaseEnv",
        "servicegym.envs.release:DiscretionaryReleaseVectorEnv",
        max_episode_steps=2_000,
        baselines="servicegym.baselines.release:BASELINES",
        summary="When is a job good enough to release?",
        agent_settings="DiscretionaryRelease.toml",
        first_baselines=_THRESHOLDS,
    ),
    Registration(
        "servicegym/TwoServerRelease-v0",
        "servicegym.envs.release:TwoServerReleaseEnv",
        "servicegym.envs.release:TwoServerReleaseVectorEnv",
        max_episode_steps=2_000,
        baselines="servicegym.baselines.release:BASELINES",
        summary="The same with two servers",
        agent_settings="TwoServerRelease.toml",
        first_baselines=_THRESHOLDS,
    ),
    Registration(
        "servicegym/TwoClassRelease-v0",
        "servicegym.envs.release:TwoClassReleaseEnv",
        "servicegym.envs.release:TwoClassReleaseVectorEnv",
        max_episode_steps=2_000,
        baselines="servicegym.baselines.release:BASELINES",
        summary="The same with two classes of job, seen on arrival",
        agent_settings="TwoClassRelease.toml",
        first_baselines=_THRESHOLDS,
    ),
    Registration(
        "servicegym/TwoClassReleasePartial-v0",
        "servicegym.envs.release:TwoClassReleasePartialEnv",
        "servicegym.envs.release:TwoClassReleasePartialVectorEnv",
        max_episode_steps=2_000,
        baselines="servicegym.baselines.release:BASELINES",
        summary="Two classes, seen only when service begins",
        agent_settings="TwoClassReleasePartial.toml",
        first_baselines=_THRESHOLDS,
    ),
    Registration(
        "servicegym/LearningServer-v0",
        "servicegym.envs.learning:LearningServerEnv",
        "servicegym.envs.learning:LearningServerVectorEnv",
        max_episode_steps=2_000,
        baselines="servicegym.baselines.learning:BASELINES",
        summary="Which queue should a server who learns attend?",
        agent_settings="LearningServer.toml",
        first_baselines=("lqf", "smax", "smin", "muc"),
    ),
    Registration(
        "servicegym/OverworkPool-v0",
        "servicegym.envs.pool:OverworkPoolEnv",
        "servicegym.envs.pool:OverworkPoolVectorEnv",
        max_episode_steps=20_000,
        baselines="servicegym.baselines.pool:BASELINES",
        summary="When to call in or send home servers who tire",
        agent_settings="OverworkPool.toml",
        first_baselines=("fixed", "erlang_c", "hysteresis"),
    ),
    Registration(
        "servicegym/StaffingLoop-v0",
        "servicegym.envs.staffing:StaffingLoopEnv",
        "servicegym.envs.staffing:StaffingLoopVectorEnv",
        baselines="servicegym.baselines.staffing:BASELINES",
        bound="servicegym.scoring.families.staffing:StaffingReference",
        summary="Find the right head count from noisy reports",
        agent_settings="StaffingLoop.toml",
        first_baselines=("erlang_c", "step", "fixed", "overwork_fit"),
    ),
    Registration(
        "servicegym/Clinic-v0",
        "servicegym.envs.clinic:ClinicEnv",
        "servicegym.envs.clinic:ClinicVectorEnv",
        baselines="servicegym.baselines.clinic.builders:BASELINES",
        bound="servicegym.scoring.families.clinic.reference:ClinicReference",
        summary="Route customers through a day at an open-shop clinic",
        agent_settings="Clinic.toml",
        first_baselines=_CLINIC_RULES,
    ),
    Registration(
        "servicegym/ClinicSmall-v0",
        "servicegym.envs.clinic:ClinicSmallEnv",
        "servicegym.envs.clinic:ClinicSmallVectorEnv",
        baselines="servicegym.baselines.clinic.small:BASELINES",
        summary="A slotted clinic, small enough to solve exactly",
        agent_settings="ClinicSmall.toml",
        first_baselines=_SMALL_CLINIC_RULES,
    ),
    Registration(
        "servicegym/ServiceFactory-v0",
        "servicegym.envs.factory:ServiceFactoryEnv",
        "servicegym.envs.factory:ServiceFactoryVectorEnv",
        baselines="servicegym.baselines.factory:BASELINES",
        bound="servicegym.scoring.families.factory:FactoryReference",
        summary="Start shifts and release work in a service factory",
        agent_settings="ServiceFactory.toml",
        first_baselines=("cyclic_plan", "chase_demand", "rolling_lp"),
    ),
)
"""The envs of the first release. Only their names win over a user's env of the same name."""

ENVS = (
    *FIRST_ENVS,
    Registration(
        "servicegym/Clinic-v1",
        "servicegym.envs.clinic:ClinicV1Env",
        "servicegym.envs.clinic:ClinicV1VectorEnv",
        baselines="servicegym.baselines.clinic.builders:BASELINES",
        bound="servicegym.scoring.families.clinic.reference:ClinicReference",
        summary="The clinic, where a red face costs more the longer it lasts",
        agent_settings="Clinic.toml",
    ),
    *(
        Registration(
            f"servicegym/{name}-v0",
            f"servicegym.envs.network:{family}Env",
            f"servicegym.envs.network:{family}VectorEnv",
            max_episode_steps=20_000,
            baselines="servicegym.baselines.network.rules:BASELINES",
            bound="servicegym.scoring.families.network:NetworkReference",
            summary=summary,
            agent_settings="Network.toml",
        )
        for name, family, summary in (
            ("CrissCross", "CrissCross", "Feed the next station, or finish jobs here?"),
            ("NModel", "NModel", "When should one server leave its own queue to help another?"),
            ("Reentrant", "Reentrant", "Schedule a line that jobs pass more than once"),
            ("Network", "CustomNetwork", "Any queueing network, from a TOML file"),
        )
    ),
)
"""Every version of every env of ours, in the order in which they are listed."""

FIRST_POLICY_NAMES = frozenset(
    [name for env in FIRST_ENVS for name in env.first_baselines]
    + ["random", "agent", "tabular", "ppo", "maskable_ppo", "a2c", "dqn", "sac"]
)
"""The baselines and algorithms of the first release, which win over a folder of that name."""


def register_envs() -> None:
    for registration in ENVS:
        if registration.id not in REGISTRY:
            add(registration)
