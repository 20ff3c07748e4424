"""How beads look through a pupil, and how well that matches their windows."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, optimize, special
from torch import Tensor

from nbadmm_torch._psf.bead_windows import Windows
from nbadmm_torch._psf.diffraction import APODISATION_TERMS, BAND, FIRST_TERM, Diffraction, build_sampler
from nbadmm_torch._psf.optics import STRETCH_UNIT, OpticalPSF
from nbadmm_torch._psf.zernike import count_terms, split_index

SEARCH_ORDER = 4  # Up to this radial order a fit is a rough search, which keeps the axial scale.
_PUPIL_CELLS = 48
_SPARE_DEPTH = 1.25  # The depth of the nodes over that of a window, to leave room for its axial scale.
_AXIAL_MARGIN = 4  # Nodes.
_AXIAL_FREEDOM = 1.5  # How far a bead may lie from its window's middle, in axial periods.
_LATERAL_FREEDOM = 1.5  # The same in Airy radii.
_PHASE_PRIOR = 2.0  # The standard deviation of a term in radians, times its radial order.
_APODISATION_PRIOR = 0.3
_STRETCH_PRIOR = 0.2
_LAST_SHIFT = 4  # The terms up to this Noll index only move a bead in a volume.


class Estimate(NamedTuple):
    """The first four have the units of `OpticalPSF`'s parameters."""

    zernike: Tensor
    apodisation: Tensor
    blur: Tensor
    stretch: Tensor
    bleaching: Tensor  # The logarithm of the fading, from a window's middle plane to its last.
    positions: Tensor  # (beads, 3), from the windows' middles, in axial periods and in Airy radii.


