"""From NumPy code to a `Program`. Nothing here knows of plants."""

from . import numpy_rules

__all__ = ["numpy_rules"]  # importing it teaches symbols NumPy's functions
