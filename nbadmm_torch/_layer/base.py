"""What a layer holds. Planning, running and storing read a layer through this class."""

import contextlib

import torch
from torch import Tensor, nn

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Backend, Boundary
from nbadmm_torch._iteration.operator import Operator
from nbadmm_torch._layer import settings
from nbadmm_torch._layer.deep import Deep
from nbadmm_torch._layer.general.network import General
from nbadmm_torch._layer.guide import Guide
from nbadmm_torch._ops.blur import normalised, spatial_rank
from nbadmm_torch._ops.varying import VaryingPSF


class Layer(nn.Module):
    iterations: int
    sigma: float
    regulariser: str
    tol: float | None
    learn: tuple[str, ...]
    boundary: Boundary
    ndim: int | None
    spacing: tuple[float, ...] | None
    upsample: int
    views: bool
    backend: Backend
    checkpoint: bool
    validate: bool
    _defaults: int  # The version of the defaults to which the schedules are relative.

    log_tau: Tensor
    log_beta: Tensor
    log_strength: Tensor | None
    base_tau: Tensor | None
    base_beta: Tensor | None
    # These are in the form that `settings` describes. Read them through `_setting`.
    raw_alpha: Tensor
    given_r: Tensor
    given_psf: Tensor | None
    psf_weights: Tensor | None  # Of a varying PSF, whose PSFs are then on the first axis of `given_psf`.

    guide: Guide | None
    prior: nn.Module | None
    operator: Operator | None
    _deep: Deep | None  # Only `pretrained` and `load` set these two.
    _general: General | None

    @property
    def r(self) -> Tensor:
        """The dispersion, as given or as learned."""
        return self._setting("r")

    @property
    def psf(self) -> Tensor | VaryingPSF | None:
        """The PSF, as given or as learned, normalised to sum 1."""
        with self._validation():
            psf = self._psf()
            if isinstance(psf, VaryingPSF):
                return VaryingPSF(normalised(psf.psfs, spatial_rank(psf.psfs[0], self.ndim)), psf.weights)
            return None if psf is None else normalised(psf, spatial_rank(psf, self.ndim))

    def _psf(self) -> Tensor | VaryingPSF | None:
        psf = None if self.given_psf is None else self._setting("psf")
        return psf if psf is None or self.psf_weights is None else VaryingPSF(psf, self.psf_weights)

    def _hold(self, name: str, value: Tensor | None, learned: bool = False) -> None:
        if value is None or isinstance(value, nn.Parameter):  # torch.export fails on a buffer that is None.
            setattr(self, name, value)
        elif learned:
            self.register_parameter(name, nn.Parameter(value))
        else:
            self.register_buffer(name, value)

    def _hold_setting(self, name: str, value: Tensor | None) -> None:
        learned = name in self.learn
        self._hold(settings.GIVEN[name], None if value is None else settings.held(name, value, learned))
        if value is not None and learned:
            self._hold(f"{name}_shift", torch.zeros_like(value), learned=True)

    def _setting(self, name: str) -> Tensor:
        shift = getattr(self, f"{name}_shift") if name in self.learn else None
        return settings.in_use(name, getattr(self, settings.GIVEN[name]), shift)

    def _validation(self) -> contextlib.AbstractContextManager[None]:
        """The block in which checks do as `validate` says. A compiler skips them anyway."""
        unchanged = self.validate or torch.compiler.is_compiling()
        return contextlib.nullcontext() if unchanged else checks.trusting_values()
