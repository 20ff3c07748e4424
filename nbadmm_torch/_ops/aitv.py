"""Weighted anisotropic minus isotropic total variation, and its proximal map."""

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Boundary, Values


def aitv(image: Values, alpha: Values, *, ndim: int = 2, boundary: Boundary = "open") -> Tensor:
    """‖Df‖₁ − alpha ‖Df‖₂,₁ over the last `ndim` axes: one value per image.

    D takes forward differences. With `boundary="open"` none crosses the edge of the frame.
    `alpha` is a number or one per image, with or without spatial axes of size 1.

    >>> aitv(torch.tensor([[0.0, 3.0], [4.0, 4.0]]), alpha=0.5)
    tensor(5.)
    """
    image = checks.as_float(image, "image")
    checks.check_image(image, "image", ndim)
    checks.check_finite(image, "image")
    checks.check_boundary(boundary)
    gradient = differences(image, (1.0,) * ndim)
    if boundary == "open":
        gradient = gradient * inside_frame(image, ndim)
    space = tuple(range(-ndim, 0))
    anisotropic, alpha = gradient.abs().sum(0).sum(space), checks.like(image, alpha, "alpha")
    if alpha.ndim == image.ndim and alpha.shape[-ndim:].numel() == 1:
        alpha = alpha.squeeze(space)
    checks.check_fits("alpha", alpha.shape, anisotropic.shape)
    checks.check_alpha(alpha)
    return anisotropic - alpha * (gradient * _direction(gradient, 0)).sum(0).sum(space)


def aitv_prox(x: Values, alpha: Values, lam: Values, dim: int = -1) -> Tensor:
    """The minimiser of ‖y‖₁ − alpha ‖y‖₂ + ‖x − y‖²/(2 lam), for each vector along `dim`.

    `alpha` and `lam` broadcast against `x` and are constant along `dim`. Where several components
    tie for the one that survives, the first wins. The formula is Lemma 1 of Lou and Yan (2018).

    >>> aitv_prox(torch.tensor([[4.0, -5.0], [0.8, 0.8], [0.3, 0.1]]), alpha=0.5, lam=1.0)
    tensor([[ 3.3000, -4.4000],
            [ 0.3000,  0.0000],
            [ 0.0000,  0.0000]])
    """
    x, alpha, lam = checks.operands(x=x, alpha=alpha, lam=lam)
    if not -x.ndim <= dim < x.ndim:
        raise ValueError(f"dim={dim} is not an axis of x, whose shape is {tuple(x.shape)}")
    dim = dim % x.ndim - x.ndim
    for name, value in (("alpha", alpha), ("lam", lam)):
        if value.ndim >= -dim and value.shape[dim] != 1:
            raise ValueError(f"{name} of shape {tuple(value.shape)} must have size 1 along dim={dim}")
    checks.check_finite(x, "x")
    checks.check_alpha(alpha)
    checks.check_nonnegative(lam, "lam")
    return x - aitv_residual(x, alpha, lam, dim)


def aitv_residual(x: Tensor, alpha: Tensor, lam: Tensor, dim: int) -> Tensor:
    """What `aitv_prox` takes from x, without checks. `dim` counts from the end."""
    excess = x.abs() - lam
    soft, (top, leader) = excess.relu(), excess.max(dim, keepdim=True)
    # Components above lam are soft-thresholded, then lengthened by alpha·lam. If there is none, the
    # largest alone may survive the lower threshold (1 − alpha)·lam.
    length = (top + alpha * lam).clamp(torch.zeros_like(lam), alpha * lam)
    # Relative to the largest component, squares neither overflow nor underflow.
    direction = (soft / torch.threshold(top, torch.finfo(x.dtype).tiny * 1e6, 1.0)).scatter(dim, leader, 1.0)
    factor = length * direction.square().sum(dim, keepdim=True).rsqrt()
    return torch.addcmul(x, x.detach().sign(), torch.addcmul(soft, factor, direction), value=-1)


def _direction(x: Tensor, dim: int) -> Tensor:
    """x/‖x‖₂ along `dim`, and zero with a finite gradient where x vanishes."""
    peak = x.detach().abs().amax(dim, keepdim=True)
    flat = peak < torch.finfo(x.dtype).tiny * 1e6
    x = x / torch.where(flat, torch.inf, peak)  # Squares neither overflow nor underflow.
    return x * torch.where(flat, 1, x.square().sum(dim, keepdim=True)).rsqrt()


def differences(image: Tensor, weights: tuple[float, ...]) -> Tensor:
    """D: weighted periodic forward differences along the last axes, stacked on a new first axis."""
    ahead = torch.stack([image.roll(-1, axis) for axis in range(-len(weights), 0)])
    return _weighted(ahead - image, weights)


def differences_adjoint(field: Tensor, weights: tuple[float, ...]) -> Tensor:
    """Dᵀ, the negative divergence."""
    parts = _weighted(field, weights).unbind()
    terms = [part.roll(1, axis) - part for axis, part in enumerate(parts, -len(weights))]
    return sum(terms[1:], terms[0])


def _weighted(field: Tensor, weights: tuple[float, ...]) -> Tensor:
    if all(w == 1 for w in weights):
        return field
    return field * torch.stack([field.new_full((1,) * (field.ndim - 1), w) for w in weights])


def inside_frame(image: Tensor, ndim: int) -> Tensor:
    """Which of `differences(image)` do not wrap around, in a shape that broadcasts against them."""
    space = image.shape[-ndim:]
    axes = [torch.arange(size, device=image.device) < size - 1 for size in space]
    masks = torch.stack(torch.meshgrid(axes, indexing="ij"))
    return masks.reshape(ndim, *(1,) * (image.ndim - ndim), *space)
