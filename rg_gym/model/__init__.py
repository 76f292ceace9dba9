"""Plants, their uncertainty and their steady states. Nothing here needs numba."""
