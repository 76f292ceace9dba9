"""`calibrate`, which proposes the settings of a governor for a plant."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import checks
from ..backends.prediction import warn_if_coarse
from ..certificate.calibration import propose
from ..definition.plant import Plant, analysis_of


def calibrate(plant: Plant, *, seed: int = 0) -> dict[str, Any]:
    """Governor settings that suit a plant: `horizon`, `epsilon` and `precision`.

    `epsilon` leaves room for six standard deviations of the noise in each margin. `horizon` is
    twice the latest time at which a transient came closest to a limit. Both are evidence from a
    sample, not a proof. It warns if float32 is too coarse for the plant, and then proposes float64.

    Args:
        plant: What to simulate.
        seed: Fixes the sample of transients and of noise.

    Returns:
        A dict to pass on as settings: `horizon` in steps, `epsilon` as a share of the nominal margins, and `precision`.

    Raises:
        TypeError: `plant` is no `Plant`.

    Examples:
        >>> import rg_gym
        >>> plant = rg_gym.plants.stirred_tank()
        >>> governor = rg_gym.ReferenceGovernor(plant, **calibrate(plant))
    """
    analysis = analysis_of(plant)
    generator = np.random.default_rng(checks.integer("seed", seed, 0))
    horizon, epsilon = propose(analysis, generator)
    precision = "float64" if warn_if_coarse(analysis) else "float32"
    return {"horizon": horizon, "epsilon": epsilon, "precision": precision}
