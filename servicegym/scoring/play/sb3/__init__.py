"""Stable-Baselines3 and sb3-contrib models as policies. It loads torch, so import it late."""

from servicegym.scoring.play.sb3.models import ModelPolicy, model_policy

__all__ = ["ModelPolicy", "model_policy"]
