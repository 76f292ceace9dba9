"""Rollouts, their metrics and their plots."""
