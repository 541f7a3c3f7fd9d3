"""Score a rule of your own, and see where it loses.

The command line takes the same function:

    servicegym evaluate DiscretionaryRelease examples/own_heuristic.py:hurry_when_busy
"""

import gymnasium as gym

import servicegym as sg


def hurry_when_busy(observation):
    """Share 16 periods among the jobs that are present."""
    jobs, periods = observation
    return int(jobs * periods >= 16)


if __name__ == "__main__":
    env = gym.make("servicegym/DiscretionaryRelease-v0")
    print(sg.compare(env, {"hurry_when_busy": hurry_when_busy}), end="\n\n")
    print(*sg.loss_map(env, hurry_when_busy).worst(3), sep="\n")
