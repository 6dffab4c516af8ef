"""Unobserved components."""
