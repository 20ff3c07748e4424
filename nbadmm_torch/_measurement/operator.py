"""`Operator`: a linear measurement in the caller's own code, its adjoint, and the checks on both."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from nbadmm_torch import _checks as checks
from nbadmm_torch._measurement.sensing import Map, ScaledOperator, dot, probe
from nbadmm_torch._ops.eager import is_eager

_TOLERANCE = 5e-3  # Relative. Round-off stays below it even where matrix products drop to TF32.
_NEGATIVE_SHARE = 0.05  # The lobes of an interpolating filter may reach this far below zero.


class Operator(nn.Module):
    """A linear map with non-negative entries, for `NBADMM(None, r, operator=...)`.

    Args:
        forward: Maps scenes of shape (..., *shape) to expected counts of shape (..., *measurement shape).
            It gets tensors of the counts' precision and device. If it is a module, its parameters
            become the layer's. Gradients reach any other tensor that it uses too.
        shape: The shape of one scene: one, two or three sizes.
        adjoint: The exact transpose of `forward`. By default autograd supplies it.

    Its scale is free. Each call of the layer measures that, and checks linearity and the adjoint.
    For a convolution, give the layer a PSF instead: its image update is then exact, and much faster.

    >>> rows_and_columns = Operator(lambda f: torch.cat([f.sum(-1), f.sum(-2)], -1), (2, 3))
    >>> rows_and_columns(torch.ones(2, 3))
    tensor([3., 3., 2., 2., 2.])
    """

    _images = 1  # The batch size that `forward` requires. It is above 1 if each image has its own map.

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        shape: Sequence[int],
        adjoint: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        if not callable(forward):
            raise TypeError(f"forward must be a function or a module, got {type(forward).__name__}")
        if adjoint is not None and not callable(adjoint):
            raise TypeError(f"adjoint must be a function, a module or None, got {type(adjoint).__name__}")
        if not isinstance(shape, Sequence):
            raise TypeError(f"shape must be a sequence of sizes, got {shape!r}")
        if not 1 <= len(shape) <= 3:
            raise ValueError(f"shape must have one, two or three sizes, got {tuple(shape)}")
        self.shape = tuple(checks.whole_number(size, "shape") for size in shape)
        self._forward = forward
        self._adjoint = adjoint

    def forward(self, scene: Tensor) -> Tensor:
        return self._forward(scene)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


def check_operator(operator: object, psf: object, upsample: int, ndim: int | None, views: bool) -> None:
    """Refuse an operator that is none, or that comes with settings which it would have to ignore."""
    if not isinstance(operator, Operator):
        raise TypeError(f"operator must be an Operator(forward, shape), got {type(operator).__name__}")
    for name, is_given in (("psf", psf is not None), ("views", views), ("upsample", upsample != 1)):
        if is_given:
            raise ValueError(
                f"operator is the whole measurement, so it takes no {name}: put that in its forward"
            )
    if ndim not in (None, len(operator.shape)):
        raise ValueError(f"ndim is {ndim}, but operator takes scenes of shape {operator.shape}")


def measure_operator(operator: Operator, counts: Tensor, validate: bool) -> ScaledOperator:
    """Return the operator as it is now, in the precision and on the device of `counts`."""
    flat = counts.new_ones((operator._images, *operator.shape))
    response = _response(operator, flat)
    measured = tuple(response.shape[1:])
    if tuple(counts.shape[-len(measured) :]) != measured or counts.numel() == 0:
        raise ValueError(
            f"counts of shape {tuple(counts.shape)} must end in the shape {measured} that operator measures"
        )
    forward = partial(_call_checked, operator, "forward", measured)
    validate = validate and not torch.compiler.is_compiling()
    if validate:
        _check_forward(forward, flat, response)
    batch = counts.numel() // response[0].numel()
    if operator._adjoint is None:
        adjoint = _transposed(forward, flat, response.requires_grad, batch)
    else:
        adjoint = partial(_call_checked, operator._adjoint, "adjoint", operator.shape)
    if validate:  # Autograd's too, since a hand-written backward pass may be approximate.
        _check_adjoint(forward, adjoint, flat.new_ones((batch, *operator.shape)))
    return ScaledOperator.from_maps(forward, adjoint, flat, response)


def _response(operator: Operator, flat: Tensor) -> Tensor:
    try:
        response = operator(flat)
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"operator's forward fails on {flat.dtype} scenes of shape {tuple(flat.shape)}: {error}"
        ) from error
    if not isinstance(response, Tensor) or not response.is_floating_point():
        kind = response.dtype if isinstance(response, Tensor) else type(response).__name__
        raise TypeError(f"operator's forward must return a real floating-point tensor, got {kind}")
    if response.ndim < 2 or response.shape[0] != flat.shape[0] or response.numel() == 0:
        raise ValueError(
            "operator's forward must keep the leading axes and add those of the measurement, but it "
            f"maps the shape {tuple(flat.shape)} to {tuple(response.shape)}"
        )
    return response.to(flat.dtype)


def _call_checked(function: Map, name: str, shape: tuple[int, ...], batch: Tensor) -> Tensor:
    """Return the result of the caller's function, which must have `shape` after its leading axis."""
    result = function(batch)
    expected = (batch.shape[0], *shape)
    if not isinstance(result, Tensor):
        raise TypeError(f"operator's {name} must return a tensor, got {type(result).__name__}")
    if tuple(result.shape) != expected:
        raise ValueError(
            f"operator's {name} must map the shape {tuple(batch.shape)} to {expected}, "
            f"got {tuple(result.shape)}"
        )
    return result.to(batch.dtype)


