"""Finding the points that denoising must leave as they are."""

import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement
from nbadmm_torch._ops.likelihood import nb_nll

_STEEPEST = 3.75  # A pixel of a resolved scene, over the mean of its neighbours.
_SURPRISE = 25.0  # In log-likelihood: about seven standard deviations.


def unresolved_in(seen: Measurement, psf: Tensor | None) -> Tensor:
    """Without a PSF, the pixels that stand far higher above their neighbours than noise can explain."""
    if psf is not None:
        return torch.zeros_like(seen.counts, dtype=torch.bool)
    weight = torch.ones_like(seen.counts) if seen.mask is None else seen.mask.to(seen.counts)
    support = _around(weight)
    bound = _STEEPEST * (_around(seen.counts) + 3) / support.clamp(min=1)
    if seen.exposure is not None:  # A pixel exposed more than its neighbours may be that much higher.
        bound *= (seen.exposure * support / _around(weight * seen.exposure).clamp(min=1e-8)).clamp(min=1)
    bound += seen.background
    points = (seen.counts > bound) & (support >= 3)
    if points.any():
        counts, bound, phi = (x.expand_as(points)[points] for x in (seen.counts, bound, seen.phi))
        r = phi.reciprocal()
        points[points.clone()] = nb_nll(bound, counts, r) - nb_nll(counts, counts, r) > _SURPRISE
    return points


def _around(images: Tensor) -> Tensor:
    """The sum over each pixel's neighbours."""
    total = images
    for axis in range(1, images.ndim):
        line, total, n = total, total.clone(), images.shape[axis]
        total.narrow(axis, 1, n - 1).add_(line.narrow(axis, 0, n - 1))
        total.narrow(axis, 0, n - 1).add_(line.narrow(axis, 1, n - 1))
    return (total - images).relu_()
