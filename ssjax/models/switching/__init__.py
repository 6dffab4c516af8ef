"""Linear models that take turns, as the regimes of a Markov chain."""
