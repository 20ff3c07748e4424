"""The negative binomial distribution with mean μ and variance μ + μ²/r."""

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Values
from nbadmm_torch._ops.nb_prox import nonnegative

ROUND_OFF = 1e-5  # How far below zero, relative to the largest value, an FFT may leave a mean.
_NORMAL_FROM = 2.0**30  # A rate that 32-bit integers hold, at which Poisson's skewness is only 3e-5.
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
    wide = checks.widest_float(mean.device)
    mu, g, phi = _without_round_off(mean).to(wide), counts.to(wide), r.to(wide).reciprocal()
    log_mu = torch.where((mu == 0) & (g == 0), 1, mu).log()
    nll = torch.lgamma(g + 1) - g * log_mu + (1 + phi * g) * _log1p_over(mu, phi) - _log_rising(g, phi)
    return nll.to(mean.dtype)


def sample_counts(
    mean: Values, r: Values, *, generator: torch.Generator | None = None, differentiable: bool = False
) -> Tensor:
    """Draw counts with the given mean and variance `mean + mean²/r`, as whole floats.

    Args:
        mean: The expected counts. A draw too large for their dtype raises a `ValueError`.
        r: The dispersion: any positive number, or `math.inf` for Poisson. It broadcasts against `mean`.
        generator: The source of random numbers, in place of torch's global one.
        differentiable: Let gradients reach `mean` and `r`, so that optics can be designed through the
            noise. The draws are the same either way.

    A count g is Poisson with a rate λ, which is the mean times a gamma variate. That variate has a
    pathwise gradient, and dg/dλ is taken as (1 + g/λ)/2, which holds the standardised noise fixed.
    So the gradient of a loss knows that more light brings more noise. It is unbiased for a loss that
    is quadratic in the counts, and otherwise off by the trapezoid rule's error over a step of one count.
    Its variance grows as 1/λ in the dark, so add any background to `mean` before the draw.

    >>> sample_counts(torch.zeros(3), r=2.5)
    tensor([0., 0., 0.])
    """
    mean, r = checks.operands(mean=mean, r=r)
    checks.check_r(r)
    if not differentiable:
        mean, r = mean.detach(), r.detach()
    means, shapes = torch.broadcast_tensors(_without_round_off(mean), r)
    poisson = shapes.isinf()
    rate = torch.where(poisson, means, means * _unit_gamma(torch.where(poisson, 1, shapes), generator))
    fixed_rate, largest = rate.detach(), torch.finfo(rate.dtype).max
    checks.check_range(fixed_rate, "a draw at this mean and r", f"finite in {rate.dtype}", 0, largest)
    counts = _poisson(fixed_rate, generator)
    if not differentiable:
        return counts
    slope = torch.where(fixed_rate > 0, (1 + counts / fixed_rate) / 2, 1)
    return counts + slope * (rate - fixed_rate)


def _poisson(rate: Tensor, generator: torch.Generator | None) -> Tensor:
    """torch's sampler overflows its integers at large rates, where the distribution is as good as normal.

    There a draw at a lower rate is stretched to the right mean and variance.
    """
    counts = torch.poisson(rate.clamp(max=_NORMAL_FROM), generator=generator)
    stretched = rate + (counts - _NORMAL_FROM) * (rate / _NORMAL_FROM).sqrt()
    return torch.where(rate > _NORMAL_FROM, stretched.round(), counts)


def _unit_gamma(r: Tensor, generator: torch.Generator | None) -> Tensor:
    """Gamma variates with mean 1 and variance 1/r.

    The public Gamma distribution takes no generator, so use the function that it calls, or else NumPy.
    """
    try:
        draws = torch._standard_gamma(r, generator=generator)
    except (AttributeError, TypeError):
        seed = int(torch.randint(2**62, (), generator=generator, device=r.device))
        draws = checks.like(r, np.random.default_rng(seed).standard_gamma(r.numpy(force=True)), "r")
        draws = draws + (1 + draws / r.detach()) / 2 * (r - r.detach())  # As for a Poisson count.
    # torch rounds an underflow up to the smallest normal number, which a tiny r would then magnify.
    return torch.where(draws > torch.finfo(r.dtype).tiny, draws, 0) / r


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
