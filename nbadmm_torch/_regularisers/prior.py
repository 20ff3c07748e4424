"""The caller's module as a denoiser after every iteration, called as deepinv calls one."""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from nbadmm_torch import _checks as checks
from nbadmm_torch._defaults import power_laws
from nbadmm_torch._measurement.measurement import per_image
from nbadmm_torch._regularisers.base import WIDEST_LOG_FACTOR, Estimate, Regulariser
from nbadmm_torch._regularisers.wrapper import Wrapper


class Prior(Wrapper):
    """Another regulariser, with `denoiser(image, sigma)` after each of its iterations.

    A row of `log_strength` has the log of a factor on sigma, and the log odds of the step towards the
    denoiser's result: the whole way at first, and at most twice that. So it tunes even a module that ignores
    sigma. It is a parameter if `learn` has "tau".
    """

    log_strength: Tensor

    def __init__(
        self, inner: Regulariser, denoiser: nn.Module, iterations: int, learn: Collection[str]
    ) -> None:
        if not isinstance(denoiser, nn.Module):
            raise TypeError(
                f"prior must be a torch.nn.Module, called as prior(image, sigma); got {denoiser!r}"
            )
        if inner.penalty_type.follows_curvature or inner.denoises:
            raise ValueError('a prior needs scheduled penalties: no tol, and regulariser "aitv" or "local"')
        super().__init__(inner)
        self.denoises = True
        self.predicted_run = None
        self.denoiser = denoiser
        if "tau" in learn:
            self.log_strength = nn.Parameter(torch.zeros(iterations, 2))
        else:
            self.register_buffer("log_strength", torch.zeros(iterations, 2))

    def default_laws(self, table: Tensor | None = None) -> Tensor:
        """Halve τ, and hold p = f more firmly: under a weak hold, the denoiser has little say."""
        table = self.inner.default_laws(power_laws.photograph_laws() if table is None else table).clone()
        table[:, power_laws.TAU, power_laws.CONSTANT_TERM] -= math.log(2)
        table[:, power_laws.NONNEGATIVITY, power_laws.CONSTANT_TERM] += 2
        return table

    def stored_settings(self) -> dict[str, Any]:
        return self.inner.stored_settings() | {"prior": True}

    def denoise(self, estimate: Estimate) -> Tensor:
        """As for a proximal map, sigma falls with the square root of the penalty on p = f."""
        variables = estimate.state.variables
        log_betas = estimate.state.log_betas
        assert log_betas is not None
        row = self.log_strength[min(estimate.iteration, len(self.log_strength)) - 1].to(log_betas)
        log_factor, log_odds = row.clamp(-WIDEST_LOG_FACTOR, WIDEST_LOG_FACTOR).unbind()
        sigma = 0.5 * (log_factor - log_betas[:, 2] / 2).exp()

        grid = estimate.problem.model.grid
        whole = variables.image + variables.nonnegativity_dual
        change = estimate.recompute(self._change, grid.crop(whole), sigma, estimate.plan.validate)
        return whole + grid.pad(2 * log_odds.sigmoid() * change, 0)

    def _change(self, image: Tensor, sigma: Tensor, validate: bool) -> Tensor:
        """Return what the denoiser adds. It sees the image at a maximum of 1, in its weights' precision."""
        peak = torch.maximum(image.flatten(1).amax(1), sigma)  # A blank image has no peak of its own.
        unit = per_image(peak, image)
        dtypes = [
            parameter.dtype for parameter in self.denoiser.parameters() if parameter.is_floating_point()
        ]
        dtype = dtypes[0] if dtypes else image.dtype
        given = (image / unit)[:, None].to(dtype)
        result = self.denoiser(given, (sigma / peak).to(dtype))
        if not isinstance(result, Tensor):
            raise TypeError(f"prior must return a tensor, got {type(result).__name__}")
        if result.shape != given.shape:
            raise ValueError(
                f"prior must keep the image's shape {tuple(given.shape)}, got {tuple(result.shape)}"
            )
        result = result[:, 0].to(image.dtype)
        if validate:
            checks.check_finite(result, "the result of prior")
        return unit * result - image
