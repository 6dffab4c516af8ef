"""A long table that is too large to hold, as parts that each have whole series."""
