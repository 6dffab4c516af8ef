"""Predictions of chosen rows, and what the error in the estimates adds to them."""
