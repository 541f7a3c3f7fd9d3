"""Exact methods: Markov decision processes, quasi-birth-and-death chains, Erlang, LPs."""
