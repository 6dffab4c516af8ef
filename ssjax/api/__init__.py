"""The public functions, each beside the type of its result. Names and dates go on here."""
