"""The steps of a local search, and its stopping rule."""
