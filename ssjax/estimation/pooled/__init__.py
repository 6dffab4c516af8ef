"""Panels whose series share parameters."""
