"""From the arguments of a call to what the iteration takes, and from its result back."""

import contextlib
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Values
from nbadmm_torch._iteration.operator import Operator, sensing_of
from nbadmm_torch._iteration.problem import Geometry, Measurement, measurement, per_image
from nbadmm_torch._iteration.scale import Scale
from nbadmm_torch._iteration.unroll import Plan, unroll
from nbadmm_torch._layer.plan import plan_of

if TYPE_CHECKING:
    from nbadmm_torch._layer.module import NBADMM


def measured(
    layer: "NBADMM",
    counts: Values,
    psf: Values | None = None,
    r: Values | None = None,
    ndim: int | None = None,
    operator: Operator | None = None,
    **fields: Any,
) -> Measurement:
    """The layer's own PSF, r, rank and operator stand in for those that are `None`."""
    counts, sensing = checks.as_float(counts, "counts"), None
    if not layer.validate:  # The updates would take a negative count as unobserved. −∞ becomes NaN.
        counts = torch.where(counts < 0, counts * 0, counts)
    operator = layer.operator if operator is None else operator
    if operator is None:
        psf = layer._psf() if psf is None else psf
    else:
        check_operator(operator, psf, layer.upsample, ndim)
        with full_precision(counts.device):
            sensing = sensing_of(operator, counts, layer.validate)
    r, ndim = layer.r if r is None else r, ndim or layer.ndim
    return measurement(counts, psf, r, ndim=ndim, upsample=layer.upsample, operator=sensing, **fields)


def planned(layer: "NBADMM", seen: Measurement, tau: Values | None) -> Plan:
    tau = layer.base_tau if tau is None else tau
    if tau is not None:
        check_tau(tau := seen.scene_field(tau, "tau"), seen.ndim)
        tau = in_callers_units(tau, seen)  # It is per unit of the scene, so it converts the other way.
    return plan_of(layer, seen, Scale.of(seen), tau)


def scheduled(layer: "NBADMM", seen: Measurement) -> list[Tensor]:
    """τ, α and β, each of shape (iterations, *leading axes)."""
    plan = planned(layer, seen, None)
    tau = plan.tau.flatten(1).mean(1) * (1 if seen.unit is None else seen.unit)
    values = plan.factor * tau, plan.alpha, plan.log_penalties[..., 0].exp()
    return [value.reshape(layer.iterations, *seen.leading) for value in values]


def restored(
    layer: "NBADMM", seen: Measurement, plan: Plan, init: Values | None, geometry: Geometry, every: bool
) -> Tensor:
    """The last scene, or those of `every` iteration: a copy, which the caller may change in place."""
    scenes: list[Tensor] | None = [] if every else None
    start = _start(seen, init)
    problem, state = unroll(seen, plan, geometry, start, layer.backend, layer.checkpoint, scenes)
    if scenes is not None:
        return torch.stack([in_callers_units(scene, seen).reshape(seen.scene_shape) for scene in scenes])
    scene = in_callers_units(problem.grid.crop(state.scene()), seen)
    return scene.clone(memory_format=torch.contiguous_format).view(seen.scene_shape)


def in_callers_units(scene: Tensor, seen: Measurement) -> Tensor:
    return scene if seen.unit is None else scene / per_image(seen.unit, scene)


def _start(seen: Measurement, init: Values | None) -> Tensor | None:
    if init is None:
        return None
    start = seen.scene_field(init, "init").expand(seen.batch, *seen.frame)
    checks.check_finite(start, "init")
    return start if seen.unit is None else start * per_image(seen.unit, start)


def check_tau(tau: Tensor, ndim: int) -> None:
    """A map may switch the regulariser off in places, as the output of a ReLU does."""
    (checks.check_nonnegative if tau.shape[-ndim:].numel() > 1 else checks.check_positive)(tau, "tau")


def check_operator(operator: object, psf: object, upsample: int, ndim: int | None) -> None:
    if operator is None:
        return
    if not isinstance(operator, Operator):
        raise TypeError(f"operator must be an Operator(forward, shape), got {type(operator).__name__}")
    if psf is not None or upsample != 1:
        name = "upsample" if psf is None else "psf"
        raise ValueError(f"operator is the whole measurement, so it takes no {name}: put that in its forward")
    if ndim not in (None, len(operator.shape)):
        raise ValueError(f"ndim is {ndim}, but operator takes scenes of shape {operator.shape}")


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    return contextlib.nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)
