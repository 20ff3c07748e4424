"""Finding hot pixels and cosmic rays."""

import math

import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement
from nbadmm_torch._ops.likelihood import nb_nll

_ALLOWANCE = 2.5  # For a PSF that is somewhat wider than the true one.
_SURPRISE = 25.0  # In log-likelihood: about seven standard deviations.


def spikes_in(seen: Measurement, psf: Tensor | None) -> Tensor:
    """The pixels that stand far higher above their neighbours than blur and noise can explain."""
    weight = torch.ones_like(seen.counts) if seen.mask is None else seen.mask.to(seen.counts)
    support = _around(weight)
    bound = _ALLOWANCE * _steepest(psf) * (_around(seen.counts) + 3) / support.clamp(min=1)
    if (
        seen.exposure is not None
    ):  # A pixel that was exposed more than its neighbours may be that much higher.
        bound *= (seen.exposure * support / _around(weight * seen.exposure).clamp(min=1e-8)).clamp(min=1)
    bound += seen.background
    spikes = (seen.counts > bound) & (support >= 3)
    if spikes.any():
        counts, bound, phi = (x.expand_as(spikes)[spikes] for x in (seen.counts, bound, seen.phi))
        r = phi.reciprocal()
        spikes[spikes.clone()] = nb_nll(bound, counts, r) - nb_nll(counts, counts, r) > _SURPRISE
    return spikes


def _steepest(psf: Tensor | None) -> float:
    """The most that light under `psf` can exceed the mean of its neighbours. Without one, as if smooth."""
    if psf is None:
        return 1.5
    neighbours = _around(psf[None].relu())[0] / (3**psf.ndim - 1)
    return min((psf / neighbours)[psf > 0.2 * psf.max()].max().item(), math.sqrt(torch.finfo().max))


def _around(images: Tensor) -> Tensor:
    """The sum over each pixel's neighbours."""
    total = images
    for axis in range(1, images.ndim):
        line, total, n = total, total.clone(), images.shape[axis]
        total.narrow(axis, 1, n - 1).add_(line.narrow(axis, 0, n - 1))
        total.narrow(axis, 0, n - 1).add_(line.narrow(axis, 1, n - 1))
    return (total - images).relu_()
