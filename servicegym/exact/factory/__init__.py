"""The service factory's linear program: a repeating day's roster, and the env's optimum."""
