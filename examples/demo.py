"""Train a PPO agent, and see exactly how far it is from optimal. `make demo` runs this.

One server works on a job whose value grows with the time spent on it, while other jobs wait at a
cost. In each period the server keeps working, or releases the job.
"""

import argparse
from importlib.util import find_spec

import gymnasium as gym
from rich.console import Console
from rich.progress import Progress

import servicegym as sg
from servicegym import agents
from servicegym.common.files import output_folder

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, help="steps to train for (default: the tuned number)")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()

env = gym.make("servicegym/DiscretionaryRelease-v0")

best = sg.solve(env)
print(f"No policy earns more than {best.value:.4f} per unit of time in {env.spec.id}.\n")

# Intel Macs have no recent torch, which our own learners do not need.
algo, name = ("ppo", "PPO") if find_spec("torch") else ("model_based", "model-based")

# The agent learns by simulation alone. It never sees the solution.
with Progress(console=Console(stderr=True)) as bar:
    task = bar.add_task(f"Training {name}", total=None)
    agent = agents.train(
        env,
        algo=algo,
        steps=arguments.steps,
        seed=arguments.seed,
        progress=lambda done, total: bar.update(task, completed=done, total=total),
    )

# Every value in this table is exact: it comes from a stationary distribution, not from samples.
print(sg.compare(env, {name: agent}))

folder = output_folder(None, "demo", [])
agent.save(folder)
policies = {each: each for each in ("single_threshold", "double_threshold")}
sg.plot_policies(env, policies | {name: agent}).savefig(folder / "policies.png", dpi=120)
print(f"\nThe policies are drawn side by side in {folder / 'policies.png'}.")
print(f"To see where the agent loses: servicegym evaluate DiscretionaryRelease {folder} --worst 5")
