"""Turning play, or a policy's table, into a score with its gap."""
