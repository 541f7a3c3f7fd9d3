"""The names of the ten envs of the first release."""

import gymnasium as gym

from servicegym.common.compatibility import FIRST_BASELINES

ENVS = [gym.spec(env_id).name for env_id in FIRST_BASELINES]
