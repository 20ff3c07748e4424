"""The layer's default τ, penalties and start: power laws in `ImageStatistics`, for ten iterations.

Learned schedules are factors on these, so a released table never changes. A new one gets the next version.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._iteration.statistics import ImageStatistics

_LEAST_PEAKS = 0.9  # Of log-peakedness. Photographs and nuclei are mostly below it.
_RAMP = 9  # Iterations after the first over which the edge and non-negativity penalties change.

# A row gives the logarithm of one quantity, as a sum over the `terms`. Missing rows and columns are zero.
# The rows: τ·noise, β·noise², the edge and the non-negativity penalty over β, the start's width, and how
# much those two penalties change over the run.
# fmt: off
_FIRST = (
    (math.log(2.3),  0.52, -2.7,  0.35, 0.68),
    (math.log(25),   1.2,  -1.5,  0.0,  0.75),
    (math.log(5),    0.63, -2.4,  0.25, 0.0),
    (math.log(0.55), 0.3,   0.0,  2.0,  1.1),
    (math.log(2.35), 0.6,  -0.43, 0.18, 0.0),
)
# `benchmarks/defaults.py` fits such tables.
_PLANES = (
    ( 0.833,  0.520, -2.700,  0.350,  0.680, -0.813, -0.237,  1.263, -0.509,  0.308,  1.083,  2.302,  0.067),
    ( 3.219,  1.200, -1.500,  0.000,  0.750,  0.997,  0.266,  0.658, -0.218,  0.151,  0.833,  2.129, -0.107),
    ( 1.609,  0.630, -2.400,  0.250,  0.000, -1.712,  0.652, -1.883, -0.940, -0.399,  1.105,  1.482,  0.465),
    (-0.598,  0.300,  0.000,  2.000,  1.100, -0.804,  1.305, -2.980, -0.280, -0.060, -0.879,  2.800,  0.733),
    ( 0.854,  0.600, -0.430,  0.180,  0.000, -0.163,  0.403, -0.420, -0.082,  0.319,  0.104,  1.240, -0.169),
    ( 0.000,  0.000,  0.000,  0.000,  0.000, -0.354, -0.804, -1.782,  0.601, -0.944,  0.901,  0.409,  0.074),
    ( 0.000,  0.000,  0.000,  0.000,  0.000, -0.779,  0.355, -1.519, -0.024, -0.268, -0.574,  0.252,  0.548),
)
_VOLUMES = (
    ( 0.481,  0.144, -1.731, -1.258,  0.995, -0.679, -0.544,  1.644, -0.255,  0.332,  0.518,  0.063, -1.713),
    ( 3.408,  0.828, -0.403, -1.754,  1.535,  0.461, -0.105, -1.829,  0.379, -0.230, -1.011,  1.566, -2.501),
    ( 0.680,  0.621, -0.892,  0.641, -0.087, -0.631, -0.025,  1.012, -0.410,  0.130,  1.696, -2.069,  0.267),
    ( 0.731, -0.207,  0.407,  0.616,  1.865,  0.637,  0.328, -0.332,  0.094,  0.897, -1.233,  0.731, -0.787),
    (-1.025,  0.448,  2.332,  0.160, -0.247,  1.235,  0.641, -1.441,  0.328,  0.036,  0.004, -1.133, -1.007),
    ( 0.461, -0.101,  2.659, -0.196,  0.691, -1.623,  0.480,  0.183, -0.371, -0.208,  0.880, -1.780, -0.823),
    ( 0.500,  0.363, -1.047, -0.808, -0.272,  0.258,  0.659, -0.569, -0.732, -0.263,  1.741, -0.286,  3.207),
)
# fmt: on
_LAWS: dict[int, dict[int, tuple[tuple[float, ...], ...]]]
_LAWS = {1: {2: _FIRST, 3: _FIRST}, 2: {2: _PLANES, 3: _VOLUMES}}  # By version and number of axes.
DEFAULTS = 2  # The version that a new layer gets.
PHOTOGRAPHIC = 1  # The version fitted to photographs. Priors and the other regularisers start from it.
# The same laws. From this version on, the general model has a floor, a bound on its denoiser, wider margins
# and a wider berth around outliers.
BOUNDED_GENERAL = 3
_LAWS[BOUNDED_GENERAL] = _LAWS[PHOTOGRAPHIC]
NEWEST = max(_LAWS)


class Defaults(NamedTuple):
    """One value per image each. The last two have an axis for the edge and non-negativity penalties."""

    tau: Tensor
    beta: Tensor  # The data penalty.
    start_width: Tensor
    log_ratios: Tensor  # To the data penalty, in the first iteration.
    log_ramps: Tensor  # How far those have changed by the tenth.

    @staticmethod
    def of(statistics: ImageStatistics, ndim: int, version: int = DEFAULTS) -> "Defaults":
        logs = terms(statistics)
        return Defaults.under(law(version, ndim, logs), logs, statistics)

    @staticmethod
    def under(exponents: Tensor, logs: Tensor, statistics: ImageStatistics) -> "Defaults":
        rows = (logs[:, None] * exponents).sum(-1)
        tau, beta, width = rows[:, 0].exp(), rows[:, 1].exp(), rows[:, 4].exp()
        return Defaults(
            tau / statistics.noise, beta / statistics.noise.square(), width, rows[:, 2:4], rows[:, 5:]
        )

    def for_operator(self) -> "Defaults":
        """Weaker penalties than the laws give, which suit a blur: its data say nothing of fine detail.

        An operator's may say a little, and penalties that outweigh that little stall the run.
        """
        return Defaults(self.tau, self.beta / math.e, self.start_width, self.log_ratios - 0.5, self.log_ramps)

    def following(self, strength: Tensor) -> "Defaults":
        """Edge and non-negativity penalties that fall with `strength`: τ over its default, per image.

        What the data cannot see moves by τ over those penalties in an iteration.
        """
        ratios = self.log_ratios + strength.clamp(0.01, 1.0).log()[:, None]
        return Defaults(self.tau, self.beta, self.start_width, ratios, self.log_ramps)

    def log_penalties(self, steps: Tensor) -> Tensor:
        """The three penalties at the iterations numbered `steps`, of shape (iterations, batch, 3)."""
        ratios = self.log_ratios + (steps / _RAMP).clamp(max=1.0)[:, None, None] * self.log_ramps
        return self.beta.log()[:, None] + torch.cat([torch.zeros_like(ratios[..., :1]), ratios], -1)


def terms(statistics: ImageStatistics) -> Tensor:
    """What the laws are linear in, of shape (batch, terms). On a photograph, only the first five count."""
    relative_noise, sparsity, nonconvexity, sharpness, excess_precision, total_over_signal, peakedness = (
        x.log() for x in list(statistics)[2:9]
    )
    peaks = (peakedness - _LEAST_PEAKS).relu()
    first = torch.ones_like(relative_noise), relative_noise, sparsity, nonconvexity, sharpness
    mixed = (
        excess_precision * sharpness,
        peaks * relative_noise,
        peaks * sharpness,
        peaks * excess_precision,
        peaks * sparsity,
    )
    return torch.stack([*first, excess_precision, total_over_signal, peaks, *mixed], -1)


def law(version: int, ndim: int, logs: Tensor) -> Tensor:
    """The exponents of a version, in full and on the device of the terms `logs`."""
    rows = [*_LAWS[version][ndim], (), ()][:7]
    return logs.new_tensor([[*row, *[0.0] * (logs.shape[-1] - len(row))] for row in rows])
