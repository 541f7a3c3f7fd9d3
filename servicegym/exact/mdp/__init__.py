"""Markov decision processes on sparse tables: `optimum` solves them, `policy_value` scores."""
