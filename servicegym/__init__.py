"""Gymnasium environments for service operations, scored against the exact optimum."""

from servicegym.envs.registration import register_envs

__version__ = "0.1.0"

register_envs()
