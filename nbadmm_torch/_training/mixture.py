"""The broad mixture of conditions on which the shipped model is trained."""

import math

import torch
from torch import Tensor

from nbadmm_torch._ops.blur import gaussian_psf

PEAKS = (2.0, 1000.0)
_WINDOW = 17


def any_psf() -> Tensor:
    """Gaussian blur, camera shake or none, in windows of one size so that they batch."""
    kind = _uniform(0, 1)
    if kind < 0.55:
        return gaussian_psf(_WINDOW, _uniform(0.6, 3))
    return _shake() if kind < 0.8 else gaussian_psf(_WINDOW, 0.01)


def any_r() -> float:
    return math.inf if _uniform(0, 1) < 0.12 else math.exp(_uniform(-0.3, 7) * _uniform(0, 1) ** 0.3)


def any_contrast(image: Tensor) -> Tensor:
    """Sometimes darken all but the highlights, as in fluorescence and astronomy."""
    return image ** _uniform(1, 4) if _uniform(0, 1) < 0.25 else image


def _shake() -> Tensor:
    """The trace of a smooth random walk."""
    heading = _uniform(0, math.tau) + torch.randn(64).cumsum(0) * _uniform(0, 0.5)
    path = torch.stack([heading.cos(), heading.sin()]).cumsum(1) * _uniform(3, _WINDOW) / 64
    path = path - path.mean(1, keepdim=True) + _WINDOW // 2
    rows, columns = (-2 * (torch.arange(_WINDOW)[:, None] - path[:, None]).square()).exp()
    return rows @ columns.T


def _uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()
