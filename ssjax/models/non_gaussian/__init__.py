"""Counts, shares and heavy tails over a linear Gaussian signal."""