@torch.no_grad()
def _check_forward(forward: Map, flat: Tensor, response: Tensor) -> None:
    checks.check_finite(response, "the result of operator")
    size = response.abs().flatten(1).amax(1)
    rough = probe(flat)
    checks.check_positive(size, "the largest response of operator to a flat scene")
    ripple = forward(rough)
    misfit = forward(30 * flat - 100 * rough) - (30 * response - 100 * ripple)
    error = misfit.abs().flatten(1).amax(1) / (30 * size + 100 * ripple.abs().flatten(1).amax(1))
    checks.check_range(error, "operator", f"linear, to a relative error of {_TOLERANCE}", 0, _TOLERANCE)
    depth = torch.minimum(response, response + ripple).flatten(1).amin(1) / size
    expected = "non-negative: relative to its peak, a positive scene may give no value much below 0"
    checks.check_range(depth, "operator", expected, -_NEGATIVE_SHARE, 1)


@torch.no_grad()
def _check_adjoint(forward: Map, adjoint: Map, flat: Tensor) -> None:
    """⟨Ax, y⟩ = ⟨x, Aᵀy⟩. Signed probes show a fault in the detail, and positive ones in the scale."""
    for level in (0, 1):
        x = level + probe(flat)
        projected = forward(x)
        y = level + probe(projected, seed=1)
        size = projected.abs().max()
        terms = (projected * y / size).flatten(1)
        error = (terms.sum(1) - dot(x, adjoint(y)) / size).abs() / (terms.norm(dim=1) + terms.sum(1).abs())
        expected = f"the transpose of its forward, to a relative error of {_TOLERANCE}"
        checks.check_range(error, "operator's adjoint", expected, 0, _TOLERANCE)


def _transposed(forward: Map, flat: Tensor, learns: bool, batch: int) -> Map:
    """Return the adjoint by autograd. A linear map has one derivative, so one recorded pass serves all."""
    shape = (batch, *flat.shape[1:])
    if not is_eager():
        pull = torch.func.vjp(forward, flat.new_ones(shape))[1]
        return lambda values: pull(values)[0]
    with torch.inference_mode(False), torch.enable_grad():
        scene = torch.ones(shape, dtype=flat.dtype, device=flat.device, requires_grad=True)
        projected = forward(scene)
    if not projected.requires_grad:
        raise ValueError("autograd cannot see through operator's forward, so give its adjoint")

    def adjoint(values: Tensor) -> Tensor:
        recorded = torch.is_grad_enabled()
        return torch.autograd.grad(projected, scene, values, retain_graph=True, create_graph=recorded)[0]

    return adjoint if learns else partial(_Transpose.apply, forward, adjoint)


class _Transpose(torch.autograd.Function):
    """The adjoint of a fixed map, whose backward pass is that map. So it needs no second derivative."""

    @staticmethod
    def forward(ctx: Any, forward: Map, adjoint: Map, values: Tensor) -> Tensor:
        ctx.map = forward
        return adjoint(values).clone()  # That of a reshape would be a view of its input.

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        return None, None, ctx.map(gradient)
