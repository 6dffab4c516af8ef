"""Batches of fits, in memory or in parts, and their verbs."""
