"""Weighted anisotropic minus isotropic total variation, and its proximal map."""

from collections.abc import Sequence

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
    parts = differences(image, (1.0,) * ndim)
    gradient = torch.stack(inside_frame(parts) if boundary == "open" else parts)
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
    return x - aitv_residuals([x], alpha, lam, dim)[0]


def aitv_residuals(
    parts: Sequence[Tensor], alpha: Tensor, lam: Tensor, dim: int | None = None
) -> list[Tensor]:
    """Return what `aitv_prox` takes from each part of some vectors, without checks.

    Each part is one component of the vectors. Given a `dim`, which counts from the end, there is one part,
    with all components along that axis.
    """
    excesses = [part.abs() - lam for part in parts]
    softs = [excess.relu() for excess in excesses]
    top, leaders = _largest(excesses, dim)
    # Components above lam are soft-thresholded, then lengthened by alpha·lam. If there is none, the
    # largest alone may survive the lower threshold (1 − alpha)·lam.
    length = (top + alpha * lam).clamp(torch.zeros_like(lam), alpha * lam)
    # Relative to the largest component, squares neither overflow nor underflow.
    unit = torch.threshold(top, torch.finfo(top.dtype).tiny * 1e6, 1.0)
    directions = [torch.where(leads, 1.0, soft / unit) for leads, soft in zip(leaders, softs, strict=True)]
    squares = sum_of_squares(directions)
    factor = length * (squares if dim is None else squares.sum(dim, keepdim=True)).rsqrt()
    return [
        torch.addcmul(part, part.detach().sign(), torch.addcmul(soft, factor, direction), value=-1)
        for part, soft, direction in zip(parts, softs, directions, strict=True)
    ]


def _largest(parts: Sequence[Tensor], dim: int | None) -> tuple[Tensor, list[Tensor]]:
    """Return the largest component of each vector, and for each part where it is the first to reach that."""
    if dim is not None:
        top, leader = parts[0].max(dim, keepdim=True)
        components = torch.arange(parts[0].shape[dim], device=top.device).view(-1, *[1] * (-1 - dim))
        return top, [components == leader]
    top = parts[0]
    leaders: list[Tensor] = []
    for part in parts[1:]:
        wins = part > top
        top = torch.where(wins, part, top)
        leaders = [leads & ~wins for leads in leaders] if leaders else [~wins]
        leaders.append(wins)
    return top, leaders


def sum_of_squares(parts: Sequence[Tensor]) -> Tensor:
    total = parts[0].square()
    for part in parts[1:]:
        total = torch.addcmul(total, part, part)
    return total


def _direction(x: Tensor, dim: int) -> Tensor:
    """x/‖x‖₂ along `dim`, and zero with a finite gradient where x vanishes."""
    peak = x.detach().abs().amax(dim, keepdim=True)
    flat = peak < torch.finfo(x.dtype).tiny * 1e6
    x = x / torch.where(flat, torch.inf, peak)  # Squares neither overflow nor underflow.
    return x * torch.where(flat, 1, x.square().sum(dim, keepdim=True)).rsqrt()


def differences(image: Tensor, weights: tuple[float, ...]) -> list[Tensor]:
    """Return D·image: the weighted periodic forward differences along each of the last axes.

    They stay apart, since a compiler fuses only operations whose results have one shape.
    """
    axes = range(-len(weights), 0)
    return [
        _weighted(_rolled(image, -1, axis) - image, weight)
        for axis, weight in zip(axes, weights, strict=True)
    ]


def differences_adjoint(parts: Sequence[Tensor], weights: tuple[float, ...]) -> Tensor:
    """Return Dᵀ·parts, the negative divergence."""
    weighted = [_weighted(part, weight) for part, weight in zip(parts, weights, strict=True)]
    terms = [_rolled(part, 1, axis) - part for axis, part in enumerate(weighted, -len(weights))]
    return sum(terms[1:], terms[0])


def _rolled(image: Tensor, shift: int, axis: int) -> Tensor:
    """Return `image.roll(shift, axis)` for a shift of ±1. Compiled, `roll` divides at each pixel."""
    if not torch.compiler.is_compiling():
        return image.roll(shift, axis)
    size = image.shape[axis]
    split = 1 if shift < 0 else size - 1
    return torch.cat([image.narrow(axis, split, size - split), image.narrow(axis, 0, split)], axis)


def _weighted(part: Tensor, weight: float) -> Tensor:
    return part if weight == 1 else part * weight


def inside_frame(parts: Sequence[Tensor]) -> list[Tensor]:
    """Return the parts of `differences`, with zeros where they wrap around."""
    results = []
    for axis, part in enumerate(parts, -len(parts)):
        inside = torch.arange(part.shape[axis], device=part.device) < part.shape[axis] - 1
        results.append(part * inside.view(-1, *[1] * (-1 - axis)))
    return results
