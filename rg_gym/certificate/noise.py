"""The most that a disturbance takes from each margin, but for a chance of at most `exp(-k²/2)` at each step.

`responses` is `C A^l` for each step `l`, constraint and state. Each result has a row for each step `j`, which covers
the pushes of the `j` steps before it.
"""

from __future__ import annotations

import math

import numpy as np

from ..analysis.linearise import before, harm
from ..checks import Array
from ..model.distributions import Noise, RecordedNoise, UniformNoise

WORST = math.inf  # as a number of standard deviations
_SLOPES = 1.25 ** np.arange(11)  # the λ of the Chernoff bound, as multiples of the best one for Gaussian noise
_ANGLES = (np.arange(24) + 0.5) * math.pi / 48  # at which the inversion integral is taken
_SHARPENED_STEPS = 12
_SHARPENED_AT_LAST = 512  # steps whose pushes count for the last bound. Leaving some out only weakens it.
_SHARPENED_PUSHES = 8  # of each step
_MOST_WINDOWS = 2048  # of a log, of each of the two kinds
_MOST_SEGMENTS = 64  # of a log, for its spectrum
_AT_ONCE = 64  # windows


def largest_bound(noise: Noise, responses: Array, deviations: float, vertex_steps: int) -> Array:
    """The largest `disturbance_bound` of several linearisations, which are the second axis of `responses`.

    The bounds for a number of deviations are dear. So they are found for those linearisations alone that have the
    largest worst case or variance: after a first few steps, or at the last.
    """
    worst = before(harm(responses, noise))
    if deviations == WORST or not worst.any():
        return worst.max(axis=1)
    variances = before(((responses @ noise.covariance) * responses).sum(axis=-1))
    sizes = [worst[-1], *variances[1:4], variances[-1]]
    if isinstance(noise, RecordedNoise) and noise.is_correlated and responses.shape[1] > 1:
        sizes.append(_variance_under_log(noise, responses))
    pairs = {(row, constraint) for size in sizes for constraint, row in enumerate(size.argmax(axis=0).tolist())}
    rows, constraints = np.array(sorted(pairs)).T
    bounds = disturbance_bound(noise, responses[:, rows, constraints], deviations, vertex_steps)
    return np.column_stack([bounds[:, constraints == each].max(axis=1) for each in range(responses.shape[2])])


