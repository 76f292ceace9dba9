"""Drive any plant with hostile policies behind a governor, and say whether its limits held."""
