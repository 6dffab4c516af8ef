"""The GARCH families."""
