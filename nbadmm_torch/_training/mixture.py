"""The broad mixture of conditions on which the shipped model is trained."""

import math

import torch
from torch import Tensor

from nbadmm_torch._ops.blur import blur, gaussian_psf

PEAKS = (2.0, 1000.0)
_WINDOW = 21


def any_psf() -> Tensor:
    """Gaussian blur, camera shake or none, in windows of one size so that they batch."""
    kind = _uniform(0, 1)
    if kind < 0.62:
        return gaussian_psf(_WINDOW, _uniform(0.6, 4.2))
    return _shake() if kind < 0.82 else gaussian_psf(_WINDOW, 0.01)


def any_r() -> float:
    kind = _uniform(0, 1)
    if kind < 0.04:
        return 10 ** _uniform(-1, 0)
    if kind < 0.2:  # Where the likelihood stops being convex, and schedules are hardest to learn.
        return 2 ** _uniform(-0.5, 1.5)
    return math.inf if kind < 0.33 else math.exp(_uniform(0, 7) * _uniform(0, 1) ** 0.3)


def any_scene(photograph: Tensor) -> Tensor:
    """The photograph as it is, or made to resemble fluorescence or a star field."""
    kind, image = _uniform(0, 1), photograph.as_subclass(Tensor) / photograph.max().clamp(min=1e-30)
    if kind < 0.66:
        return image
    if kind < 0.94:
        return _softened(image ** _uniform(1, 4))
    stars = (torch.rand_like(image) < 10 ** _uniform(-3, -1.7)) * torch.rand_like(image) ** 2
    return _softened(stars) + image * 10 ** _uniform(-5, -1.5)


def _softened(image: Tensor) -> Tensor:
    """More often than not, limit the detail as optics do."""
    return image if _uniform(0, 1) < 0.4 else blur(image, gaussian_psf(9, _uniform(0.5, 1.6)))


def _shake() -> Tensor:
    """The trace of a smooth random walk."""
    heading = _uniform(0, math.tau) + torch.randn(64).cumsum(0) * _uniform(0, 0.5)
    path = torch.stack([heading.cos(), heading.sin()]).cumsum(1) * _uniform(3, _WINDOW) / 64
    path = path - path.mean(1, keepdim=True) + _WINDOW // 2
    rows, columns = (-2 * (torch.arange(_WINDOW)[:, None] - path[:, None]).square()).exp()
    return rows @ columns.T


def _uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()
