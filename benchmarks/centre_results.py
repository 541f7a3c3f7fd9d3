"""`python -m benchmarks.centre_results floors|rules|agents|ppo`: the contact centre's figures.

They stand in docs/envs/centre.md. Agents are kept in results/agents, and are not trained again.
"""

import argparse
import time
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.agent_cases import CENTRES, Case
from benchmarks.agents import folder_of
from servicegym import agents
from servicegym.baselines.catalogue import build_baseline
from servicegym.exact.centre import floors
from servicegym.exact.centre.chain import CentreChain
from servicegym.exact.centre.hindsight import HindsightFloor
from servicegym.exact.centre.optimum import optimum_of
from servicegym.exact.centre.priced import priced_floor
from servicegym.scoring.families.centre import CentreReference, metrics_of
from servicegym.systems.centre.description import load_centre
from servicegym.systems.centre.layout import layout_of
from servicegym.systems.centre.simulation import EpisodeTotals, stream_of

EPISODES = {"small": 20_000, "default": 1_000, "wards": 1_000}
PPO_STEPS, PPO_EPISODES = 1_000_000, {"small": 1_000, "default": 64, "wards": 64}

_WARD = {"arrival_rate": [0.11, 0.07], "waiting_cost": 2, "cap": 6}
SOLVABLE = {
    "the small sample": load_centre("small"),
    "the same with half as many calls again": load_centre(
        "small",
        **{"classes.sales.arrival_rate": [30, 67.5, 90, 45]},
        **{"classes.claims.arrival_rate": [15, 30, 22.5, 37.5]},
    ),
    "one class, and 40 servers who fall to 25": load_centre(
        {
            "interval": 1,
            "classes": {"a": {"arrival_rate": [350, 420, 280], "patience": 0.1, "cap": 40}},
            "pools": {"p": {"servers": [35, 40, 25], "rates": {"a": 10}}},
        },
        **{"classes.a.abandonment_cost": 1},
    ),
    "two wards of 6 beds, with overflow": load_centre(
        {
            "interval": 12,
            "repeat": 15,
            "classes": {
                "a": _WARD | {"abandonment_cost": 60},
                "b": _WARD | {"abandonment_cost": 60},
            },
            "pools": {
                "a": {"servers": 6, "rates": {"a": "2d", "b": "2d"}, "costs": {"b": 30}},
                "b": {"servers": 6, "rates": {"b": "2d", "a": "2d"}, "costs": {"a": 30}},
            },
        }
    ),
}


def show_floors() -> None:
    """Each floor as a share of the optimum, and the samples' floors."""
    for name, centre in SOLVABLE.items():
        layout, best = layout_of(centre), optimum_of(centre)
        assert best is not None
        halved, hindsight = (
            CentreChain(layout, layout.classes["cap"][0] // 2),
            HindsightFloor(layout),
        )
        found = {
            "shorter queues": floors.shorter_queues(layout, floors.CHAIN_WORK),
            "at half the caps": halved.least_cost_acting_at_any_time(200, 1e-8),
            "priced": priced_floor(layout, floors.PRICED_WORK),
            "hindsight": np.mean([hindsight(stream_of(seed)) for seed in range(200)]),
        }
        shares = ", ".join(f"{key} {value / best.cost:.1%}" for key, value in found.items())
        print(f"{name}: optimum {best.cost:.5g}; {shares}", flush=True)
    for name in "default", "wards", "simple_msk":
        began = time.process_time()
        env: Any = Case("ContactCentre-v0", {"centre": name}).make().unwrapped
        floor = floors.floor_of(env.system)(range(100)).mean()
        seconds = time.process_time() - began
        cost = _play(env, build_baseline(env, "c_mu"), 100)[0].mean()
        print(f"{name}: floor {floor:.5g} in {seconds:.1f} s; c_mu {cost:.5g} in those episodes")


def show(name: str, env: Any, policies: dict[str, Any], episodes: int) -> None:
    """Each policy beside `c_mu` on the same episodes, with half a 95% interval."""
    base, _ = _play(env, build_baseline(env, "c_mu"), episodes)
    for label, policy in policies.items():
        costs, metrics = _play(env, policy, episodes)
        ratio = costs.mean() / base.mean()
        error = 1.96 * (costs - ratio * base).std() / episodes**0.5 / base.mean()
        lost = " ".join(f"{metrics[f'{each}.abandonment']:.1%}" for each in env.system.classes)
        print(
            f"{name}, {label}: {costs.mean():.5g}, {ratio:.4f} ± {error:.4f} of c_mu; "
            f"abandonment {lost}; service level {metrics['service_level']:.1%}",
            flush=True,
        )


def _play(env: Any, policy: Any, episodes: int) -> tuple[Any, dict[str, float]]:
    runs = CentreReference(env).shortcut(policy, range(episodes))
    records = runs.records if runs else _step_together(env, policy, episodes)
    return np.array([each.cost for each in records]), metrics_of(env.system, records)


def _step_together(env: Any, policy: Any, episodes: int) -> list[EpisodeTotals]:
    """The same episodes in the vector env, whose copy i is seeded as `reset(seed=i)` would be."""
    envs: Any = gym.make_vec(env.spec, episodes)
    observations, info = envs.reset(seed=list(range(episodes)))
    records, generator = {}, np.random.default_rng(0)
    while len(records) < episodes:
        actions = policy.act(observations, info["action_mask"].astype(bool), generator)
        observations, _, ended, _, info = envs.step(actions)
        for i in set(np.flatnonzero(ended).tolist()) - records.keys():
            envs._show(i)
            records[i] = EpisodeTotals.of(envs.single.state)
    return [records[i] for i in range(episodes)]


def trained(case: Case, seed: int) -> Any:
    env, folder = case.make(), folder_of(case, seed)
    if not folder.exists():
        began = time.process_time()
        agents.train(env, case.algo, case.steps, seed).save(folder)  # type: ignore[arg-type]
        print(f"{case.label}, seed {seed}: trained in {time.process_time() - began:.0f} s")
    return agents.load(folder).bound_to(env.unwrapped, False)  # type: ignore[arg-type]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=("floors", "rules", "agents", "ppo"))
    for part in parser.parse_args().parts:
        if part == "floors":
            show_floors()
            continue
        for name, case in CENTRES.items():
            env: Any = case.make().unwrapped
            if part == "agents":
                policies = {f"seed {seed}": trained(case, seed) for seed in range(3)}
            elif part == "ppo":
                policies = {"ppo": trained(case._replace(algo="maskable_ppo", steps=PPO_STEPS), 0)}
            else:
                policies = {rule: build_baseline(env, rule) for rule in ("fifo", "c_mu", "reserve")}
                for count in range(2, 6) if name == "wards" else ():
                    policies[f"overflow at {count}"] = build_baseline(env, "reserve", waiting=count)
                if best := CentreReference(env).optimum():
                    policies["optimum"] = best.policy
            show(name, env, policies, (PPO_EPISODES if part == "ppo" else EPISODES)[name])


if __name__ == "__main__":
    main()
