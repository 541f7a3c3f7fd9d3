"""The search for a small decision tree that earns nearly the optimum.

A tree's loss is Σ visits(s) × regret(s, its action in s), where the visits are the tree's own. With
the visits held fixed that sum is cheap to minimise, so it *proposes* trees (`proposals`). It often
misleads, since another tree visits other states, so only exact evaluation *accepts* one
(`objective`). `search` repeats the two, and `api` makes the result a policy.
"""