class BeadModel:
    """Draws beads in windows of one shape. All of them are sampled from one volume of nodes."""

    def __init__(self, optics: OpticalPSF, windows: Windows, pixel_size: np.ndarray, diameter: float) -> None:
        microscope = optics.microscope
        self.is_volume = optics.ndim == 3
        self.units = np.array([microscope.axial_period, microscope.airy_radius, microscope.airy_radius])
        self.freedom = np.array([_AXIAL_FREEDOM * self.is_volume, _LATERAL_FREEDOM, _LATERAL_FREEDOM])
        shape = np.array(windows.values.shape[1:])
        pitch = pixel_size * windows.binning
        half_window = shape // 2 * pitch + diameter / 2
        self.diffraction = Diffraction(
            microscope, count_terms(optics.order), half_window.tolist(), (0, 0, 0), _PUPIL_CELLS
        ).float()

        axial_band = sum(microscope.wavelength / light for light in microscope.wavelengths) / self.units[0]
        self.steps = np.array([BAND / axial_band, self.diffraction.step, self.diffraction.step])
        half_depth = (
            math.ceil((_SPARE_DEPTH * half_window[0] + self.freedom[0] * self.units[0]) / self.steps[0])
            + _AXIAL_MARGIN
        )
        self.planes = self.steps[0] * torch.arange(-half_depth, half_depth + 1).float()
        self.nodes = (len(self.planes), *self.diffraction.shape)
        self.centres = [
            (torch.arange(n).float() - n // 2) * step
            for n, step in zip(shape, pitch / self.steps, strict=True)
        ]
        # A plane has no thickness, but several that are binned spread as widely as a box of this one.
        self.widths = (
            np.array([pixel_size[0] * math.sqrt(windows.binning[0] ** 2 - 1), *pitch[1:]]) / self.steps
        )
        self.blur_unit = optics.blur_unit / self.diffraction.step

        self.sphere = None
        if diameter:
            self.padded = [fft.next_fast_len(n, real=True) for n in self.nodes]
            lines = [fft.fftfreq(n, step) for n, step in zip(self.padded, self.steps, strict=True)]
            frequency = np.sqrt(sum(line**2 for line in np.ix_(*lines)))[..., : self.padded[-1] // 2 + 1]
            angle = (math.pi * diameter * frequency).clip(1e-6)
            self.sphere = torch.tensor(3 * special.spherical_jn(1, angle) / angle).float()

        indices = range(FIRST_TERM, count_terms(optics.order) + 1)
        self.orders = torch.tensor([split_index(index)[0] for index in indices])
        self.first_free = _LAST_SHIFT + self.is_volume - FIRST_TERM

    def draw_point(self, estimate: Estimate) -> Tensor:
        """Return the image of a point on the nodes, without the blur."""
        parts = self.planes.split(self.diffraction.planes_at_once)
        return torch.cat([self.diffraction(z, estimate.zernike, estimate.apodisation) for z in parts])

    def draw_bead(self, estimate: Estimate) -> Tensor:
        """Return the image of a solid sphere on the nodes, without the blur."""
        point = self.draw_point(estimate)
        if self.sphere is None:
            return point
        bead = torch.fft.irfftn(torch.fft.rfftn(point, self.padded) * self.sphere, self.padded)
        return bead[tuple(map(slice, self.nodes))]

    def sample(self, bead: Tensor, estimate: Estimate) -> Tensor:
        """Return the `bead` on the pixels of each window, as (beads, Z, Y, X)."""
        shifts = estimate.positions * torch.tensor(self.units / self.steps).float()
        blur = estimate.blur * self.blur_unit
        planes = build_sampler(
            self.centres[0] * torch.exp(STRETCH_UNIT * estimate.stretch) - shifts[:, :1],
            self.nodes[0],
            self.widths[0],
        )
        rows = build_sampler(self.centres[1] - shifts[:, 1:2], self.nodes[1], self.widths[1], blur)
        columns = build_sampler(self.centres[2] - shifts[:, 2:], self.nodes[2], self.widths[2], blur)
        fading = torch.exp(-estimate.bleaching * torch.linspace(-1, 1, planes.shape[1], dtype=planes.dtype))
        images = torch.einsum("bzk,kji->bzji", planes * fading[:, None], bead)
        images = torch.einsum("bzji,bxi->bzjx", images, columns)
        return torch.einsum("byj,bzjx->bzyx", rows, images)

    def improve(
        self, start: Estimate, values: Tensor, weights: Tensor, order: int, iterations: int
    ) -> tuple[Estimate, float]:
        """Return the estimate that minimises χ² under a weak prior, and that minimum over the signal's χ².

        `weights` are the pixels' inverse variances. Terms beyond the radial `order` keep their values.
        """
        # Each unknown is scaled to matter about equally. A bead's position affects only its own light.
        signals = (weights * _subtract_mean(values, weights).square()).sum((1, 2, 3))
        total = float(signals.sum())
        free = self.orders <= order
        free[: self.first_free] = False
        scales = Estimate(
            zernike=free.float(),
            apodisation=torch.ones(len(APODISATION_TERMS)),
            blur=torch.tensor(2.0),
            bleaching=torch.tensor(2.0 * self.is_volume),
            stretch=torch.tensor(2.0 * (self.is_volume and order > SEARCH_ORDER)),
            positions=(total / signals).sqrt()[:, None] * torch.tensor(self.freedom > 0) * 0.5,
        )
        scale = _flatten(scales)
        origin = _flatten(start)

        def move(steps: Tensor) -> Estimate:
            parts = (origin + scale * steps).split([part.numel() for part in start])
            estimate = Estimate(*(part.view(like.shape) for part, like in zip(parts, start, strict=True)))
            limits = torch.tensor(self.freedom).float()
            return estimate._replace(positions=estimate.positions.clamp(-limits, limits))

        def evaluate(steps: np.ndarray) -> tuple[float, np.ndarray]:
            variables = torch.tensor(steps).float().requires_grad_()
            with torch.enable_grad():
                estimate = move(variables)
                images = self.sample(self.draw_bead(estimate), estimate)
                with torch.no_grad():  # At their optimum, the flux and base add nothing to the gradient.
                    flux, base = solve_flux_and_base(images, values, weights)
                misfit = (weights * (flux * images + base - values).square()).sum()
                prior = (estimate.zernike * self.orders / _PHASE_PRIOR).square().sum()
                prior = prior + (estimate.apodisation / _APODISATION_PRIOR).square().sum()
                prior = prior + (estimate.stretch / _STRETCH_PRIOR).square()
                loss = (misfit + prior) / total
                (gradient,) = torch.autograd.grad(loss, variables)
            return loss.item(), gradient.double().numpy()

        # The bounds keep a line search from the far places where an exponential overflows.
        result = optimize.minimize(
            evaluate,
            np.zeros(len(origin)),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-4, 4)] * len(origin),
            options={"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": 40, "ftol": 2e-7, "gtol": 0},
        )
        return move(torch.tensor(result.x).float()), float(result.fun)


def solve_flux_and_base(images: Tensor, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the factor and the constant that best turn each image into its values, as (beads, 1, 1, 1)."""
    shapes = _subtract_mean(images, weights)
    flux = _average(shapes * values, weights) / _average(shapes.square(), weights).clamp(min=1e-30)
    flux = flux.clamp(min=0)
    return flux, _average(values - flux * images, weights)


def _average(windows: Tensor, weights: Tensor) -> Tensor:
    return (weights * windows).sum((1, 2, 3), keepdim=True) / weights.sum((1, 2, 3), keepdim=True)


def _subtract_mean(windows: Tensor, weights: Tensor) -> Tensor:
    return windows - _average(windows, weights)


def _flatten(estimate: Estimate) -> Tensor:
    return torch.cat([part.flatten() for part in estimate]).float()
