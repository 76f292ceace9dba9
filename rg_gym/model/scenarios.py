"""What one scenario consists of. Runs on NumPy arrays and on symbols, so every back end shares it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .disturbances import Distribution, Lookup, index_directly
from .streams import Stream
from .symbols import apply

if TYPE_CHECKING:
    from .model import Model


class Scenario:
    """Lanes below `n_corners` are the corner scenarios; the sampled ones follow.

    Attributes:
        given_row: Which explicit scenario a lane follows. The corners go on with the first.
        state_error: What the scenario adds to the measured state.
        parameters: Its values of the uncertain parameters.
    """

    def __init__(
        self, model: Model, key: Sequence[Any], lane: Any, n_corners: Any, lookup: Lookup = index_directly
    ) -> None:
        self._model, self._lookup, self._lane = model, lookup, lane
        self.is_corner = lane < n_corners
        number = lane - n_corners  # so a sampled scenario does not depend on how many corners come first
        self.given_row = apply("word_where", self.is_corner, 0, number)
        self.stream = Stream.seeded(key, number)

        n = model.n_states
        self.state_error = self._draw(model.state_error, n, self.is_corner)
        self.parameters = [
            nominal + self._draw(error, 2 * n + index, self.is_corner)[0]
            for index, (nominal, error) in enumerate(zip(model.parameters.tolist(), model.errors, strict=True))
        ]

    def disturbance(self, is_vertex_step: Any, given: Sequence[Any] | None = None) -> list[Any]:
        """The next step's disturbance: sampled or given, but a corner in a corner scenario's first steps."""
        return self._draw(self._model.disturbance, 0, apply("logical_and", self.is_corner, is_vertex_step), given)

    def _draw(self, source: Distribution, offset: int, at_corner: Any, given: Sequence[Any] | None = None) -> list[Any]:
        values = list(given if given is not None else source._sample(self.stream, self._lookup))
        for index, (low, high) in enumerate(zip(source._low.tolist(), source._high.tolist(), strict=True)):
            if low < high:
                corner = apply("where", self._is_high(offset + index), high, low)
                values[index] = apply("where", at_corner, corner, values[index])
        return values

    def _is_high(self, component: int) -> Any:
        """One bit a corner, in a constant: cheaper than a table in memory."""
        mask = sum(int(high) << corner for corner, high in enumerate(self._model.corners[:, component]))
        half = apply("word_where", self._lane < 32, mask & 0xFFFFFFFF, mask >> 32)
        return ~(((half >> (self._lane & 31)) & 1) < 1)
