"""The PSF of a microscope, as a module that can be learned."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from nbadmm_torch import _checks as checks
from nbadmm_torch._psf.diffraction import APODISATION_TERMS, FIRST_TERM, Diffraction, build_sampler, to_tensor
from nbadmm_torch._psf.extent import choose_shape
from nbadmm_torch._psf.microscope import Microscope, check_positive
from nbadmm_torch._psf.selection import describe_selection
from nbadmm_torch._psf.window import window_shape
from nbadmm_torch._psf.zernike import count_terms

_HIGHEST_ORDER = 12
STRETCH_UNIT = 0.25
_PUPIL_CELLS = 128


class FitReport(NamedTuple):
    """What `fit_psf` found out about the beads."""

    unexplained: float  # The norm of the residual beyond the noise, over the norm of the beads' light.
    centres: np.ndarray  # A row of pixel coordinates for each bead that was fitted.
    rejected: dict[str, int]  # The number of other spots, by cause.

    def __str__(self) -> str:
        spots = describe_selection(len(self.centres), self.rejected)
        return f"{spots}, leaving {self.unexplained:.0%} unexplained"


class OpticalPSF(nn.Module):
    """A wide-field or confocal microscope whose pupil can be learned. A call returns its PSF.

    It takes the arguments of `optical_psf`, and those below. It goes wherever a `psf` goes. Zernike terms
    have Noll's indices and an RMS of 1: 4 is defocus, 5 and 6 are astigmatism, 7 and 8 are coma along Y and
    X, and 11 is spherical aberration.

    Args:
        aberrations: The wavefront's error, as {Noll index: waves RMS of the emitted light}.
        apodisation: The logarithm of the pupil's amplitude, as {Noll index: coefficient}. It has the terms
            2 to 6, 11 and 22. `{4: -0.2}` halves the amplitude from the middle to the edge.
        blur: The standard deviation of a Gaussian across Y and X, in the unit of `pixel_size`. It stands for
            what the model lacks, such as polarisation and vibration. A blur of 0 has no gradient.
        axial_scale: How far the focus moves between planes, over the Z step in `pixel_size`.
        order: The highest radial order of the aberrations. Order 8 ends at Noll index 45.
        origin: The point that lies at index `size // 2`, as (Z, Y, X) from the focus of a perfect pupil.

    Attributes:
        zernike: A parameter: the aberrations from Noll index 2 on, in radians RMS.
        apodisation: A parameter: the seven coefficients.
        blur: A parameter: the standard deviation, in units of wavelength / (2π·na).
        stretch: A parameter: 4 times the logarithm of `axial_scale`.
        fit_report: On a result of `fit_psf`: its `unexplained` share, and the `centres` of its beads.

    >>> optics = OpticalPSF(
    ...     na=1.4, wavelength=0.52, refractive_index=1.515, pixel_size=0.1, size=15, aberrations={8: 0.05}
    ... )
    >>> optics().shape, round(optics.aberrations[8], 3)
    (torch.Size([15, 15]), 0.05)
    """

    def __init__(
        self,
        *,
        na: float,
        wavelength: float,
        refractive_index: float,
        pixel_size: float | Sequence[float],
        pinhole: float | None = None,
        excitation: float | None = None,
        size: int | Sequence[int] | None = None,
        image_shape: Sequence[int] | None = None,
        specimen_index: float | None = None,
        depth: float = 0.0,
        towards_coverslip: bool = False,
        aberrations: Mapping[int, float] | None = None,
        apodisation: Mapping[int, float] | None = None,
        blur: float = 0.0,
        axial_scale: float = 1.0,
        order: int = 8,
        origin: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        super().__init__()
        self.microscope = Microscope(
            na=check_positive(na, "na"),
            wavelength=check_positive(wavelength, "wavelength"),
            refractive_index=checks.number(refractive_index, "refractive_index", 1),
            pinhole=None if pinhole is None else checks.number(pinhole, "pinhole", 0),
            excitation=None if excitation is None else check_positive(excitation, "excitation"),
            specimen_index=None
            if specimen_index is None
            else checks.number(specimen_index, "specimen_index", 1),
            depth=checks.number(depth, "depth", 0),
            towards_coverslip=bool(towards_coverslip),
        )
        self.pixel_size = self.microscope.check_pixel_size(pixel_size)
        if size is not None and image_shape is not None:
            raise ValueError("give size or image_shape, not both")
        if size is None:
            size = choose_shape(self.microscope, self.pixel_size, image_shape)
        self.shape = window_shape(size, self.ndim)
        self.order = checks.whole_number(order, "order", 2, _HIGHEST_ORDER)
        if np.shape(origin) != (3,):
            raise ValueError(f"origin must be (Z, Y, X), got {origin}")
        self.origin = tuple(checks.number(length, "origin") for length in origin)
        self.fit_report: FitReport | None = None

        # In these units, a step of 0.03 in any parameter changes the PSF only a little.
        self.blur_unit = self.microscope.wavelength / (2 * math.pi * self.microscope.na)
        terms = range(FIRST_TERM, count_terms(self.order) + 1)
        self.zernike = nn.Parameter(2 * math.pi * _list_coefficients(aberrations, terms, "aberrations"))
        self.apodisation = nn.Parameter(_list_coefficients(apodisation, APODISATION_TERMS, "apodisation"))
        self.blur = nn.Parameter(to_tensor(checks.number(blur, "blur", 0) / self.blur_unit))
        self.stretch = nn.Parameter(
            to_tensor(math.log(check_positive(axial_scale, "axial_scale")) / STRETCH_UNIT)
        )

        half_window = [
            (side // 2 + 0.5) * step for side, step in zip(self.shape, self.pixel_size, strict=True)
        ]
        if self.ndim == 2:
            half_window.insert(0, 0.0)
        self.diffraction = Diffraction(self.microscope, terms[-1], half_window, self.origin, _PUPIL_CELLS)

    @property
    def ndim(self) -> int:
        """The number of axes of the PSF: 2 or 3."""
        return len(self.pixel_size)

    @property
    def aberrations(self) -> dict[int, float]:
        """The present wavefront, as {Noll index: waves RMS}. The root of the sum of squares is its RMS."""
        return {index: phase / (2 * math.pi) for index, phase in enumerate(self.zernike.tolist(), FIRST_TERM)}

    def forward(self) -> Tensor:
        """Return the PSF, which sums to 1. It has the type and the device of the parameters."""
        diffraction = self.diffraction
        offsets = [
            step * (torch.arange(side, dtype=self.blur.dtype, device=self.blur.device) - side // 2)
            for side, step in zip(self.shape, self.pixel_size, strict=True)
        ]
        z = offsets[0] if self.ndim == 3 else self.blur.new_zeros(1)
        z = z * torch.exp(STRETCH_UNIT * self.stretch)
        blur = self.blur * (self.blur_unit / diffraction.step)
        with _keep_precision(self.blur.device):
            rows, columns = (
                build_sampler(centres / diffraction.step, nodes, width / diffraction.step, blur)
                for centres, nodes, width in zip(
                    offsets[-2:], diffraction.shape, self.pixel_size[-2:], strict=True
                )
            )
            planes = [
                rows @ diffraction(part, self.zernike, self.apodisation) @ columns.T
                for part in z.split(diffraction.planes_at_once)
            ]
        psf = torch.cat(planes).reshape(self.shape).clamp(min=0)
        return psf / psf.sum()

    def config(self) -> dict[str, Any]:
        """Return the fixed arguments as JSON values. `OpticalPSF(**config)` then takes this `state_dict`."""
        return dataclasses.asdict(self.microscope) | {
            "pixel_size": list(self.pixel_size),
            "size": list(self.shape),
            "order": self.order,
            "origin": list(self.origin),
        }

    def arguments(self) -> dict[str, Any]:
        """Return all the arguments that make a copy: the `config`, and the present values of the rest."""
        return self.config() | {
            "aberrations": self.aberrations,
            "apodisation": dict(zip(APODISATION_TERMS, self.apodisation.tolist(), strict=True)),
            "blur": abs(self.blur.item()) * self.blur_unit,
            "axial_scale": math.exp(STRETCH_UNIT * self.stretch.item()),
        }

    def replace(self, **changes: Any) -> "OpticalPSF":
        """Return a copy with some arguments changed, such as `pixel_size`, `size`, `image_shape` or `depth`.

        A new `pixel_size` or `image_shape` gets the size that suits it, unless `size` is given too.
        """
        arguments = self.arguments()
        if changes.keys() & {"pixel_size", "image_shape"}:
            del arguments["size"]
        copy = OpticalPSF(**arguments | changes).to(self.blur)
        copy.fit_report = self.fit_report
        return copy

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.config().items() if value)


def optical_psf(
    *,
    na: float,
    wavelength: float,
    refractive_index: float,
    pixel_size: float | Sequence[float],
    pinhole: float | None = None,
    excitation: float | None = None,
    size: int | Sequence[int] | None = None,
    image_shape: Sequence[int] | None = None,
    specimen_index: float | None = None,
    depth: float = 0.0,
    towards_coverslip: bool = False,
) -> Tensor:
    """Return the PSF of a perfect wide-field or confocal microscope. It sums to 1, and peaks at `size // 2`.

    Light is integrated over each pixel's area. A real PSF has aberrations that this lacks, so prefer
    `fit_psf` if you have beads.

    Args:
        na: The objective's numerical aperture.
        wavelength: Of the emitted light in vacuum, in the same unit as `pixel_size`.
        refractive_index: Of the immersion: 1 for air, 1.33 for water, 1.515 for oil.
        pixel_size: In the specimen. One number or (Y, X) gives the plane in focus, and (Z, Y, X) a volume.
        pinhole: Makes it confocal: the diameter in Airy units, of 1.22·wavelength/na.
        excitation: The wavelength of a confocal microscope's laser. By default, `wavelength`.
        size: The shape of the result. By default it holds the first rings, and three lobes along Z.
        image_shape: That of the stack to restore, in place of `size`. The result is then as deep and wide
            as the light that reaches one of its planes from another, without which haze stays.
        specimen_index: The specimen's refractive index, if it differs from the immersion's.
        depth: Of the objects below the coverslip, in the unit of `pixel_size`.
        towards_coverslip: By default each plane is focused deeper in the specimen than the one before, so
            the objective approaches the coverslip. Give `True` if the focus moves towards the coverslip.

    >>> optical_psf(na=1.4, wavelength=0.52, refractive_index=1.515, pixel_size=(0.2, 0.1, 0.1)).shape
    torch.Size([19, 57, 57])
    """
    optics = OpticalPSF(
        na=na,
        wavelength=wavelength,
        refractive_index=refractive_index,
        pixel_size=pixel_size,
        pinhole=pinhole,
        excitation=excitation,
        size=size,
        image_shape=image_shape,
        specimen_index=specimen_index,
        depth=depth,
        towards_coverslip=towards_coverslip,
    )
    return optics.requires_grad_(False)()


def _list_coefficients(given: Mapping[int, float] | None, terms: Sequence[int], name: str) -> Tensor:
    """Return a coefficient for each of the Noll indices in `terms`. Keys may be text, as in JSON."""
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{name} must map Noll indices to numbers, such as {{4: 0.1}}; got {given!r}")
    coefficients = dict.fromkeys(map(str, terms), 0.0)
    for index, value in (given or {}).items():
        if str(index) not in coefficients:
            known = f"{terms[0]} to {terms[-1]} at this order" if isinstance(terms, range) else terms
            raise ValueError(f"{name} has the Noll indices {known}, got {index!r}")
        coefficients[str(index)] = checks.number(value, name)
    return to_tensor(list(coefficients.values()))


def _keep_precision(device: torch.device) -> contextlib.AbstractContextManager:
    """Return a context without autocast, since half precision would bury the faint rings."""
    if device.type == "meta":
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)
