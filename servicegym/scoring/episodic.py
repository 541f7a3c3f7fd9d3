"""Scoring a system that has no tables, against its own yardstick."""

import importlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from servicegym.baselines.policy import StochasticPolicy
from servicegym.common.arrays import Floats
from servicegym.scoring.episodes import episode_seeds, play
from servicegym.scoring.judge import (
    LONGEST_EPISODE,
    Judge,
    Settings,
    discounted_sum,
    standard_error,
)
from servicegym.scoring.players import Player
from servicegym.scoring.results import Score, Solution
from servicegym.scoring.subject import Subject
from servicegym.scoring.yardstick import Yardstick


class EpisodicJudge(Judge):
    def __init__(self, subject: Subject, settings: Settings) -> None:
        super().__init__(subject, settings)
        module = importlib.import_module(f"servicegym.scoring.{subject.env.family}")
        self._yardstick: Yardstick = module.yardstick(subject.env)
        self._seeds = episode_seeds(settings.seed, settings.episodes or self._yardstick.episodes)

    @property
    def solvable(self) -> bool:
        return self.settings.criterion.plain and not self.subject.task_changer

    def solve(self) -> Solution:
        self.subject.require_same_task("solve")
        if not self.settings.criterion.plain:
            raise ValueError(
                f"{self.subject.env.name} is solved over whole episodes only: "
                "discount and horizon need a finite system"
            )
        if self._optimum is not None:
            return self._optimum
        mean = float(self._bounds.mean())
        return Solution(mean, -np.inf, mean, "bound", None, standard_error(self._bounds))

    def score(self, player: Player) -> Score:
        method, policy = self.settings.method, player.policy
        draws = isinstance(policy, StochasticPolicy) or getattr(policy, "stochastic", False)
        if self._yardstick.deterministic and method != "simulation" and not draws:
            # The second episode shows whether the policy and the wrappers are deterministic too.
            (first, second), records = self._run(player, self._seeds[:2])
            if first == second:
                return self._exact_score(float(first), self._metrics(records[:1]))
        if method == "exact":
            raise ValueError(f"cannot score exactly: in {self.subject.env.name} episodes differ")
        returns, records = self._run(player, self._seeds)
        bounds = self._bounds if self.solvable and self._optimum is None else None
        return self._sampled_score(returns, self._metrics(records), bounds)

    @cached_property
    def _optimum(self) -> Solution | None:
        return self._yardstick.optimum()

    @cached_property
    def _bounds(self) -> Floats:
        return np.asarray(self._yardstick.bounds(self._seeds), dtype=float)

    def _run(self, player: Player, seeds: Sequence[int]) -> tuple[Floats, list[Any]]:
        criterion = self.settings.criterion
        if self.solvable and (player.raw or not self.subject.wrappers):
            compiled = self._yardstick.shortcut(player.policy, seeds)
            if compiled is not None:
                return compiled
        returns, records = [], []
        for episode in play(self.subject, player, seeds, criterion.horizon or LONGEST_EPISODE):
            returns.append(discounted_sum(np.array(episode.rewards), criterion.discount))
            if episode.finished:
                records.append(self._yardstick.record(episode.env))
        return np.array(returns), records if len(records) == len(returns) else []

    def _metrics(self, records: list[Any]) -> dict[str, float]:
        """Metrics describe whole episodes, so there are none if any was cut short."""
        metrics = self._yardstick.metrics(records) if records else {}
        return {name: float(value) for name, value in metrics.items()}
