"""Choosing the orders of a SARIMA model."""
