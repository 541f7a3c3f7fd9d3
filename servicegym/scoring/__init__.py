"""How far a policy is from optimal: solve, evaluate, compare, loss maps and pictures."""
