"""Default schedules from a table of power laws in `ImageStatistics`.

They serve what the learned predictor was not trained for: operators, denoisers, and the regularisers that
need only a unit for τ. Each layer holds its own table, since its learned schedules are factors on it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._measurement.statistics import ImageStatistics

USUAL_ALPHA = 0.1
_PEAKED_FROM = 0.9  # A threshold on the log of the peakedness. Photographs and nuclei are mostly below it.
_RAMP = 9  # Iterations after the first over which the edge and non-negativity penalties change.

# A table has the shape (2, rows, terms): for planes and for volumes. Each row gives the logarithm of one
# quantity, as a weighted sum of the terms, which are logarithms of the statistics.
TAU = 0  # τ times the noise.
BETA = 1  # The data penalty times the noise's variance.
EDGE = 2  # The first edge penalty over the data penalty.
NONNEGATIVITY = 3  # The same for non-negativity.
START_WIDTH = 4
RAMPS = 5  # Two rows: by how much those two penalties change over the run.
_ROWS = 7
CONSTANT_TERM = 0
SHARPNESS_TERM = 4
CORRELATION_TERM = 13
_TERMS = 14

Rows = tuple[tuple[float, ...], ...]  # Missing rows and columns are zero.
# fmt: off
_PHOTOGRAPHS: Rows = (
    (math.log(2.3),  0.52, -2.7,  0.35, 0.68),
    (math.log(25),   1.2,  -1.5,  0.0,  0.75),
    (math.log(5),    0.63, -2.4,  0.25, 0.0),
    (math.log(0.55), 0.3,   0.0,  2.0,  1.1),
    (math.log(2.35), 0.6,  -0.43, 0.18, 0.0),
)
_PLANES: Rows = (
    ( 0.833,  0.520, -2.700,  0.350,  0.680, -0.813, -0.237,  1.263, -0.509,  0.308,  1.083,  2.302,  0.067),
    ( 3.219,  1.200, -1.500,  0.000,  0.750,  0.997,  0.266,  0.658, -0.218,  0.151,  0.833,  2.129, -0.107),
    ( 1.609,  0.630, -2.400,  0.250,  0.000, -1.712,  0.652, -1.883, -0.940, -0.399,  1.105,  1.482,  0.465),
    (-0.598,  0.300,  0.000,  2.000,  1.100, -0.804,  1.305, -2.980, -0.280, -0.060, -0.879,  2.800,  0.733),
    ( 0.854,  0.600, -0.430,  0.180,  0.000, -0.163,  0.403, -0.420, -0.082,  0.319,  0.104,  1.240, -0.169),
    ( 0.000,  0.000,  0.000,  0.000,  0.000, -0.354, -0.804, -1.782,  0.601, -0.944,  0.901,  0.409,  0.074),
    ( 0.000,  0.000,  0.000,  0.000,  0.000, -0.779,  0.355, -1.519, -0.024, -0.268, -0.574,  0.252,  0.548),
)
_VOLUMES: Rows = (
    ( 0.481,  0.144, -1.731, -1.258,  0.995, -0.679, -0.544,  1.644, -0.255,  0.332,  0.518,  0.063, -1.713),
    ( 3.408,  0.828, -0.403, -1.754,  1.535,  0.461, -0.105, -1.829,  0.379, -0.230, -1.011,  1.566, -2.501),
    ( 0.680,  0.621, -0.892,  0.641, -0.087, -0.631, -0.025,  1.012, -0.410,  0.130,  1.696, -2.069,  0.267),
    ( 0.731, -0.207,  0.407,  0.616,  1.865,  0.637,  0.328, -0.332,  0.094,  0.897, -1.233,  0.731, -0.787),
    (-1.025,  0.448,  2.332,  0.160, -0.247,  1.235,  0.641, -1.441,  0.328,  0.036,  0.004, -1.133, -1.007),
    ( 0.461, -0.101,  2.659, -0.196,  0.691, -1.623,  0.480,  0.183, -0.371, -0.208,  0.880, -1.780, -0.823),
    ( 0.500,  0.363, -1.047, -0.808, -0.272,  0.258,  0.659, -0.569, -0.732, -0.263,  1.741, -0.286,  3.207),
)
# fmt: on


class Defaults(NamedTuple):
    """What a run uses where the caller gave nothing."""

    tau: Tensor  # (batch,)
    alpha: Tensor  # (iterations, batch)
    log_betas: Tensor  # (iterations, batch, 3), before the growth by `sigma`.
    start_width: Tensor  # Of the Gaussian that smooths the first image, in pixels: (batch,).


def photograph_laws() -> Tensor:
    """Return the table that was fitted to ten iterations on photographs."""
    return torch.stack([_full_table(_PHOTOGRAPHS), _full_table(_PHOTOGRAPHS)])


def mixed_scene_laws() -> Tensor:
    """Return the table that was fitted to ten iterations on photographs, cells, spots and volumes."""
    return torch.stack([_full_table(_PLANES), _full_table(_VOLUMES)])


def _full_table(rows: Rows) -> Tensor:
    table = torch.zeros(_ROWS, _TERMS)
    for index, row in enumerate(rows):
        table[index, : len(row)] = torch.tensor(row)
    table[TAU, CORRELATION_TERM] = 0.5  # Correlated noise is that much stronger at the scales that count.
    return table


def apply_laws(table: Tensor, statistics: ImageStatistics, ndim: int, steps: Tensor) -> Defaults:
    """Return the defaults that a table gives, for the iterations numbered `steps`."""
    terms = _terms(statistics)
    rows = (terms[:, None] * table[int(ndim == 3)].to(terms)).sum(-1)
    progress = (steps / _RAMP).clamp(max=1.0)[:, None, None]
    log_ratios = rows[:, EDGE:START_WIDTH] + progress * rows[:, RAMPS:]
    log_beta = rows[:, BETA] - 2 * statistics.noise.log()
    log_betas = log_beta[:, None] + torch.cat([torch.zeros_like(log_ratios[..., :1]), log_ratios], -1)
    return Defaults(
        tau=rows[:, TAU].exp() / statistics.noise,
        alpha=torch.full_like(log_betas[..., 0], USUAL_ALPHA),
        log_betas=log_betas,
        start_width=rows[:, START_WIDTH].exp(),
    )


def _terms(statistics: ImageStatistics) -> Tensor:
    """Return what the laws are linear in, of shape (batch, terms)."""
    relative_noise = statistics.relative_noise.log()
    sparsity = statistics.sparsity.log()
    sharpness = statistics.sharpness.log()
    excess_precision = statistics.excess_precision.log()
    peaks = (statistics.peakedness.log() - _PEAKED_FROM).relu()
    terms = [
        torch.ones_like(relative_noise),
        relative_noise,
        sparsity,
        statistics.nonconvexity.log(),
        sharpness,
        excess_precision,
        statistics.total_over_signal.log(),
        peaks,
        excess_precision * sharpness,
        peaks * relative_noise,
        peaks * sharpness,
        peaks * excess_precision,
        peaks * sparsity,
        statistics.correlation_area.log(),
    ]
    return torch.stack(terms, -1)
