"""A plant as plain data: its programs, the layout of their inputs, and its randomness."""
