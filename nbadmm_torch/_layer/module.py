"""`NBADMM`: a fixed number of ADMM iterations with learnable schedules."""

import contextlib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor, nn

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Backend, Boundary, Values
from nbadmm_torch._iteration.defaults import DEFAULTS
from nbadmm_torch._iteration.operator import Operator
from nbadmm_torch._iteration.problem import Geometry, relative_spacing
from nbadmm_torch._layer import call, migration, settings, storage
from nbadmm_torch._layer.deep import Deep
from nbadmm_torch._layer.guide import Guide
from nbadmm_torch._layer.plan import DEEP_NEEDS_BLUR
from nbadmm_torch._layer.prior import PRIOR_DEFAULTS, check_prior
from nbadmm_torch._ops.blur import normalised, spatial_rank

_PRETRAINED = {"guided": "pretrained.safetensors", "deep": "deep.safetensors"}


class Schedule(NamedTuple):
    """The values in use, in the paper's units, each of shape (iterations, *leading axes)."""

    tau: Tensor
    alpha: Tensor
    beta: Tensor


class NBADMM(nn.Module):
    """Restore counts by `iterations` ADMM steps on NLL(Af + background) + τ·AITV(f), f ≥ 0.

    Args:
        psf: The blur, or `None` for none. Leading axes broadcast against the counts' if `ndim` is given.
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
        checkpoint: Recompute activations in the backward pass, so that memory grows as √iterations.
        spacing: The pixel size along each axis, for anisotropic voxels.
        validate: If False, a call checks no values and reads nothing back from the device. Negative
            counts are then taken as 0, and NaN or infinite input may give NaN, for `GradScaler` to see.
        prior: A denoiser to end every iteration, called as `prior(image, sigma)`. `image` has the shape
            (batch, 1, *space) and a maximum of about 1, and `sigma` the shape (batch,). Its strength
            in each iteration is learned if τ is. AITV stays, at half its default τ.
        upsample: The scene and the PSF lie on a grid this many times finer. A count is the sum of a block.
        operator: Any other linear measurement, in place of `psf` and `upsample`.

    Ten iterations are not a converged solution, and learned ones are better for it. To minimise
    the objective itself, take a few hundred: with `sigma=1` if it is convex (Poisson, α = 0), and
    the default otherwise, since at small r a constant penalty need not settle.

    >>> layer = NBADMM(torch.ones(3, 3), r=10)
    >>> image = layer(torch.poisson(torch.full((4, 1, 32, 32), 20.0)))
    >>> image.shape, image.requires_grad
    (torch.Size([4, 1, 32, 32]), True)
    """

    log_tau: Tensor
    log_beta: Tensor
    log_strength: Tensor | None
    base_tau: Tensor | None
    base_beta: Tensor | None
    # These are in the form that `settings` describes. Read them through `_setting`.
    raw_alpha: Tensor
    given_r: Tensor
    given_psf: Tensor | None

    def __init__(
        self,
        psf: Values | None,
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
    ) -> None:
        super().__init__()
        checks.check_boundary(boundary)
        checks.check_backend(backend)
        check_prior(prior)
        self.upsample = checks.whole_number(upsample, "upsample")
        call.check_operator(operator, psf, self.upsample, ndim)
        self.iterations = checks.whole_number(iterations, "iterations")
        self.sigma = checks.number(sigma, "sigma", 1)
        if not isinstance(learn, Iterable):
            raise TypeError(f"learn must be names of parameters, or () for none; got {learn!r}")
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn)
        for name in self.learn:
            checks.check_choice(name, "learn", ("tau", "alpha", "beta", "r", "psf"))
        self.boundary, self.ndim, self.backend, self.checkpoint = boundary, ndim, backend, checkpoint
        self.validate = validate
        # The version of the defaults to which the schedules are relative.
        self._defaults = DEFAULTS if prior is None else PRIOR_DEFAULTS

        kernel, dispersion = None if psf is None else settings.kept(psf, "psf"), settings.kept(r, "r")
        rank = spatial_rank(kernel, ndim) if operator is None else len(operator.shape)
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
        settings.warn_of_gradients({"psf": psf, "r": r, "tau": tau, "alpha": alpha, "beta": beta}, self.learn)

        # Stored optimiser states follow the order of these.
        self._hold("log_tau", torch.zeros(self.iterations), "tau" in self.learn)
        self._hold_setting("alpha", alphas.expand(self.iterations).clone())
        self._hold("log_beta", torch.zeros(self.iterations, 3), "beta" in self.learn)
        self._hold_setting("r", dispersion)
        self._hold_setting("psf", kernel)
        self.guide = Guide(self.iterations).requires_grad_("tau" in self.learn) if adaptive else None
        self._deep: Deep | None = None  # Only `pretrained` and `load` set it.
        self._hold(
            "log_strength", None if prior is None else torch.zeros(self.iterations, 2), "tau" in self.learn
        )
        self.prior, self.operator = prior, operator
        # Arguments stay on the CPU only if they all are there, and it is the default device.
        tensors = kernel, dispersion, self.base_tau, alphas, self.log_tau, *self.parameters()
        self.to(next((t.device for t in tensors if t is not None and not t.is_cpu), "cpu"))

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

    @property
    def r(self) -> Tensor:
        """The dispersion, as given or as learned."""
        return self._setting("r")

    @property
    def psf(self) -> Tensor | None:
        """The PSF, as given or as learned, normalised to sum 1."""
        psf = self._psf()
        with self._validation():
            return None if psf is None else normalised(psf, spatial_rank(psf, self.ndim))

    def _psf(self) -> Tensor | None:
        return None if self.given_psf is None else self._setting("psf")

    def _validation(self) -> contextlib.AbstractContextManager[None]:
        """The block in which checks do as `validate` says. A compiler skips them anyway."""
        unchanged = self.validate or torch.compiler.is_compiling()
        return contextlib.nullcontext() if unchanged else checks.trusting_values()

    def forward(
        self,
        counts: Values,
        *,
        psf: Values | None = None,
        r: Values | None = None,
        tau: Values | None = None,
        mask: Values | None = None,
        background: Values | None = None,
        init: Values | None = None,
        exposure: Values | None = None,
        _ndim: int | None = None,  # These three are for `fit` and the adapters, whose data set the geometry.
        _geometry: Geometry | None = None,
        _operator: Operator | None = None,
        _every: bool = False,
    ) -> Tensor:
        """The restored scene f, never negative, where the mean count is exposure·(Af) + background.

        `psf`, `r` and `tau` replace the layer's own for this call. `mask` is True where a pixel was
        observed, and zero `exposure` also means unobserved. `init` replaces the smoothed start.
        `tau` and `init` broadcast against the scene, and the others against the counts.
        """
        geometry = Geometry(self.boundary, self.spacing) if _geometry is None else _geometry
        with self._validation():
            fields = {"mask": mask, "background": background, "exposure": exposure}
            seen = call.measured(self, counts, psf, r, _ndim, _operator, **fields)
            with call.full_precision(seen.counts.device):
                scene = call.restored(self, seen, call.planned(self, seen, tau), init, geometry, _every)
        # In a network that was cast to half precision, the next module expects the same.
        cast = isinstance(counts, Tensor) and counts.dtype == self.log_tau.dtype
        return scene.to(self.log_tau.dtype) if cast else scene

    def iterates(self, counts: Values, **arguments: Any) -> Tensor:
        """The scene after each iteration of a call, on a new first axis. The last is that call's result."""
        return self(counts, **arguments, _every=True)

    def schedule(self, counts: Values) -> Schedule:
        """The τ, α and data penalty β of each iteration, for these counts. A τ map is averaged."""
        with self._validation():
            return Schedule(*call.scheduled(self, call.measured(self, counts)))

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
        cls, psf: Values | None, r: Values, model: Literal["guided", "deep"] = "guided", **options: Any
    ) -> Self:
        """A layer shipped in the package.

        "guided" has ten iterations, steered by two small networks that never write a pixel. "deep" has
        six, with two U-Nets as denoisers: slower, and better without blur. In both, more τ smooths more.

        `options` are the constructor's, except those that the training fixed: `iterations`, `alpha`,
        `sigma` and `adaptive`.
        """
        checks.check_choice(model, "model", tuple(_PRETRAINED))
        if model == "deep" and options.get("prior") is not None:
            raise ValueError('the deep model has its own denoisers, so a prior needs model="guided"')
        if model == "deep" and options.get("operator") is not None:
            raise ValueError(DEEP_NEEDS_BLUR)
        shipped = cls.load(Path(__file__).with_name(_PRETRAINED[model]))
        fixed: dict[str, Any] = {"iterations": shipped.iterations, "sigma": shipped.sigma, "adaptive": False}
        layer = cls(psf, r, alpha=0.0, **fixed, **options)
        with torch.no_grad():
            layer.log_tau.copy_(shipped.log_tau)
            layer.raw_alpha.copy_(shipped._setting("alpha"))
            layer.log_beta.copy_(shipped.log_beta)
        for name, network in shipped.named_children():
            setattr(layer, name, network.to(layer.log_tau).requires_grad_("tau" in layer.learn))
        layer._defaults = shipped._defaults
        return layer

    def get_extra_state(self) -> Tensor:
        """The version of the defaults, as a tensor for the state dict. No cast or average reaches it here."""
        return self.log_tau.new_full((), self._defaults)

    def set_extra_state(self, state: Tensor) -> None:
        if state.is_meta:
            return
        version = round(checks.number(state, "the version of the layer's defaults", 0.5))
        if version > DEFAULTS:
            raise ValueError(
                f"the schedules are for version {version} of the defaults, newer than the {DEFAULTS} that "
                "this release has; upgrade nbadmm_torch"
            )
        self._defaults = version

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        migration.upgrade_state(state_dict, prefix)
        settings.adapt(state_dict, prefix, self.learn)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        migration.upgrade_layer(self)

    def extra_repr(self) -> str:
        psf = None if (kernel := self._psf()) is None else "×".join(map(str, kernel.shape))
        r = f"{self.r.item():g}" if self.r.numel() == 1 and not self.r.is_meta else "tensor"
        return (
            f"psf={psf}, r={r}, iterations={self.iterations}, sigma={self.sigma:g}, learn={self.learn}, "
            f"boundary={self.boundary!r}, backend={self.backend!r}"
        ) + f", upsample={self.upsample}" * (self.upsample > 1)
