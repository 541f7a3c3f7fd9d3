"""What it costs to plan for the wrong arrival rate, for the optimum and for a short rule."""

import gymnasium as gym

import servicegym as sg


def desk(arrival_rate):
    return gym.make("servicegym/DiscretionaryRelease-v0", arrival_rate=arrival_rate)


planned = desk(0.5)
policies = sg.solve(planned).policy, sg.simplify(planned, depth=1)

print("rate  optimum for 0.5  rule for 0.5")
for rate in (0.2, 0.35, 0.5, 0.65, 0.8):
    optimum, rule = (sg.evaluate(desk(rate), policy).gap for policy in policies)
    print(f"{rate:4}  {optimum:15.2%}  {rule:12.2%}")
