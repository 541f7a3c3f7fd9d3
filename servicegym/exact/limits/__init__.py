"""The optimum under limits on metrics, and the trade-off curve, on top of `exact.mdp`.

The notation is that of `exact.mdp`; the theory is in Altman, "Constrained Markov Decision
Processes".

A policy's occupancy measure gives it a *point*: its value, and the numerator and the denominator
of each metric (`systems.ratios`). The points of all policies form a polytope, whose *vertices* are
those of deterministic policies. A limit is a half-space, so the optimum is that of a linear
program over the polytope. It equals the occupation-measure LP's, but that LP is never built.

    `polytope`  Finds the furthest vertex in a direction, by one unconstrained solve.
    `master`    The small LP over mixtures of the vertices found so far. Its duals are the prices.
    `prices`    Alternates those two: column generation, or in the dual, Kelley's cutting planes.
                Each solve, for reward − prices × costs, proves a bound on the optimum.
    `recovery`  Turns the best mixture into one policy that has the same point.
    `optimum`   All of that, and the nearest limits that can be met if the given ones cannot.
    `frontier`  The boundary of the polytope, seen along two metrics.

`criterion` carries limits to whatever tunes or scores a policy.
"""
