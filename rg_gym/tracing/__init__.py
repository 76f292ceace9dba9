"""From NumPy code to a `Program`. Nothing here knows of plants."""

from . import language

__all__ = ["language"]  # importing it teaches symbols NumPy's functions
