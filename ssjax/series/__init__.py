"""Observations in memory: their labels, regressors and panels."""
