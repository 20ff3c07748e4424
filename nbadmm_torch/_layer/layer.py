"""`NBADMM`: ADMM iterations with learnable schedules, as a module."""

import contextlib
import math
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from nbadmm_torch import _checks as checks
from nbadmm_torch._admm.forward_models import build_forward_model, choose_grid
from nbadmm_torch._admm.iteration import Schedule
from nbadmm_torch._checks import Backend, Boundary, Values
from nbadmm_torch._defaults.predictor import shipped_weights
from nbadmm_torch._layer import arguments, migration, run, shipped, storage
from nbadmm_torch._layer.arguments import PSF, SETTING_BUFFERS
from nbadmm_torch._layer.result import Result
from nbadmm_torch._measurement.binning import choose_binning
from nbadmm_torch._measurement.measurement import Geometry, Measurement, build_measurement, relative_spacing
from nbadmm_torch._measurement.operator import Operator, check_operator
from nbadmm_torch._ops.blur import normalised, spatial_rank
from nbadmm_torch._ops.eager import is_eager
from nbadmm_torch._ops.varying import VaryingPSF
from nbadmm_torch._regularisers.base import Plan, Regulariser
from nbadmm_torch._regularisers.prior import Prior

_MOST_ITERATIONS = 1_000_000
_MOST_UPSAMPLE = 64


