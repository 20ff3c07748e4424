"""A blur that changes across the field, or with depth."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Values


class VaryingPSF:
    """The blur `Σₖ weights[k] · (psfs[k] ∗ f)`. It goes wherever a PSF goes.

    Gradients reach both arguments. An iteration takes two more FFTs for each further PSF.

    Args:
        psfs: PSFs of one shape, stacked or in a list. Each is normalised to sum 1.
        weights: A non-negative map for each, which broadcasts against the scene. They usually sum to 1 at
            every pixel. Another sum scales the light there, as an exposure does.

    Arrays and numbers take the device and the precision of the first tensor among the arguments, or else
    torch's default precision.

    >>> ramp = torch.linspace(0, 1, 64)
    >>> psf = VaryingPSF([torch.eye(3), torch.ones(3, 3)], [1 - ramp, ramp])
    >>> psf.psfs.shape, psf.weights.shape
    (torch.Size([2, 3, 3]), torch.Size([2, 64]))
    """

    def __init__(self, psfs: Values | Sequence[Values], weights: Values | Sequence[Values]) -> None:
        tensors = [part for part in (*_parts(psfs), *_parts(weights)) if isinstance(part, Tensor)]
        reference = tensors[0] if tensors else torch.empty((), device="cpu")
        self.psfs = _stacked(psfs, "psfs", reference)
        self.weights = _stacked(weights, "weights", reference)
        if self.psfs.ndim < 3 or self.psfs.numel() == 0:
            raise ValueError(f"psfs must be a stack of PSFs with 2 or 3 axes, got {tuple(self.psfs.shape)}")
        if self.weights.shape[:1] != self.psfs.shape[:1]:
            raise ValueError(
                f"weights of shape {tuple(self.weights.shape)} must have one map for each of the "
                f"{self.psfs.shape[0]} psfs"
            )
        checks.check_finite(self.psfs, "psfs")
        checks.check_nonnegative(self.weights, "weights")

    def __repr__(self) -> str:
        return f"VaryingPSF(psfs={tuple(self.psfs.shape)}, weights={tuple(self.weights.shape)})"


def _parts(values: Values | Sequence[Values]) -> Sequence[Any]:
    return values if isinstance(values, (list, tuple)) else [values]


def _as_float(value: Any, name: str, reference: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return checks.as_float(value, name)
    return checks.like(checks.as_float(reference, name), value, name)


def _stacked(values: Values | Sequence[Values], name: str, reference: Tensor) -> Tensor:
    if not isinstance(values, (list, tuple)) or not values:
        return _as_float(values, name, reference)
    parts = [_as_float(value, name, reference) for value in values]
    try:
        return torch.stack(torch.broadcast_tensors(*parts) if name == "weights" else parts)
    except RuntimeError as error:
        shapes = ", ".join(str(tuple(part.shape)) for part in parts)
        raise ValueError(f"{name} have shapes that do not go together: {shapes}") from error
