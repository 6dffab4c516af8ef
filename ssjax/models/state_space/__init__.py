"""A model given by its matrices."""
