"""Likelihoods for a caller's own program, which differentiates them in reverse mode."""
