"""The open-shop clinic's envs."""

from servicegym.envs.clinic.full import ClinicEnv
from servicegym.envs.clinic.small import ClinicSmallEnv, ClinicSmallVectorEnv
from servicegym.envs.clinic.vector import ClinicVectorEnv

__all__ = ["ClinicEnv", "ClinicSmallEnv", "ClinicSmallVectorEnv", "ClinicVectorEnv"]
