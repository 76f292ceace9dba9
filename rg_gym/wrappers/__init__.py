"""Wrappers that put a reference governor between a policy and an env."""

from . import vector
from .govern_action import GovernAction
from .hold_action import HoldAction

__all__ = ["GovernAction", "HoldAction", "vector"]
