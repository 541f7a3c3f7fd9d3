"""Sweeps over envs, parameters, policies and seeds: what `servicegym benchmark` runs."""
