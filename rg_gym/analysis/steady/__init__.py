"""Steady states: where they are, whether they are stable, and which may be held."""