class NBADMM(nn.Module):
    """Restore counts by `iterations` ADMM steps on NLL(Af + background) + τ·AITV(f), f ≥ 0.

    Args:
        psf: The blur: an array, a `VaryingPSF`, an `OpticalPSF`, or `None` for none. Leading axes broadcast
            against the counts' if `ndim` is given, so a PSF for each colour needs `ndim=2`.
        r: The dispersion; `math.inf` is Poisson. It broadcasts against the counts.
        tau: The regularisation weight, a number or a map. `None` predicts it from each image.
        alpha: The weight of the isotropic term, from 0 to 1: one number, or one per iteration. `None`
            predicts it from each image.
        beta: The first ADMM penalty on the data constraint. `None` predicts it from each image.
        sigma: The growth of the penalties per iteration.
        learn: Which of "tau", "alpha", "beta", "r" and "psf" are parameters, and not buffers. The τ and β
            schedules are factors on the values above, and start at 1. "network" releases the weights of a
            pretrained model, which need a far lower learning rate than the schedules.
        boundary: "open" leaves what lies outside the frame unknown; "periodic" wraps around.
        backend: "torch", "fused" (CPU kernels), "compiled" (`torch.compile`, on any device) or "auto".
            Under an export or a `torch.func` transform, plain tensor operations run.
        adaptive: Add two small networks that fit the schedules and a τ map to each image.
        checkpoint: Recompute activations in the backward pass, so that memory grows as √iterations,
            or, if the regulariser reweights, by a few states a round.
        spacing: The pixel size along each axis, for anisotropic voxels.
        validate: If False, a call checks no values, and reads nothing back. Negative
            counts are then taken as 0, and NaN or infinite input may give NaN, for `GradScaler` to see.
        prior: A denoiser to end every iteration, called as `prior(image, sigma)`. `image` has the shape
            (batch, 1, *space) and a maximum of about 1, and `sigma` the shape (batch,). Its strength
            in each iteration is learned if τ is. AITV stays, at half its default τ.
        upsample: The scene and the PSF lie on a grid this many times finer. A count is the sum of a block.
        operator: Any other linear measurement, in place of `psf` and `upsample`.
        regulariser: "aitv" is the paper's. "local" divides its τ by the local noise. "smooth" suits resolved
            objects and "points" stars; these two have no α, and want 40 iterations or more.
            An instance of a subclass of `Regulariser` is one of your own.
        tol: Run until the relative residuals are within this, with `iterations` as the limit. τ and α are
            then the last of their schedules, the penalties adapt, and gradients are those of the fixed point.
        views: The axis before the spatial ones holds several measurements of one scene, each with its own
            PSF, exposure and background. The PSFs go on a first axis; with one 3-D PSF, give `ndim`.
        keep_flux: End with a step that returns the light which smoothing moved, so that the result has the
            flux of the counts. By default it runs, unless `tau` comes with `tol` or with `beta`, which
            asks for the minimiser of an objective.

    Ten iterations stop short of the minimum, and learning turns that to its advantage. To minimise
    the objective itself, give `tau`, a `tol` such as 1e-3, and some hundreds of `iterations`.

    >>> layer = NBADMM(torch.ones(3, 3), r=10)
    >>> image = layer(torch.poisson(torch.full((4, 1, 32, 32), 20.0)))
    >>> image.shape, image.requires_grad
    (torch.Size([4, 1, 32, 32]), True)
    """

    log_tau: Tensor  # The learned factors on τ, one for each iteration.
    log_beta: Tensor  # The same for the three ADMM penalties.
    base_tau: Tensor | None
    base_beta: Tensor | None
    # The layer's own defaults: a table of power laws, and the predictor's weights if it has them.
    laws: Tensor
    predictor: Tensor | None
    # Read these three through `setting`, which adds what was learned.
    raw_alpha: Tensor
    given_r: Tensor
    given_psf: Tensor | None
    psf_weights: Tensor | None  # Of a varying PSF, whose PSFs are then on the first axis of `given_psf`.
    optics: nn.Module | None  # A module that gives the PSF, in place of `given_psf`.

    _warned_of_scale = False

    def __init__(
        self,
        psf: PSF | None,
        r: Values,
        *,
        iterations: int = 10,
        tau: Values | None = None,
        alpha: Values | Sequence[float] | None = None,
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
        regulariser: Literal["aitv", "local", "smooth", "points"] | Regulariser = "aitv",
        tol: float | None = None,
        views: bool = False,
        keep_flux: bool | None = None,
    ) -> None:
        super().__init__()
        checks.check_boundary(boundary)
        checks.check_backend(backend)
        checks.check_choice(keep_flux, "keep_flux", (None, True, False))
        self.iterations = checks.whole_number(iterations, "iterations", most=_MOST_ITERATIONS)
        self.sigma = checks.number(sigma, "sigma", 1)
        self.tol = None if tol is None else checks.number(tol, "tol", 0)
        self.boundary = boundary
        self.ndim = ndim
        self.spacing = None if spacing is None else relative_spacing(spacing)
        self.upsample = checks.whole_number(upsample, "upsample", most=_MOST_UPSAMPLE)
        self.views = bool(views)
        self.backend = backend
        self.checkpoint = checkpoint
        self.validate = validate
        self.keep_flux = keep_flux
        self.default_alpha = alpha is None  # Whether the learned α is added to the default's.
        if operator is not None:
            check_operator(operator, psf, self.upsample, ndim, self.views)

        base = arguments.base_regulariser(regulariser)
        self.learn = arguments.names_to_learn(learn, base, adaptive)
        self.regulariser = arguments.wrap_regulariser(
            base, adaptive, prior, self.iterations, self.tol, self.learn
        )
        self.bins_wide_psfs = self.regulariser.bins_wide_psfs
        self.operator = operator

        # A stored optimiser's state follows the order of the parameters.
        self._hold("log_tau", torch.zeros(self.iterations), "tau" in self.learn)
        self._hold_setting("alpha", arguments.alpha_schedule(alpha, self.iterations))
        self._hold("log_beta", torch.zeros(self.iterations, 3), "beta" in self.learn)
        self._hold_setting("r", arguments.dispersion(r))
        self._hold_psf(psf)
        self._hold("base_tau", None if tau is None else arguments.copy_argument(tau, "tau"))
        self._hold("base_beta", None if beta is None else arguments.first_penalty(beta))
        if self.base_tau is not None:
            run.check_tau(self.base_tau, self.spatial_axes())
        self._hold("laws", self.regulariser.default_laws())
        predicts = self.regulariser.predicted_run is not None and operator is None
        self._hold("predictor", shipped_weights().clone() if predicts else None)

        weights = psf.weights if isinstance(psf, VaryingPSF) else None
        psfs = psf.psfs if isinstance(psf, VaryingPSF) else psf
        given = {"psf": psfs, "r": r, "tau": tau, "alpha": alpha, "beta": beta, "weights": weights}
        arguments.warn_of_gradients(given, self.learn)
        # The layer stays on the CPU only if all its arguments are there, and that is the default device.
        tensors = (
            self.given_psf,
            self.given_r,
            self.base_tau,
            self.raw_alpha,
            self.log_tau,
            *self.parameters(),
        )
        self.to(
            next((tensor.device for tensor in tensors if tensor is not None and not tensor.is_cpu), "cpu")
        )

    def forward(
        self,
        counts: Values,
        *,
        psf: PSF | None = None,
        r: Values | None = None,
        tau: Values | None = None,
        alpha: float | Tensor | None = None,
        mask: Values | None = None,
        background: Values | None = None,
        init: Values | Result | None = None,
        exposure: Values | None = None,
        read_noise: Values | None = None,
        saturated: Values | None = None,
        correlation: Values | tuple[float, float] | None = None,
        full_output: bool = False,
        every_iteration: bool = False,
        geometry: Geometry | None = None,
        whole_frame: run.Summary | None = None,
    ) -> Tensor | Result:
        """The restored scene f, never negative, where the mean count is exposure·(Af) + background.

        `tau` and `init` broadcast against the scene, and the other arrays against the counts.

        Args:
            counts: Images of shape (..., *space), or (..., views, *space).
            psf: It replaces the layer's own for this call.
            r: Likewise.
            tau: Likewise. The learned factors still multiply it.
            alpha: One number that replaces the whole α schedule for this call.
            mask: True where a pixel was observed.
            background: The mean count without the scene.
            init: A scene in place of the smoothed start, or a `Result`, whose run then continues.
            exposure: A factor on the blurred scene. Zero means unobserved.
            read_noise: The standard deviation of the camera's Gaussian noise, in counts. With it,
                counts may be negative.
            saturated: True where a count is only a lower bound.
            correlation: That of the noise between neighbours, down and across.
            full_output: Return a `Result` in place of the scene.
            every_iteration: Return the scene after each iteration, as `iterates` does.
            geometry: For `restore`, `fit` and the deepinv adapter: other settings for this call's grid.
            whole_frame: For `restore`: the summary of the frame that these counts are a tile of.
        """
        with self.validation(), _full_precision(counts):
            measurement = self.measure(
                counts, psf=psf, r=r, geometry=geometry, mask=mask, background=background, exposure=exposure,
                read_noise=read_noise, saturated=saturated, correlation=correlation,
                relative_exposure=whole_frame is not None,
            )  # fmt: skip
            if self.validate and whole_frame is None:
                self._warn_of_scaled_counts(measurement)
            plan, summary = self._plan(measurement, psf, tau, alpha, init, whole_frame)
            keep_flux = self.keep_flux
            if keep_flux is None:
                has_tau = tau is not None or self.base_tau is not None
                keep_flux = not (has_tau and (self.tol is not None or self.base_beta is not None))
            finished = run.run_layer(self, measurement, plan, summary, init, keep_flux, every_iteration)
            scene = finished.iterates() if every_iteration else finished.image()
            # In a network that was cast to half precision, the next module expects the same.
            if isinstance(counts, Tensor) and counts.dtype == self.log_tau.dtype:
                scene = scene.to(counts.dtype)
            return finished.result(scene) if full_output else scene

    def iterates(self, counts: Values, **call: Any) -> Tensor:
        """The scene after each iteration of a call with these arguments, on a new first axis.

        The last is that call's result, so with the general model it alone is denoised.
        """
        return self(counts, every_iteration=True, **call)

    def schedule(
        self,
        counts: Values,
        *,
        psf: PSF | None = None,
        tau: Values | None = None,
        alpha: float | Tensor | None = None,
        init: Values | Result | None = None,
        full_output: bool = False,
        **call: Any,
    ) -> Schedule:
        """The τ, α and ADMM penalties of each iteration that a call with these arguments would run with.

        A τ map is averaged. Under "smooth", "points", the general model and `tol`, the penalties follow the
        estimate as the run goes on. For "smooth", "points" and the general model, this gives the
        factors on them.
        """
        with self.validation(), _full_precision(counts):
            measurement = self.measure(counts, psf=psf, **call)
            plan, _ = self._plan(measurement, psf, tau, alpha, init, None)
        mean_tau = plan.tau.flatten(1).mean(1)
        if measurement.unit is not None:
            mean_tau = mean_tau * measurement.unit
        shape = (self.iterations, *measurement.leading)
        return Schedule(
            (plan.schedule.tau * mean_tau).reshape(shape),
            plan.schedule.alpha.reshape(shape),
            plan.schedule.log_betas.reshape(*shape, 3),
        )

    @property
    def r(self) -> Tensor:
        """The dispersion, as given or as learned."""
        return self.setting("r")

    @property
    def psf(self) -> Tensor | VaryingPSF | None:
        """The PSF, as given or as learned, normalised to sum 1."""
        with self.validation():
            psf = self.unnormalised_psf()
            if isinstance(psf, VaryingPSF):
                return VaryingPSF(normalised(psf.psfs, self.spatial_axes()), psf.weights)
            return None if psf is None else normalised(psf, spatial_rank(psf, self.ndim))

    @property
    def prior(self) -> nn.Module | None:
        """The denoiser that was given as `prior`."""
        return self.regulariser.denoiser if isinstance(self.regulariser, Prior) else None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the layer and its configuration to one safetensors file, atomically."""
        storage.save(self, Path(path))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        psf: PSF | None = None,
        r: Values | None = None,
        *,
        prior: nn.Module | None = None,
        operator: Operator | None = None,
        regulariser: Regulariser | None = None,
    ) -> Self:
        """Rebuild a layer from `save` or from a training checkpoint. No code in the file is run.

        Args:
            path: The file.
            psf: Another instrument's PSF, in place of the stored one.
            r: Likewise.
            prior: If the layer had one: a module of its kind, which gets the stored weights.
            operator: Likewise.
            regulariser: Likewise, for a subclass of `Regulariser`.
        """
        return storage.load(cls, Path(path), psf, r, storage.CallersCode(prior, operator, regulariser))

    @classmethod
    def pretrained(
        cls,
        psf: PSF | None,
        r: Values,
        model: Literal["general", "guided", "deep"] | None = None,
        **options: Any,
    ) -> Self:
        """A layer shipped in the package. In each, a τ above the default smooths more.

        Args:
            psf: The blur, or `None` for none.
            r: The dispersion; `math.inf` is Poisson.
            model: "general", the default, is for scientific planes and volumes: 60 iterations, whose penalty
                a small network reweights, and then a fixed denoiser. "guided" is the quickest: ten iterations
                of AITV under a learned τ map. It alone takes a `prior` or an `operator`, and is the default
                with one. "deep" has six iterations, with two U-Nets as denoisers, and is for pictures.
            **options: The constructor's, except those that the training fixed: `alpha`, `sigma`, `adaptive`,
                `regulariser` and, but for the general model, `iterations`. The networks stay as they are
                unless `learn` has "network".
        """
        return shipped.build(cls, psf, r, model, options)

    # What follows is for the package's own use.

    def geometry(self) -> Geometry:
        return Geometry(self.ndim, self.boundary, self.spacing, self.upsample, self.views, self.operator)

    def spatial_axes(self) -> int:
        """Return the number of spatial axes of the layer's scenes."""
        if self.operator is not None:
            return len(self.operator.shape)
        return spatial_rank(self.given_psf, self.ndim)

    def setting(self, name: str) -> Tensor:
        """Return "alpha", "r" or "psf" with what was learned. A PSF is not yet normalised, nor α folded."""
        shift = getattr(self, f"{name}_shift") if name in self.learn else None
        return self.decode_setting(name, getattr(self, SETTING_BUFFERS[name]), shift)

    @staticmethod
    def decode_setting(name: str, given: Tensor, shift: Tensor | None) -> Tensor:
        """Return the value that a buffer and its shift stand for. `encode_setting` is the inverse."""
        if shift is None:
            is_poisson_coded = name == "r" and not given.requires_grad
            return given.masked_fill(given == 0, math.inf) if is_poisson_coded else given
        given = checks.as_float(given, name)
        shift = checks.as_float(shift, name).reshape(given.shape)
        if name == "alpha":
            return given + shift
        if name == "r":
            return given.clone() * shift.exp()  # Distributed training overwrites buffers between passes.
        logarithm = given.log() + shift
        return (logarithm - logarithm.detach().max()).exp()

    def unnormalised_psf(self) -> Tensor | VaryingPSF | None:
        if self.optics is not None:
            return self.optics()
        if self.given_psf is None:
            return None
        psf = self.setting("psf")
        return psf if self.psf_weights is None else VaryingPSF(psf, self.psf_weights)

    def measure(
        self,
        counts: Values,
        psf: PSF | None = None,
        r: Values | None = None,
        geometry: Geometry | None = None,
        **fields: Any,
    ) -> Measurement:
        """Return a call's arguments as a `Measurement`, with the layer's own settings for those left out."""
        geometry = self.geometry() if geometry is None else geometry
        counts = checks.as_float(counts, "counts")
        if not self.validate and fields.get("read_noise") is None:
            # The updates would take a negative count as unobserved. −∞ becomes NaN.
            counts = torch.where(counts < 0, counts * 0, counts)
        if geometry.operator is not None:
            check_operator(geometry.operator, psf, geometry.upsample, geometry.ndim, geometry.views)
        elif psf is None:
            psf = self.unnormalised_psf()
        if isinstance(psf, nn.Module):
            psf = psf()
        r = self.r if r is None else r
        return build_measurement(counts, psf, r, geometry, validate=self.validate, **fields)

    def block_side(self, measurement: Measurement, is_own_psf: bool) -> int:
        """Return the side of the blocks that the counts are binned in: 1 unless the PSF is wide."""
        if not self.bins_wide_psfs or measurement.psf is None or measurement.upsample > 1:
            return 1
        if is_own_psf and self.optics is None:
            side = self._own_block_side
        else:
            side = choose_binning(measurement.psf, measurement.ndim)
        while measurement.boundary == "periodic" and any(size % side for size in measurement.frame[-2:]):
            side -= 1
        return side

    def expected_counts(self, scene: Tensor, counts: Values, **call: Any) -> Tensor:
        """Return the mean counts of any scene, under a call's arguments. Its edges are mirrored."""
        with self.validation():
            measurement = self.measure(counts, **call)
            model = build_forward_model(measurement, choose_grid(measurement))
            image = model.grid.mirror(run.to_run_units(scene, "scene", measurement))
        return run.expected_counts(image, model, measurement)

    def validation(self) -> contextlib.AbstractContextManager[None]:
        """Return the block in which checks do as `validate` says. A compiler skips them anyway."""
        if torch.compiler.is_compiling():
            return contextlib.nullcontext()
        return checks.reading_once() if self.validate else checks.trusting_values()

    def _plan(
        self,
        measurement: Measurement,
        psf: PSF | None,
        tau: Values | None,
        alpha: float | Tensor | None,
        init: Values | Result | None,
        whole_frame: run.Summary | None,
    ) -> tuple[Plan, run.Summary]:
        if whole_frame is None:
            solved, summary = run.summarise(self, measurement, self.block_side(measurement, psf is None))
        else:
            solved, summary = run.share_summary(whole_frame, measurement)
        tau = self.base_tau if tau is None else tau
        field = None if tau is None else run.tau_field(tau, measurement, summary.block_side)
        if alpha is not None:
            alpha = checks.like(measurement.counts, alpha, "alpha")
            checks.check_fits("alpha", alpha.shape, ())
            checks.check_alpha(alpha)
        first_iteration = init._state.iterations if isinstance(init, Result) else 0
        return run.plan_run(self, solved, summary, field, alpha, first_iteration), summary

    def _warn_of_scaled_counts(self, measurement: Measurement) -> None:
        """Say once that fractions up to 1 are no counts: the layer would take them for almost pure noise."""
        if self._warned_of_scale or measurement.pedestal is not None or not is_eager(measurement.counts):
            return

        def judge(numbers: list[float]) -> None:
            peak, largest_fraction = numbers
            if peak <= 1 and largest_fraction > 0.01:
                self._warned_of_scale = True
                warnings.warn(
                    "counts lie between 0 and 1 and are not whole, as if they were scaled. The layer tells "
                    "the noise from the number of photons, so it will smooth far too much; give the raw "
                    "counts",
                    stacklevel=8,
                )

        counts = measurement.given_counts().detach()
        checks.check_values(torch.stack([counts.amax(), counts.frac().amax()]), judge)

    def _hold(self, name: str, value: Tensor | None, learned: bool = False) -> None:
        if value is None or isinstance(value, nn.Parameter):  # torch.export fails on a buffer that is None.
            setattr(self, name, value)
        elif learned:
            self.register_parameter(name, nn.Parameter(value))
        else:
            self.register_buffer(name, value)

    def _hold_setting(self, name: str, value: Tensor) -> None:
        """Hold a buffer with the given value and, if it is learned, a parameter that shifts it.

        The shift starts at zero, so weight decay pulls towards the given value.
        """
        learned = name in self.learn
        self._hold(SETTING_BUFFERS[name], arguments.encode_setting(name, value, learned))
        if learned:  # FSDP takes no parameter without axes.
            self._hold(f"{name}_shift", torch.zeros_like(torch.atleast_1d(value)), learned=True)

    def _hold_psf(self, psf: PSF | None) -> None:
        self.optics = None
        weights = None
        if psf is None and "psf" in self.learn:
            raise ValueError('learn includes "psf", so psf must be a first guess, not None')
        if isinstance(psf, nn.Module):
            self.optics = arguments.optics_to_hold(psf, "psf" in self.learn)
            self.ndim = spatial_rank(self.optics(), self.ndim, self.views)
        if psf is None or isinstance(psf, nn.Module):
            self.given_psf = None
        else:
            psfs, weights, rank = arguments.checked_psfs(psf, self.ndim, self.views)
            if self.views or weights is not None:  # The rank of the PSFs then does not tell that of space.
                self.ndim = rank
            self._hold_setting("psf", psfs)
        self._hold("psf_weights", weights)
        self.measure_own_psf()

    def measure_own_psf(self) -> None:
        """Note how wide the layer's PSF is, so that a call need not read that from the device."""
        self._own_block_side = 1
        if self.given_psf is not None and self.regulariser.bins_wide_psfs:
            self._own_block_side = choose_binning(self.given_psf, self.spatial_axes())

    def get_extra_state(self) -> Tensor:
        """Return the switches that belong with the schedules. As buffers, an EMA would blur them."""
        keep_flux = -1 if self.keep_flux is None else self.keep_flux
        return self.log_tau.new_tensor([keep_flux, self.default_alpha, self.bins_wide_psfs])

    def set_extra_state(self, state: Tensor) -> None:
        if state.is_meta:
            return
        if state.shape != (3,):
            raise ValueError("this state dict is from a newer release than this one; upgrade nbadmm_torch")
        keep_flux, default_alpha, bins_wide_psfs = (round(value) for value in state.tolist())
        self.keep_flux = None if keep_flux < 0 else bool(keep_flux)
        self.default_alpha = bool(default_alpha)
        self.bins_wide_psfs = bool(bins_wide_psfs)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        migration.upgrade_state(self, state_dict, prefix)
        storage.reconcile(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self.measure_own_psf()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        migration.upgrade_pickle(self)

    def extra_repr(self) -> str:
        psf = None if self.given_psf is None else "×".join(map(str, self.given_psf.shape))
        r = f"{self.r.item():g}" if self.r.numel() == 1 and not self.r.is_meta else "tensor"
        settings = [
            f"r={r}, iterations={self.iterations}, sigma={self.sigma:g}, learn={self.learn}",
            f"boundary={self.boundary!r}, backend={self.backend!r}",
        ]
        if self.optics is None:
            settings.insert(0, f"psf={psf}")
        for name, usual in {"upsample": 1, "tol": None, "views": False, "keep_flux": None}.items():
            if getattr(self, name) != usual:
                settings.append(f"{name}={getattr(self, name)!r}")
        return ", ".join(settings)


def _full_precision(counts: Values) -> contextlib.AbstractContextManager[object]:
    """Return a block without autocast on the device of the counts."""
    device = counts.device.type if isinstance(counts, Tensor) else "cpu"
    return contextlib.nullcontext() if device == "meta" else torch.autocast(device, enabled=False)
