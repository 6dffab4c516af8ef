"""Estimating the conditional covariances of many series."""
