"""Plants cannot be changed, so all envs that ask for the same one share it, and the work of preparing it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

from ..definition.plant import Plant
from ..model.distributions import Distribution

Build = Callable[[Mapping[str, Distribution] | None], Plant]


def family(build: Build) -> Build:
    """Cache a function from an `uncertainty` to a plant."""

    @functools.lru_cache(maxsize=16)
    def cached(items: tuple[tuple[str, Distribution], ...]) -> Plant:
        return build(dict(items))

    def shared(uncertainty: Mapping[str, Distribution] | None) -> Plant:
        if uncertainty is None:
            return cached(())
        if isinstance(uncertainty, Mapping) and all(isinstance(each, Distribution) for each in uncertainty.values()):
            return cached(tuple(uncertainty.items()))
        return build(uncertainty)  # `Plant` says what is wrong with it

    return shared
