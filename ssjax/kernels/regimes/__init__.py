"""Recursions over the regimes of a Markov chain."""
