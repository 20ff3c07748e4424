"""The negative binomial distribution with mean μ and variance μ + μ²/r."""

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Values
from nbadmm_torch._ops.nb_prox import nonnegative

ROUND_OFF = 1e-5  # How far below zero, relative to the largest value, an FFT may leave a mean.
_STIRLING_FROM = 100.0  # The r from which three terms of Stirling's series are exact in float64.


def nb_nll(mean: Values, counts: Values, r: Values) -> Tensor:
    """The full negative log-probability of `counts`, elementwise. `r=math.inf` is Poisson.

    Arguments broadcast and `counts` need not be whole. A zero mean with positive counts gives `inf`.
    The terms cancel heavily at high counts, so they are summed in float64 where the device has it.

    >>> nb_nll(torch.tensor([2.0, 5.0]), counts=5.0, r=10.0)
    tensor([3.1801, 1.9458])
    """
    mean, counts, r = checks.operands(mean=mean, counts=counts, r=r)
    checks.check_nonnegative(counts, "counts")
    checks.check_r(r)
    wide = mean.dtype if mean.device.type == "mps" else torch.float64
    mu, g, phi = _without_round_off(mean).to(wide), counts.to(wide), r.to(wide).reciprocal()
    log_mu = torch.where((mu == 0) & (g == 0), 1, mu).log()
    nll = torch.lgamma(g + 1) - g * log_mu + (1 + phi * g) * _log1p_over(mu, phi) - _log_rising(g, phi)
    return nll.to(mean.dtype)


def sample_counts(mean: Values, r: Values, *, generator: torch.Generator | None = None) -> Tensor:
    """Draw counts with the given mean and variance `mean + mean²/r`, as whole floats.

    `r` is any positive number, or `math.inf` for Poisson. No gradient flows through a draw.

    >>> sample_counts(torch.zeros(3), r=2.5)
    tensor([0., 0., 0.])
    """
    mean, r = checks.operands(mean=mean, r=r)
    checks.check_r(r)
    rate, shape = torch.broadcast_tensors(_without_round_off(mean.detach()), r.detach())
    poisson = shape.isinf()
    shape = torch.where(poisson, 1, shape)
    gain = _standard_gamma(shape, generator) / shape
    return torch.poisson(torch.where(poisson, rate, rate * gain), generator=generator)


def _standard_gamma(shape: Tensor, generator: torch.Generator | None) -> Tensor:
    """The public Gamma distribution takes no generator, so use the function that it calls, or else NumPy."""
    try:
        return torch._standard_gamma(shape, generator=generator)
    except (AttributeError, TypeError):
        seed = int(torch.randint(2**62, (), generator=generator, device=shape.device))
        return checks.like(shape, np.random.default_rng(seed).standard_gamma(shape.numpy(force=True)), "r")


def _without_round_off(mean: Tensor) -> Tensor:
    checks.check_finite(mean, "mean")
    if mean.numel():
        slack = ROUND_OFF * mean.detach().max().clamp(min=1.0)
        checks.check_nonnegative(torch.where(mean < -slack, mean, 0), "mean")
    return nonnegative(mean)


def _log1p_over(x: Tensor, phi: Tensor) -> Tensor:
    """log(1 + φx)/φ, with accurate derivatives down to φ = 0."""
    t = phi * x
    small = t < 1e-3
    near, far = torch.where(small, t, 0), torch.where(small, 1, t)
    series = 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near * (1 / 5 - near / 6))))
    return x * torch.where(small, series, far.log1p() / far)


def _log_rising(g: Tensor, phi: Tensor) -> Tensor:
    """log Γ(r + g) − log Γ(r) − g log r, which vanishes as r = 1/φ grows."""
    large = phi < 1 / _STIRLING_FROM
    r = torch.where(large, 1, phi).reciprocal()
    direct = torch.lgamma(r + g) - torch.lgamma(r) - g * r.log()
    phi = torch.where(large, phi, 0)
    stirling = (1 + phi * (g - 0.5)) * _log1p_over(g, phi) - g
    stirling = stirling + _stirling_tail(phi / (1 + phi * g)) - _stirling_tail(phi)
    return torch.where(large, stirling, direct)


def _stirling_tail(inverse: Tensor) -> Tensor:
    return inverse * (1 / 12 - inverse.square() * (1 / 360 - inverse.square() / 1260))
