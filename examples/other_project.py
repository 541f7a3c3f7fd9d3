"""Use an env from another project, and register it again under that project's name."""

import gymnasium as gym

# The prefix makes Gymnasium import the package, as spawned workers need.
env = gym.make("servicegym:servicegym/OverworkPool-v0", render_mode="ansi")
observation, info = env.reset(seed=0)
for _ in range(100):
    action = env.action_space.sample(mask=info["action_mask"])
    observation, reward, terminated, truncated, info = env.step(action)
print(env.render())

original = gym.spec("servicegym/OverworkPool-v0")
gym.register(
    "helpdesk/NightShift-v0",
    entry_point=original.entry_point,
    vector_entry_point=original.vector_entry_point,
    max_episode_steps=5_000,
    kwargs={"arrival_rate": 3, "min_servers": 2, "max_servers": 10, "capacity": 30},
)

envs = gym.make_vec("helpdesk/NightShift-v0", num_envs=256)
envs.reset(seed=0)
observations, rewards, *_ = envs.step(envs.action_space.sample())
print(f"{len(observations)} night shifts, mean reward {rewards.mean():.3f}")

import servicegym as sg  # noqa: E402

print(sg.compare(gym.make("helpdesk/NightShift-v0")))
