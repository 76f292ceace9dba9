"""The same search as JAX is usually written: a state vector, `vmap` and `jax.random`.

It too takes κ from the top and drops each at its first violation. jax_search.py is the tuned form.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import point
from air_path import NOISE, PLANT, AirPath
from jax import Array, lax

MODEL = AirPath[Array](jnp)


class Scenarios(NamedTuple):
    checked: Array  # how many states have been held against the limits
    passed: Array  # whether all of them were within
    states: Array  # a row for each scenario


def admissible(state: Array, current: Array, key: Array) -> Array:
    def advance(scenarios: Scenarios) -> Scenarios:
        margins = jax.vmap(lambda x: jnp.stack(MODEL.margins(x, current)))(scenarios.states)
        states = jax.vmap(lambda x: jnp.stack(MODEL.step(x, current)))(scenarios.states)
        draws = jax.random.uniform(jax.random.fold_in(key, scenarios.checked), states.shape, minval=-1)
        return Scenarios(scenarios.checked + 1, jnp.all(margins >= 0), states + draws * jnp.array(NOISE))

    low, high = PLANT.steady_range
    start = Scenarios(
        checked=jnp.int32(0),
        passed=(low <= current) & (current <= high),
        states=jnp.tile(state, (point.SCENARIOS, 1)),
    )
    end = lax.while_loop(lambda scenarios: scenarios.passed & (scenarios.checked <= point.HORIZON), advance, start)
    return end.passed


@jax.jit
def search(state: Array, previous: Array, desired: Array, seed: Array) -> Array:
    """The highest admissible point of the grid, or -1."""

    def rejected(index: Array) -> Array:
        current = previous + (desired - previous) * index / (point.GRID_SIZE - 1)
        return (index >= 0) & ~admissible(state, current, jax.random.key(seed))

    return lax.while_loop(rejected, lambda index: index - 1, jnp.int32(point.GRID_SIZE - 1))


def build() -> Callable[[], int]:
    """A call that decides the benchmark point on fresh scenarios."""
    generator = np.random.default_rng(0)
    state = np.array(point.STATE, np.float32)

    def decide() -> int:
        seed = generator.integers(2**32, dtype=np.uint32)
        return int(search(state, point.PREVIOUS, point.DESIRED, seed))

    decide()  # compiles
    return decide
