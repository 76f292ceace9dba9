"""Pickles of a policy that leave the user's classes alone when they are loaded."""

from __future__ import annotations

import io
from typing import Any

import cloudpickle


def pickled(policy: object) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(policy)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """Gives each copy its own copy of a class that a script or a notebook defines.

    cloudpickle would find the user's class again by a tracking id, and overwrite its methods with ones that see a
    snapshot of the script's variables for the rest of the process.
    """

    def reducer_override(self, value: object) -> Any:
        reduced = super().reducer_override(value)
        if reduced is NotImplemented or reduced[0].__name__ != "_make_skeleton_class":
            return reduced
        make_class, (*definition, _tracking_id, extra), *state = reduced
        return make_class, (*definition, None, extra), *state
