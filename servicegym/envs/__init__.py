"""Gymnasium envs, vector envs, rendering and registration."""
