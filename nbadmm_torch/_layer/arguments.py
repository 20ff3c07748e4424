"""Checking the arguments of the layer's constructor, and turning them into what the layer holds."""

import copy
import math
import warnings
from collections.abc import Collection, Iterable
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Values
from nbadmm_torch._ops.blur import normalised, spatial_rank
from nbadmm_torch._ops.varying import VaryingPSF
from nbadmm_torch._regularisers.base import Regulariser, Uniform
from nbadmm_torch._regularisers.classical import Local, Points, Smooth
from nbadmm_torch._regularisers.guided import Guide, Guided
from nbadmm_torch._regularisers.prior import Prior

PSF: TypeAlias = Values | VaryingPSF | nn.Module  # A module, such as an `OpticalPSF`, returns it when called.

NAMED_REGULARISERS: dict[str, type[Regulariser]] = {
    "aitv": Uniform,
    "local": Local,
    "smooth": Smooth,
    "points": Points,
}
# The buffer that holds each setting which can be learned. The parameter is named "<setting>_shift".
SETTING_BUFFERS = {"alpha": "raw_alpha", "r": "given_r", "psf": "given_psf"}
_LEARNABLE = "tau", "alpha", "beta", "r", "psf", "network"
_FAINTEST = 1e-6  # Of a learned PSF, relative to its peak. A zero could never grow.


def base_regulariser(regulariser: object) -> Regulariser:
    """Return the regulariser that was given, or the one that it names."""
    if isinstance(regulariser, Regulariser):
        if regulariser.period is not None:
            checks.whole_number(regulariser.period, "the regulariser's period")
        return regulariser
    if not isinstance(regulariser, str):
        raise TypeError(f"regulariser must be a name or an instance of a Regulariser, got {regulariser!r}")
    checks.check_choice(regulariser, "regulariser", tuple(NAMED_REGULARISERS))
    return NAMED_REGULARISERS[regulariser]()


def names_to_learn(learn: Iterable[str], regulariser: Regulariser, adaptive: bool) -> tuple[str, ...]:
    """Return the checked names. Huber's penalty has no α, and a new guide is trained along with τ."""
    if not isinstance(learn, Iterable):
        raise TypeError(f"learn must be names of parameters, or () for none; got {learn!r}")
    names = (learn,) if isinstance(learn, str) else tuple(learn)
    for name in names:
        checks.check_choice(name, "learn", _LEARNABLE)
    if regulariser.penalty_type.follows_curvature:
        if names == ("alpha",):
            raise ValueError(
                f'learn has only "alpha", which regulariser="{regulariser.stored_name}" does not have'
            )
        names = tuple(name for name in names if name != "alpha")
    if adaptive and "tau" in names and "network" not in names:
        names = (*names, "network")
    return names


def wrap_regulariser(
    regulariser: Regulariser,
    adaptive: bool,
    prior: nn.Module | None,
    iterations: int,
    tol: float | None,
    learn: Collection[str],
) -> Regulariser:
    """Return the regulariser with a guide and a prior around it, if they were asked for."""
    if adaptive:
        if tol is not None:
            raise ValueError("adaptive fits a schedule of fixed length, so it takes no tol")
        regulariser = Guided(regulariser, Guide(iterations), iterations)
    if prior is not None:
        regulariser = Prior(regulariser, prior, iterations, learn)
    if regulariser.denoises and tol is not None:
        raise ValueError(
            "a prior, or a regulariser that denoises, needs scheduled penalties, so it takes no tol"
        )
    regulariser.set_learning(learn)
    return regulariser


def copy_argument(value: object, name: str) -> Tensor:
    """Return a private copy of a constructor's argument, unless the caller wants its gradient."""
    if not isinstance(value, Tensor):
        return checks.as_tensor(value, name).to(torch.get_default_dtype(), copy=True)
    tensor = checks.as_float(value, name)
    return tensor if tensor.requires_grad else tensor.clone()


def alpha_schedule(alpha: object, iterations: int) -> Tensor:
    """Return the given α of each iteration, or zeros to add to the default."""
    alphas = copy_argument(0.0 if alpha is None else alpha, "alpha")
    checks.check_fits("alpha", alphas.shape, (iterations,))
    checks.check_alpha(alphas)
    return alphas.expand(iterations).clone()


def dispersion(r: Values) -> Tensor:
    tensor = copy_argument(r, "r")
    checks.check_r(tensor)
    return tensor


def first_penalty(beta: float) -> Tensor:
    checks.number(beta, "beta")
    tensor = copy_argument(beta, "beta")
    checks.check_positive(tensor, "beta")
    return tensor


def checked_psfs(
    psf: Values | VaryingPSF, ndim: int | None, views: bool
) -> tuple[Tensor, Tensor | None, int]:
    """Return copies of the PSF and of a varying PSF's weights, and the number of spatial axes."""
    if isinstance(psf, VaryingPSF):
        psfs = copy_argument(psf.psfs, "psf")
        weights = copy_argument(psf.weights, "weights")
        rank = spatial_rank(psfs[0], ndim, views)
    else:
        psfs = copy_argument(psf, "psf")
        weights = None
        rank = spatial_rank(psfs, ndim, views)
    normalised(psfs, rank)  # It checks the values.
    return psfs, weights, rank


def optics_to_hold(optics: nn.Module, learned: bool) -> nn.Module:
    """Return the caller's own module if the layer is to learn it, and otherwise a frozen copy."""
    return optics if learned else copy.deepcopy(optics).requires_grad_(False)


def encode_setting(name: str, value: Tensor, learned: bool) -> Tensor:
    """Return the buffer for a given α, r or PSF. Poisson's r is held as 0, which an EMA can average."""
    if not learned:
        if name == "r" and not value.requires_grad:
            return value.masked_fill(value == math.inf, 0)
        return value
    value = value.detach()
    if name == "r":
        checks.check_finite(value, "r, to be learned,")
    if name == "psf":
        return (value / value.max()).clamp(min=_FAINTEST)
    return value.clone()


def warn_of_gradients(arguments: dict[str, Any], learn: Collection[str]) -> None:
    """A tensor that the layer keeps cannot be trained from outside for long, so name the ways that work."""
    for name, value in arguments.items():
        is_learned = name in SETTING_BUFFERS and name in learn
        if not isinstance(value, Tensor) or not value.requires_grad or is_learned:
            continue
        message = (
            f"{name} requires a gradient, but the layer keeps it as it is: an optimiser can push it out "
            "of its range, and a graph behind it serves only one backward pass. Pass "
            f'{name}.detach(), and to train it put "{name}" in learn'
        )
        if name in ("psf", "r", "tau"):
            message += f", or compute it for each call, as in layer(counts, {name}=...)"
        warnings.warn(message, stacklevel=3)
