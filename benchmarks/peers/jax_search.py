"""The governor's search in JAX on the CPU: κ from the top, each dropped at its first violation.

What made it faster, and is kept:

- One array for each component of the state. A stacked state is about 50 times slower.
- Barriers after each Runge-Kutta stage. Without them XLA computes the earlier stages again for
  each component of the later ones. It discards barriers unless a compiler pass is turned off.
- Noise from a linear congruential generator inside the loop, in place of `jax.random`.
- A share of the scenarios for each core.

Fast maths and unrolling gained nothing that could be told from the noise of the timing.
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
from jax.sharding import Mesh, PartitionSpec

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", point.THREADS)

TUNED_OPTIONS = {
    "xla_disable_hlo_passes": "cse_barrier_expander",  # the pass that discards barriers
    "xla_cpu_prefer_vector_width": 512,  # or XLA stops at 256 bits where there is AVX-512
}
# The 32-bit generator of Numerical Recipes.
MULTIPLIER = np.uint32(1664525)
INCREMENT = np.uint32(1013904223)


class JaxAirPath(AirPath[Array]):
    def keep(self, values: list[Array]) -> list[Array]:
        return lax.optimization_barrier(values)


MODEL = JaxAirPath(jnp)


class Scenarios(NamedTuple):
    """One core's scenarios, part of the way through the horizon."""

    checked: Array  # how many states have been held against the limits
    passed: Array  # whether all of them were within
    state: list[Array]
    words: Array  # the random generators


def advance(scenarios: Scenarios, current: Array) -> Scenarios:
    oer, surge, choke = MODEL.margins(scenarios.state, current)
    passed = jnp.all((oer >= 0) & (surge >= 0) & (choke >= 0))  # NaN fails
    state = MODEL.step(scenarios.state, current)
    words = scenarios.words
    for component in np.flatnonzero(NOISE):
        words = words * MULTIPLIER + INCREMENT
        signed = lax.bitcast_convert_type(words, jnp.int32).astype(jnp.float32)
        state[component] += signed * (NOISE[component] / 2**31)
    return Scenarios(scenarios.checked + 1, passed, state, words)


def admissible(state: Array, current: Array, seeds: Array) -> Array:
    """Whether this current passes the steady-state check, and the scenarios of every core."""
    low, high = PLANT.steady_range
    start = Scenarios(
        checked=jnp.int32(0),
        passed=(low <= current) & (current <= high),
        state=[jnp.full(seeds.shape, component) for component in state],
        words=seeds,
    )
    end = lax.while_loop(
        lambda scenarios: scenarios.passed & (scenarios.checked <= point.HORIZON),
        lambda scenarios: advance(scenarios, current),
        start,
    )
    return lax.pmin(end.passed.astype(jnp.int32), "cores") == 1


def search(state: Array, previous: Array, desired: Array, seeds: Array) -> Array:
    """The highest admissible point of the grid, or -1."""

    def rejected(index: Array) -> Array:
        current = previous + (desired - previous) * index / (point.GRID_SIZE - 1)
        return (index >= 0) & ~admissible(state, current, seeds)

    return lax.while_loop(rejected, lambda index: index - 1, jnp.int32(point.GRID_SIZE - 1))


def build(*, tuned: bool) -> Callable[[], int]:
    """A call that decides the benchmark point on fresh scenarios. Untuned, XLA keeps its defaults."""
    shared = PartitionSpec()
    on_each_core = jax.shard_map(
        search,
        mesh=Mesh(jax.devices(), ("cores",)),
        in_specs=(shared, shared, shared, PartitionSpec("cores")),
        out_specs=shared,
        check_vma=False,  # the loops start from shared values, which then differ between cores
    )
    compiled = jax.jit(on_each_core, compiler_options=TUNED_OPTIONS if tuned else None)
    generator = np.random.default_rng(0)
    state = np.array(point.STATE, np.float32)

    def decide() -> int:
        seeds = generator.integers(2**32, size=point.SCENARIOS, dtype=np.uint32)
        return int(compiled(state, point.PREVIOUS, point.DESIRED, seeds))

    decide()  # compiles
    return decide
