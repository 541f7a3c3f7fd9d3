"""Judge two off-policy estimators against the truth.

Episodes are logged under a softmax of the optimal action values, and the policy to be valued is a
short rule. Tables of the two policies give the importance weights, and `evaluate` gives the truth.
"""

import gymnasium as gym
import numpy as np
from scipy.special import softmax

import servicegym as sg

DISCOUNT, STEPS, EPISODES = 0.9, 30, 2_000

env = gym.make("servicegym/DiscretionaryRelease-v0", capacity=5, observation="index")
rule = sg.simplify(env, depth=1, discount=DISCOUNT)
truth = sg.evaluate(env, rule, discount=DISCOUNT, horizon=STEPS).value

action_values = sg.solve(env, discount=DISCOUNT).action_values
target = sg.policy_table(env, rule)
logging = softmax(action_values / 4, axis=1)  # a forbidden action gets no chance

# The optimum's values are close to the rule's, so they serve as the doubly robust model.
Q = np.where(np.isfinite(action_values), action_values, 0)
V = (target * Q).sum(axis=1)

envs = gym.make_vec(env.spec.id, EPISODES, **env.spec.kwargs)
generator, (states, _) = np.random.default_rng(0), envs.reset(seed=0)
weights, sampled, robust = np.ones(EPISODES), np.zeros(EPISODES), np.zeros(EPISODES)
for step in range(STEPS):
    actions = generator.multinomial(1, logging[states]).argmax(axis=1)
    following, rewards, *_ = envs.step(actions)
    robust += DISCOUNT**step * weights * V[states]
    weights = weights * target[states, actions] / logging[states, actions]
    sampled += DISCOUNT**step * weights * rewards
    robust += DISCOUNT**step * weights * (rewards - Q[states, actions])
    states = following

print(f"truth: {truth:.3f}")
for name, returns in (("importance sampling", sampled), ("doubly robust", robust)):
    print(f"{name}: {returns.mean():.3f} +- {returns.std() / EPISODES**0.5:.3f}")
