"""The model of noise that is correlated between neighbouring pixels."""

import torch
from torch import Tensor

# A correlation of ρ between neighbours falls with distance as ρ^(lag^LAG_POWER).
# Gaussian smoothing would give a power of 2, but measured noise reaches further.
LAG_POWER = 1.7
_LONGEST_LAG = 5  # Pixels.
_STRONGEST_CORRELATION = 0.9


def correlation_area(correlation: Tensor) -> Tensor:
    """Return how many times more a wide sum of pixels varies than it would under white noise.

    `correlation` has the shape (..., 2), and holds the correlation between neighbours along each of the last
    two axes of an image. The result has the shape (...), and is an area in pixels: 1 for white noise.
    """
    exponents = torch.arange(1, _LONGEST_LAG + 1).to(correlation) ** LAG_POWER
    at_each_lag = correlation.clamp(0.0, _STRONGEST_CORRELATION)[..., None] ** exponents
    return (1 + 2 * at_each_lag.sum(-1)).prod(-1)
