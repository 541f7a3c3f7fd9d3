"""The ids of our envs. Entry points are strings, so registering imports nothing."""

import gymnasium as gym

NAMESPACE = "servicegym"

# name: (module, steps after which a continuing task is cut, summary)
ENVS = {
    "DiscretionaryRelease": ("release", 2_000, "When is a job good enough to release?"),
    "TwoServerRelease": ("release", 2_000, "The same with two servers"),
    "TwoClassRelease": ("release", 2_000, "The same with two classes of job, seen on arrival"),
    "TwoClassReleasePartial": ("release", 2_000, "Two classes, seen only when service begins"),
    "LearningServer": ("learning", 2_000, "Which queue should a server who learns attend?"),
    "OverworkPool": ("pool", 20_000, "When to call in or send home servers who tire"),
    "StaffingLoop": ("staffing", None, "Find the right head count from noisy reports"),
    "Clinic": ("clinic", None, "Route customers through a day at an open-shop clinic"),
    "ClinicSmall": ("clinic", None, "A slotted clinic, small enough to solve exactly"),
    "ServiceFactory": ("factory", None, "Start shifts and release work in a service factory"),
}


def register_envs() -> None:
    for name, (module, steps, _) in ENVS.items():
        if f"{NAMESPACE}/{name}-v0" not in gym.registry:
            gym.register(
                f"{NAMESPACE}/{name}-v0",
                entry_point=f"servicegym.envs.{module}:{name}Env",
                vector_entry_point=f"servicegym.envs.{module}:{name}VectorEnv",
                max_episode_steps=steps,
            )