def _variance_under_log(noise: RecordedNoise, responses: Array) -> Array:
    """Of each response, by the log's spectrum, up to a factor. It only ranks them, so components count one by one."""
    length = min(2 * len(responses), len(noise.values))
    segments = (noise.values - noise.mean)[: min(len(noise.values) // length, _MOST_SEGMENTS) * length]
    spectrum = np.square(np.abs(np.fft.rfft(segments.reshape(-1, length, noise.size), axis=1))).mean(axis=0)
    return np.einsum("flcs,fs->lc", np.square(np.abs(np.fft.rfft(responses, length, axis=0))), spectrum)


def disturbance_bound(noise: Noise, responses: Array, deviations: float, vertex_steps: int) -> Array:
    """For `k = deviations`. `vertex_steps` is how long the corner scenarios of a later hold stay at their corners."""
    worst = before(harm(responses, noise))
    if deviations == WORST or not worst.any():
        return worst
    bias = before(-responses @ noise.mean)
    if isinstance(noise, RecordedNoise) and noise.is_correlated:
        return np.minimum(worst, bias + _by_replaying(noise, responses, deviations))

    variance = before(((responses @ noise.covariance) * responses).sum(axis=-1).clip(0))
    spread = deviations * np.sqrt(variance)
    if isinstance(noise, UniformNoise):
        spread = np.minimum(spread, _chernoff(noise, responses, deviations, variance[-1]))
    if vertex_steps:
        # A later hold must also pass the corner scenarios, which take the worst for some steps in a row.
        # That is rare enough that half the deviations will do for the other steps.
        corner = _largest_window(worst - bias, vertex_steps)
        others = (variance - _largest_window(variance, vertex_steps)).clip(0)
        spread = np.maximum(spread, corner + deviations / 2 * np.sqrt(others))
    return np.minimum(worst, bias + spread) if noise.bounded else bias + spread


def _largest_window(sums: Array, length: int) -> Array:
    """The most that running sums have gained within `length` steps, up to each step."""
    earlier = sums[(np.arange(len(sums)) - length).clip(0)]
    return np.maximum.accumulate(sums - earlier, axis=0)


def _chernoff(noise: UniformNoise, responses: Array, deviations: float, variance: Array) -> Array:
    """The least over λ of `(Σ log(sinh(λa) / (λa)) + k²/2) / λ`, where each `a` is the most that one push can take.

    Any λ gives a bound. Uniform noise has thinner tails than Gaussian noise, so the best is never below `k / σ`.
    """
    noisy = (noise.values > 0) & responses.any(axis=(0, 1))
    sizes = np.abs(responses[..., noisy]) * noise.values[noisy]
    slopes = _SLOPES[:, None] * deviations / np.sqrt(np.where(variance > 0, variance, 1.0))
    scaled = np.maximum(sizes[:, None] * slopes[..., None], 1e-9)
    cumulants = (scaled + np.log(-np.expm1(-2 * scaled) / (2 * scaled))).sum(axis=-1)
    bounds = (before(cumulants) + deviations**2 / 2) / slopes

    # Sharpening is dear, so it is kept to the first steps, in which the bound grows most, and the last.
    early = scaled[: min(_SHARPENED_STEPS, len(scaled) - 1)]
    bounds[1 : len(early) + 1] += np.log(_missing_factors(early)) / slopes
    least = bounds.min(axis=1)
    if len(early) < len(scaled) - 1:
        best = (bounds[-1].argmin(axis=0), np.arange(len(variance)))
        pushes = scaled[: min(_SHARPENED_AT_LAST, len(scaled) - 1), best[0], best[1]]
        least[-1] += np.log(_missing_factors(pushes)[-1]) / slopes[best]
    # More symmetric noise only widens a tail, so a later step's bound covers the earlier ones too.
    return np.minimum.accumulate(least[::-1], axis=0)[::-1].clip(0)


def _missing_factors(scaled: Array) -> Array:
    """A share of Chernoff's bound on the chance that is still a bound. `scaled` is `λa`, by step first and push last.

    The exact chance is that bound times `∫ φ(u) / (λ + iu) du / 2π`, where `φ` is the characteristic function of the
    sum with its density tilted by `exp(λx)`. This integrates the modulus, with `u = λ tan θ`.
    """
    if scaled.shape[-1] > _SHARPENED_PUSHES:  # each push only shrinks the modulus, so the smallest may be left out
        scaled = np.sort(scaled, axis=-1)[..., -_SHARPENED_PUSHES:]
    scaled = np.minimum(scaled, 50.0)[..., None]
    squares = (1 + np.square(np.sin(scaled * np.tan(_ANGLES)) / np.sinh(scaled))) * np.cos(_ANGLES) ** 2
    modulus = np.sqrt(np.cumprod(squares.prod(axis=-2), axis=0))
    return np.minimum((modulus / np.cos(_ANGLES)).mean(axis=-1) / 2, 1.0)


def _by_replaying(noise: RecordedNoise, responses: Array, deviations: float) -> Array:
    """From the plant's response to the log itself: `k` times its deviation, or its peak if that is more."""
    log = noise.values - noise.mean
    noisy = log.any(axis=0)
    log = log[:, noisy]
    lags = np.arange(len(responses))

    def losses(ends: Array) -> Array:
        """For each step, window and constraint."""
        windows = log[(ends - lags[:, None]) % len(log)]
        return before(-windows @ responses[..., noisy].transpose(0, 2, 1))

    even = np.unique(np.linspace(0, len(log) - 1, _MOST_WINDOWS).astype(int))
    squares = np.zeros(responses.shape[:2])
    peak = np.zeros(responses.shape[:2])
    for first in range(0, len(even), _AT_ONCE):
        found = losses(even[first : first + _AT_ONCE])
        squares += np.square(found).sum(axis=1)
        peak = np.maximum(peak, found.max(axis=1))
    if len(log) > _MOST_WINDOWS:
        harshest = _harshest_ends(log, responses[..., noisy])
        for first in range(0, len(harshest), _AT_ONCE):
            peak = np.maximum(peak, losses(harshest[first : first + _AT_ONCE]).max(axis=1))
    return np.maximum.accumulate(np.maximum(deviations * np.sqrt(squares / len(even)), peak), axis=0)


def _harshest_ends(log: Array, responses: Array) -> Array:
    """The rows of a long log at which its whole past takes most from each margin. A rare gust lies among them."""
    size = max(len(log), len(responses))
    spectrum = np.einsum("fs,fcs->fc", np.fft.rfft(log, size, axis=0), np.fft.rfft(responses, size, axis=0))
    losses = -np.fft.irfft(spectrum, size, axis=0)[: len(log)]
    return np.unique(np.argpartition(-losses, _AT_ONCE, axis=0)[:_AT_ONCE])
