"""`GovernAction` and `HoldAction` for Gymnasium's vector envs."""

from .govern_action import GovernAction
from .hold_action import HoldAction

__all__ = ["GovernAction", "HoldAction"]
