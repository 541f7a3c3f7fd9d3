"""Stable-Baselines3 and sb3-contrib models as policies. It loads torch, so import it late."""

from servicegym.scoring.play.sb3.models import ModelPolicy, model_policy
from servicegym.scoring.play.sb3.vec_envs import unpack_vec_env

__all__ = ["ModelPolicy", "model_policy", "unpack_vec_env"]
