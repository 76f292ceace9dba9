"""Episodes in other processes."""
