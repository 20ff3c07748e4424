"""Searching the τ of a classical regulariser, by Recorrupted-to-Recorrupted validation (Pang et al. 2021).

Adding noise to the counts, and subtracting a multiple of the same noise, gives two independent copies.
The best τ is that at which the fit to one copy comes nearest to the other.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage, special

from nbadmm_torch._arrays.parts import Indices, spread_runs
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.noise.correlation import Correlation
from nbadmm_torch._restoration.noise.counts import Counts
from nbadmm_torch._restoration.solving.layers import LayerRunner, WarmStart, choose_layer_name

_PATCH = {2: (256, 256), 3: (32, 64, 64)}  # The search runs on a patch of this shape, by rank.
_MOST_PATCHES = 4  # To choose from, along each axis.
_ADDED_VARIANCE = 1 / 9  # Over the variance of the noise.
_EXPONENTS = range(-4, 7)  # The powers of 2 by which the default τ may be multiplied.
_SEED = 0x6E6261646D6D  # Not a seed that people simulate with, or the added noise would follow theirs.

# The search judges only the blurred fit. With "smooth", the scene itself is best at a larger τ: by these
# factors, at these ratios of noise to signal.
_NOISE_OVER_SIGNAL = (0.2, 0.6)
_DEBLURRING_FACTORS = (2.5, 1.0)


def find_busiest_patch(frame: Frame) -> Indices:
    """Return the patch with most structure, of a few spread over a frame. An empty one would suit any τ."""
    runs_by_axis = [
        spread_runs(size, side, min(math.ceil(size / side), _MOST_PATCHES))
        for size, side in zip(frame.image.shape, _PATCH[frame.image.ndim], strict=True)
    ]

    def measure_structure(indices: Indices) -> float:
        patch = frame.part(indices).load()
        observed = patch.observed()
        if not observed.any():
            return -1.0
        filled = np.where(observed, patch.image, patch.image[observed].mean(dtype=float))
        return float(np.ptp(ndimage.uniform_filter(filled, 3)))  # One faint star on an empty sky shows in it.

    return max(itertools.product(*runs_by_axis), key=measure_structure)


def search_strength(runner: LayerRunner, counts: Counts) -> float:
    """Return the best factor on the default τ.

    The search walks downhill in factors of 2, each trial going on from the best so far, and interpolates.
    """
    shown, held_out = _split_counts(counts)
    variance = counts.variance(ndimage.uniform_filter(counts.values, 5, axes=(-2, -1)))
    # Noisier pixels count less, so that a few bright ones cannot outvote the rest.
    weight = counts.trusted / np.maximum(variance, max(4 * variance.mean(), 1.0))
    rough_runner = runner._replace(rough=True)
    errors: dict[int, float] = {}

    def run_trial(exponent: int, start: WarmStart | None) -> WarmStart | None:
        fit = rough_runner.run(shown, 2.0**exponent, 0.0, start)
        errors[exponent] = float((weight * (fit.fitted - held_out) ** 2).sum())
        return fit.warm_start

    best = 0
    end_of_best = run_trial(best, None)
    for direction in (1, -1):
        while (exponent := best + direction) in _EXPONENTS and exponent not in errors:
            end_of_trial = run_trial(exponent, end_of_best)
            if errors[exponent] < errors[best]:
                best = exponent
                end_of_best = end_of_trial

    below, middle, above = (errors.get(best + step, errors[best]) for step in (-1, 0, 1))
    vertex_of_parabola = best + (below - above) / max(2 * (below - 2 * middle + above), 1e-30)
    strength = 2**vertex_of_parabola / (1 + _ADDED_VARIANCE)
    if choose_layer_name(runner.settings) == "smooth" and runner.settings.psf:
        strength *= np.interp(runner.noise_over_signal, _NOISE_OVER_SIGNAL, _DEBLURRING_FACTORS)
    return strength


def _split_counts(counts: Counts) -> tuple[Counts, np.ndarray]:
    """Return the counts with noise added, and the values of a copy whose noise is independent of theirs.

    The added noise steps either up or down. The step down is at least a photon, as in binomial thinning.
    """
    added_variance = _ADDED_VARIANCE * counts.variance(counts.values) / (1 + 1 / counts.r)
    step_down = np.minimum(np.sqrt(added_variance).clip(1), (counts.values + counts.read_variance).clip(0))
    step_up = np.divide(added_variance, step_down, np.zeros_like(step_down), where=step_down > 0)
    # By the arcsine law, the signs of normal noise with this correlation have the correlation of the counts.
    correlation = Correlation(*np.sin(np.pi / 2 * np.array(counts.correlation)))
    uniform = special.ndtr(correlation.draw_normal(step_down.shape, np.random.default_rng(_SEED)))
    added = np.where(uniform * (step_up + step_down) < step_up, -step_down, step_up) * counts.observed
    return replace(counts, values=counts.values + added), counts.values - added / _ADDED_VARIANCE
