"""Recursions for errors with a conditional covariance."""
