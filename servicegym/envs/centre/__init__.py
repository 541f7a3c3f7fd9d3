"""The contact centre's envs."""

from servicegym.envs.centre.env import ContactCentreEnv
from servicegym.envs.centre.vector import ContactCentreVectorEnv

__all__ = ["ContactCentreEnv", "ContactCentreVectorEnv"]
