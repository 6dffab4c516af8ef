"""Filters and smoothers for linear Gaussian systems."""
