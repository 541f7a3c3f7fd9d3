"""Another project, which registers one of our envs under its own name and never imports us."""

import gymnasium as gym

_original = gym.make("servicegym:servicegym/DiscretionaryRelease-v0").spec
gym.register(
    "helpdesk/Tickets-v0",
    entry_point=_original.entry_point,
    vector_entry_point=_original.vector_entry_point,
    max_episode_steps=20,
    kwargs={"arrival_rate": 0.8},
)
