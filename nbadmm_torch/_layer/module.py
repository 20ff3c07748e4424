"""`NBADMM`: ADMM iterations with learnable schedules, as a module."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor, nn

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Backend, Boundary, Values
from nbadmm_torch._iteration.defaults import DEFAULTS, NEWEST, PHOTOGRAPHIC
from nbadmm_torch._iteration.operator import Operator
from nbadmm_torch._iteration.problem import relative_spacing
from nbadmm_torch._iteration.regularisers import REGULARISERS
from nbadmm_torch._layer import call, migration, run, settings, shipped, storage
from nbadmm_torch._layer.base import Layer
from nbadmm_torch._layer.guide import Guide
from nbadmm_torch._layer.instrument import Instrument
from nbadmm_torch._layer.prior import check_prior
from nbadmm_torch._layer.result import Result
from nbadmm_torch._ops.blur import normalised, spatial_rank
from nbadmm_torch._ops.varying import VaryingPSF

_MOST_ITERATIONS, _MOST_UPSAMPLE = 1_000_000, 64


class Schedule(NamedTuple):
    """The values in use, in the paper's units, each of shape (iterations, *leading axes)."""

    tau: Tensor
    alpha: Tensor
    beta: Tensor


class NBADMM(Layer):
    """Restore counts by `iterations` ADMM steps on NLL(Af + background) + τ·AITV(f), f ≥ 0.

    Args:
        psf: The blur: an array, a `VaryingPSF`, or `None` for none. Leading axes broadcast against the
            counts' if `ndim` is given.
        r: The dispersion; `math.inf` is Poisson. It broadcasts against the counts.
        tau: The regularisation weight, a number or a map. `None` takes it from each image.
        alpha: The weight of the isotropic term, from 0 to 1: one number, or one per iteration.
        beta: The first penalty on the data constraint. `None` takes it from each image.
        sigma: The growth of the penalties per iteration.
        learn: Which of "tau", "alpha", "beta", "r" and "psf" are parameters; the rest are buffers.
            The τ and β schedules are factors on the values above, and start at 1.
        boundary: "open" leaves what lies outside the frame unknown; "periodic" wraps around.
        backend: "torch", "fused" (CPU kernels) or "auto". Under a compiler or a `torch.func`
            transform the kernels step aside for plain tensor operations.
        adaptive: Add two small networks that fit the schedules and a τ map to each image.
        checkpoint: Recompute activations in the backward pass, so that memory grows as √iterations,
            or, if the regulariser reweights, by a few states a round.
        spacing: The pixel size along each axis, for anisotropic voxels.
        validate: If False, a call checks neither values nor flux, and reads nothing back. Negative
            counts are then taken as 0, and NaN or infinite input may give NaN, for `GradScaler` to see.
        prior: A denoiser to end every iteration, called as `prior(image, sigma)`. `image` has the shape
            (batch, 1, *space) and a maximum of about 1, and `sigma` the shape (batch,). Its strength
            in each iteration is learned if τ is. AITV stays, at half its default τ.
        upsample: The scene and the PSF lie on a grid this many times finer. A count is the sum of a block.
        operator: Any other linear measurement, in place of `psf` and `upsample`.
        regulariser: "aitv" is the paper's. "local" divides its τ by the local noise. "smooth" suits resolved
            objects and "points" stars; these two have no α, and want 40 iterations or more.
        tol: Run until the relative residuals are within this, with `iterations` as the limit. τ and α are
            then the last of their schedules, the penalties adapt, and gradients are those of the fixed point.
        views: The axis before the spatial ones holds several measurements of one scene, each with its own
            PSF, exposure and background. The PSFs go on a first axis; with one 3-D PSF, give `ndim`.

    Ten iterations stop short of the minimum, and learning turns that to its advantage. To minimise
    the objective itself, give a `tol` such as 1e-3, and some hundreds of `iterations`.

    >>> layer = NBADMM(torch.ones(3, 3), r=10)
    >>> image = layer(torch.poisson(torch.full((4, 1, 32, 32), 20.0)))
    >>> image.shape, image.requires_grad
    (torch.Size([4, 1, 32, 32]), True)
    """

    def __init__(
        self,
        psf: Values | VaryingPSF | None,
        r: Values,
        *,
        iterations: int = 10,
        tau: Values | None = None,
        alpha: Values | Sequence[float] = 0.1,
        beta: float | None = None,
        sigma: float = 1.02,
        learn: Iterable[str] = ("tau", "alpha", "beta"),
        boundary: Boundary = "open",
        ndim: int | None = None,
        backend: Backend = "auto",
        adaptive: bool = False,
        checkpoint: bool = False,
        spacing: Sequence[float] | None = None,
        validate: bool = True,
        prior: nn.Module | None = None,
        upsample: int = 1,
        operator: Operator | None = None,
        regulariser: Literal["aitv", "local", "smooth", "points"] = "aitv",
        tol: float | None = None,
        views: bool = False,
    ) -> None:
        super().__init__()
        checks.check_boundary(boundary)
        checks.check_backend(backend)
        check_prior(prior)
        self.upsample = checks.whole_number(upsample, "upsample", most=_MOST_UPSAMPLE)
        call.check_operator(operator, psf, self.upsample, ndim, views)
        self.iterations = checks.whole_number(iterations, "iterations", most=_MOST_ITERATIONS)
        checks.check_choice(regulariser, "regulariser", tuple(REGULARISERS))
        self.regulariser, self.tol, self.views = (
            regulariser,
            None if tol is None else checks.number(tol, "tol", 0),
            bool(views),
        )
        huber = REGULARISERS[regulariser].huber
        if prior is not None and (huber or tol is not None):
            raise ValueError('a prior needs scheduled penalties: no tol, and regulariser "aitv" or "local"')
        if adaptive and tol is not None:
            raise ValueError("adaptive fits a schedule of fixed length, so it takes no tol")
        self.sigma = checks.number(sigma, "sigma", 1)
        if not isinstance(learn, Iterable):
            raise TypeError(f"learn must be names of parameters, or () for none; got {learn!r}")
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn)
        for name in self.learn:
            checks.check_choice(name, "learn", ("tau", "alpha", "beta", "r", "psf"))
        if huber and self.learn == ("alpha",):
            raise ValueError(f'learn has only "alpha", which regulariser="{regulariser}" does not have')
        if huber:  # Huber's penalty has no α.
            self.learn = tuple(name for name in self.learn if name != "alpha")
        self.boundary, self.ndim, self.backend, self.checkpoint = boundary, ndim, backend, checkpoint
        self.validate = validate
        self._defaults = DEFAULTS if prior is None and regulariser == "aitv" else PHOTOGRAPHIC

        psf, weights = (psf.psfs, psf.weights) if isinstance(psf, VaryingPSF) else (psf, None)
        kernel, dispersion = None if psf is None else settings.kept(psf, "psf"), settings.kept(r, "r")
        one = kernel if kernel is None or weights is None else kernel[0]
        rank = spatial_rank(one, ndim, views) if operator is None else len(operator.shape)
        if kernel is not None and (views or weights is not None):  # Then the PSF's rank does not tell.
            self.ndim = rank
        self.spacing = None if spacing is None else relative_spacing(spacing)
        checks.check_r(dispersion)
        if kernel is not None:
            normalised(kernel, rank)
        if "psf" in self.learn and kernel is None:
            raise ValueError('learn includes "psf", so psf must be a first guess, not None')

        alphas = settings.kept(alpha, "alpha")
        checks.check_fits("alpha", alphas.shape, (self.iterations,))
        checks.check_alpha(alphas)
        self._hold("base_tau", None if tau is None else settings.kept(tau, "tau"))
        self._hold("base_beta", None if beta is None else settings.kept(beta, "beta"))
        if self.base_tau is not None:
            call.check_tau(self.base_tau, rank)
        if self.base_beta is not None:
            checks.number(beta, "beta")
            checks.check_positive(self.base_beta, "beta")
        settings.warn_of_gradients(
            {"psf": psf, "r": r, "tau": tau, "alpha": alpha, "beta": beta, "weights": weights}, self.learn
        )

        # Stored optimiser states follow the order of these.
        self._hold("log_tau", torch.zeros(self.iterations), "tau" in self.learn)
        self._hold_setting("alpha", alphas.expand(self.iterations).clone())
        self._hold("log_beta", torch.zeros(self.iterations, 3), "beta" in self.learn)
        self._hold_setting("r", dispersion)
        self._hold_setting("psf", kernel)
        self._hold("psf_weights", None if weights is None else settings.kept(weights, "weights"))
        self.guide = Guide(self.iterations).requires_grad_("tau" in self.learn) if adaptive else None
        self._deep, self._general = None, None
        self._hold(
            "log_strength", None if prior is None else torch.zeros(self.iterations, 2), "tau" in self.learn
        )
        self.prior, self.operator = prior, operator
        # Arguments stay on the CPU only if they all are there, and it is the default device.
        tensors = kernel, dispersion, self.base_tau, alphas, self.log_tau, *self.parameters()
        self.to(next((t.device for t in tensors if t is not None and not t.is_cpu), "cpu"))

    def forward(
        self,
        counts: Values,
        *,
        psf: Values | VaryingPSF | Instrument | None = None,
        r: Values | None = None,
        tau: Values | None = None,
        mask: Values | None = None,
        background: Values | None = None,
        init: Values | Result | None = None,
        exposure: Values | None = None,
        read_noise: Values | None = None,
        full_output: bool = False,
    ) -> Tensor | Result:
        """The restored scene f, never negative, where the mean count is exposure·(Af) + background.

        `tau` and `init` broadcast against the scene, and the other arrays against the counts.

        Args:
            counts: Images of shape (..., *space), or (..., views, *space).
            psf: It replaces the layer's own for this call.
            r: Likewise.
            tau: Likewise.
            mask: True where a pixel was observed.
            background: The mean count without the scene.
            init: A scene in place of the smoothed start, or a `Result`, whose run then continues.
            exposure: A factor on the blurred scene. Zero means unobserved.
            read_noise: The standard deviation of the camera's Gaussian noise, in counts. With it,
                counts may be negative.
            full_output: Return a `Result` in place of the scene.
        """
        with self._validation():
            instrument = call.instrument_of(self, psf)
            fields = {"mask": mask, "background": background, "exposure": exposure, "read_noise": read_noise}
            measurement = call.measured(self, counts, instrument, r, **fields)
            with call.full_precision(measurement.counts.device):
                finished = run.run_layer(self, measurement, instrument, tau, init)
                scene = finished.image()
                # In a network that was cast to half precision, the next module expects the same.
                if isinstance(counts, Tensor) and counts.dtype == self.log_tau.dtype:
                    scene = scene.to(counts.dtype)
                return finished.result(scene) if full_output else scene

    def iterates(self, counts: Values, **arguments: Any) -> Tensor:
        """The scene after each iteration of a call, on a new first axis.

        The last is that call's result, so with the general model it alone is denoised.
        """
        instrument = call.instrument_of(self, arguments.pop("psf", None))
        return self(counts, psf=dataclasses.replace(instrument, every_iteration=True), **arguments)

    def schedule(self, counts: Values) -> Schedule:
        """The τ, α and data penalty β of each iteration, for these counts. A τ map is averaged.

        With "smooth", "points" and the general model, β follows the estimate, and this gives its factors.
        """
        with self._validation():
            instrument = call.instrument_of(self, None)
            measurement = call.measured(self, counts, instrument)
            plan = run.planned(self, measurement, instrument, None)
        tau = plan.tau.flatten(1).mean(1) * (1 if measurement.unit is None else measurement.unit)
        values = plan.factor * tau, plan.alpha, plan.log_penalties[..., 0].exp()
        return Schedule(*(value.reshape(self.iterations, *measurement.leading) for value in values))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the layer and its configuration to one safetensors file, atomically."""
        storage.save(self, Path(path))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, prior: nn.Module | None = None, operator: Operator | None = None
    ) -> Self:
        """Rebuild a layer from `save` or from a training checkpoint. No code in the file is run.

        So a layer that had a `prior` or an `operator` needs one of its kind, which gets the stored weights.
        """
        check_prior(prior)
        call.check_operator(operator, None, 1, None)
        return storage.load(cls, Path(path), prior, operator)

    @classmethod
    def pretrained(
        cls,
        psf: Values | VaryingPSF | None,
        r: Values,
        model: Literal["guided", "deep", "general"] = "guided",
        **options: Any,
    ) -> Self:
        """A layer shipped in the package. In each, a τ above the default smooths more.

        Args:
            psf: The blur, or `None` for none.
            r: The dispersion; `math.inf` is Poisson.
            model: "general" is for scientific planes and volumes: 60 iterations, whose regulariser a small
                network reweights, and then a fixed denoiser. "guided" is the quickest: ten iterations of AITV
                under a learned τ map. "deep" has six, with two U-Nets as denoisers, and is best without blur.
            **options: The constructor's, except those that the training fixed: `alpha`, `sigma`, `adaptive`,
                `regulariser` and, but for the general model, `iterations`.
        """
        shipped.check_options(model, options)
        return shipped.with_options(cls.load(shipped.file_of(model)), model, partial(cls, psf, r), options)

    def get_extra_state(self) -> Tensor:
        """The version of the defaults, as a tensor for the state dict. A buffer could be cast or averaged."""
        return self.log_tau.new_full((), self._defaults)

    def set_extra_state(self, state: Tensor) -> None:
        if state.is_meta:
            return
        version = round(checks.number(state, "the version of the layer's defaults", 0.5))
        if version > NEWEST:
            raise ValueError(
                f"the schedules are for version {version} of the defaults, newer than the {NEWEST} that "
                "this release has; upgrade nbadmm_torch"
            )
        self._defaults = version

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        migration.upgrade_state(state_dict, prefix)
        settings.adapt(state_dict, prefix, self.learn)
        migration.match_denoiser(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        migration.upgrade_layer(self)

    def extra_repr(self) -> str:
        psf = None if self.given_psf is None else "×".join(map(str, self.given_psf.shape))
        r = f"{self.r.item():g}" if self.r.numel() == 1 and not self.r.is_meta else "tensor"
        return (
            f"psf={psf}, r={r}, iterations={self.iterations}, sigma={self.sigma:g}, learn={self.learn}, "
            f"boundary={self.boundary!r}, backend={self.backend!r}"
        ) + "".join(
            f", {name}={getattr(self, name)!r}"
            for name, usual in migration.ADDED.items()
            if getattr(self, name) != usual
        )
