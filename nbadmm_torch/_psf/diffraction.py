"""The image of a point, by scalar diffraction: the model of Gibson and Lanni, with any pupil P.

A point lies at depth d in a specimen of index nₛ, under an immersion of index n. With k = 2π/λ, and the
focus moved by f from the coverslip into the specimen, the intensity at the lateral position x is

    h(x, f) = |∫ P(s) exp(i k [d √(nₛ² − |s|²) − f √(n² − |s|²) + s·x]) d²s|²,    |s| ≤ NA

If nₛ = n and P = 1, this is the Airy pattern at f = d. Otherwise the focus moves and has spherical
aberration, and rays with |s| > nₛ die away with depth. A confocal microscope has
h_excitation · (h_emission ∗ pinhole).

The integral is an FFT. It gives h on a grid of nodes, which is fine enough to hold every frequency of h.
So h over any pixel, at any position, is a weighted sum of the nodes: see `build_sampler`.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import fft, special
from torch import Tensor, nn

from nbadmm_torch._psf.microscope import Microscope
from nbadmm_torch._psf.zernike import evaluate_terms

BAND = 0.4  # The highest frequency of h, in cycles per node.
MARGIN = 10  # Nodes beyond a window, which a sampler reads.
APODISATION_TERMS = (2, 3, 4, 5, 6, 11, 22)  # Noll indices.
FIRST_TERM = 2  # The Noll index of the first aberration. A constant phase has no effect.
_EDGE_CELLS = 3  # How far the pupil's edge is spread, so that it does not alias.
_STEPS_IN_A_CELL = 64
_MOST_CELLS = 384  # Across the pupil, unless the window itself needs more.
_LARGEST_FFT = 16384
_STEEPEST_RAY = 0.98  # As a sine in the specimen. Steeper rays land far outside any window.
_NODES_AT_ONCE = 2**20


class Diffraction(nn.Module):
    """Computes h on nodes about the axis. It has no parameters, and nothing to save.

    Args:
        microscope: The fixed settings.
        last_term: The Noll index of the last aberration.
        half_window: How far the nodes must serve from the origin, along (Z, Y, X).
        origin: Where the middle node lies, from the best focus of a perfect pupil, along (Z, Y, X).
        least_cells: The fewest samples across the pupil.
    """

    pinhole_transfer: Tensor | None

    def __init__(
        self,
        microscope: Microscope,
        last_term: int,
        half_window: Sequence[float],
        origin: Sequence[float],
        least_cells: int,
    ) -> None:
        super().__init__()
        self.step = BAND / sum(2 * microscope.na / wavelength for wavelength in microscope.wavelengths)
        self.shape = tuple(
            2 * (math.ceil((half + microscope.pinhole_radius) / self.step) + MARGIN) + 1
            for half in half_window[1:]
        )
        self.direction = -1 if microscope.towards_coverslip else 1
        focus = microscope.find_best_focus() + self.direction * origin[0]

        # An FFT repeats in space. The period must be so long that no ray of a repeat lands in the window.
        half_side = self.step * max(self.shape) / 2
        sine = np.linspace(0, min(microscope.na, _STEEPEST_RAY * microscope.object_index), 64)
        slope, landing = _trace_rays(microscope, sine, focus)
        cone = float((np.abs(landing) + slope * half_window[0]).max())
        cell_period = microscope.wavelength / (2 * microscope.na)
        wanted = max(half_side + 1.4 * cone, 2.5 * half_side, least_cells * cell_period)
        period = min(wanted, max(3 * half_side, _MOST_CELLS * cell_period))
        self.fft_size = fft.next_fast_len(math.ceil(period / self.step), real=True)
        if self.fft_size > _LARGEST_FFT:
            raise ValueError(
                f"a PSF that is {2 * half_side / microscope.wavelength:.0f} wavelengths wide is too large; "
                "check the pixel size, or give a smaller size"
            )
        period = self.fft_size * self.step
        corner = [
            centre - self.step * (side // 2) for centre, side in zip(origin[1:], self.shape, strict=True)
        ]
        self.pupils = nn.ModuleList(
            _Pupil(microscope, wavelength, last_term, period, (focus, *corner), period - half_side)
            for wavelength in microscope.wavelengths
        )

        transfer = None
        if microscope.pinhole is not None:
            frequency = np.hypot(*np.ix_(fft.fftfreq(self.shape[0]), fft.rfftfreq(self.shape[1])))
            angle = (2 * math.pi * frequency * microscope.pinhole_radius / self.step).clip(1e-9)
            transfer = to_tensor(2 * special.j1(angle) / angle)
        self.register_buffer("pinhole_transfer", transfer, persistent=False)

    @property
    def planes_at_once(self) -> int:
        """How many planes a call should take, so that its work stays small in memory."""
        return max(_NODES_AT_ONCE // (self.fft_size * self.shape[1]), 1)

    def forward(self, z: Tensor, zernike: Tensor, apodisation: Tensor) -> Tensor:
        """Return h in the planes at `z` from the origin, as (planes, *shape). A perfect focus is near 1."""
        z = self.direction * z
        emission, *excitation = (self._propagate(pupil(z, zernike, apodisation)) for pupil in self.pupils)
        if self.pinhole_transfer is None:
            return emission
        return excitation[0] * torch.fft.irfft2(torch.fft.rfft2(emission) * self.pinhole_transfer, self.shape)

    def _propagate(self, pupil: Tensor) -> Tensor:
        """Return the intensity on the nodes, from a pupil for each plane with its axes as (X, Y)."""
        columns = torch.fft.ifft(pupil, self.fft_size, norm="forward")[..., : self.shape[0]]
        field = torch.fft.ifft(columns.mT, self.fft_size, norm="forward")[..., : self.shape[1]]
        return field.real.square() + field.imag.square()


class _Pupil(nn.Module):
    """The integrand at one wavelength, on a square grid of cells whose FFT has the given `period`.

    `corner` is the (f, y, x) of the first node in the plane z = 0. Rays fade out before they land at
    `farthest_ray` from the axis, where they would reach the window of a repeat.
    """

    terms: Tensor
    apodisation_terms: Tensor
    amplitude: Tensor
    phase: Tensor
    phase_per_z: Tensor
    landing: Tensor
    slope: Tensor

    def __init__(
        self,
        microscope: Microscope,
        wavelength: float,
        last_term: int,
        period: float,
        corner: Sequence[float],
        farthest_ray: float,
    ) -> None:
        super().__init__()
        self.farthest_ray = farthest_ray
        cell = wavelength / period
        half = math.floor(microscope.na / cell) + _EDGE_CELLS
        x, y = cell * np.mgrid[-half : half + 1, -half : half + 1]
        sine = np.hypot(y, x)
        wavenumber = 2 * math.pi / wavelength

        perfect = _sample_perfect_pupil(microscope, wavenumber, corner[0], sine, cell)
        perfect *= np.exp(1j * wavenumber * (corner[1] * y + corner[2] * x))
        # The polynomials grow quickly outside the pupil, so there they keep their values at its edge.
        radius = np.maximum(sine, microscope.na)
        terms = evaluate_terms(range(FIRST_TERM, last_term + 1), y / radius, x / radius)
        slope, landing = _trace_rays(microscope, sine.clip(max=microscope.na), corner[0])
        arrays = {
            "terms": terms * microscope.wavelength / wavelength,
            "apodisation_terms": evaluate_terms(APODISATION_TERMS, y / radius, x / radius),
            "amplitude": np.abs(perfect) * cell**2 / (math.pi * microscope.na**2),
            "phase": np.angle(perfect),
            "phase_per_z": wavenumber * (microscope.refractive_index - microscope.trace_to_plane(sine)),
            "landing": landing.clip(-period / 2, period / 2),  # What lands further out is filtered away.
            "slope": slope,
        }
        for name, array in arrays.items():
            self.register_buffer(name, to_tensor(array), persistent=False)

    def forward(self, z: Tensor, zernike: Tensor, apodisation: Tensor) -> Tensor:
        """Return the complex pupil for each plane, as (planes, X, Y)."""
        phase = self.phase + (zernike[:, None, None] * self.terms).sum(0)
        amplitude = self.amplitude * (apodisation[:, None, None] * self.apodisation_terms).sum(0).exp()
        pupil = torch.complex(amplitude * phase.cos(), amplitude * phase.sin())
        z = z[:, None, None]
        defocus = z * self.phase_per_z
        distance = (self.landing + z * self.slope).abs() / self.farthest_ray
        kept = torch.sin(2 * math.pi * (1 - distance).clamp(0, 0.25)).square()
        return pupil * torch.complex(kept * defocus.cos(), kept * defocus.sin())


def build_sampler(centres: Tensor, nodes: int, width: float, blur: Tensor | float = 0.0) -> Tensor:
    """Return the weights that turn a line of nodes into pixels, as (*centres.shape, nodes).

    A pixel is the mean over `width` about its centre, after a Gaussian of standard deviation `blur`.
    All three are in node steps, and `centres` count from the middle node.
    """
    period = 2 * nodes
    count = math.ceil((1 - BAND) * period)
    frequency = (torch.arange(count, dtype=centres.dtype, device=centres.device) + 0.5) / period
    # This passes the band and stops its aliases, and falls smoothly so that the weights stay local.
    passed = torch.cos(math.pi / 2 * ((frequency - BAND) / (1 - 2 * BAND)).clamp(0, 1)).square()
    transfer = passed * torch.sinc(frequency * width) * torch.exp(-2 * (math.pi * blur * frequency) ** 2)
    positions = torch.arange(nodes, dtype=centres.dtype, device=centres.device) - nodes // 2
    at_pixels = 2 * math.pi * centres[..., None] * frequency
    at_nodes = 2 * math.pi * frequency[:, None] * positions
    weights = (transfer * at_pixels.cos()) @ at_nodes.cos() + (transfer * at_pixels.sin()) @ at_nodes.sin()
    return 2 / period * weights


def to_tensor(values: np.ndarray | Sequence[float] | float) -> Tensor:
    """Return a tensor of torch's default type, on its default device."""
    return torch.tensor(values, dtype=torch.get_default_dtype())


def _trace_rays(microscope: Microscope, sine: np.ndarray, focus: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each ray's slope, and its signed distance from the axis in the plane at the travel `focus`."""
    slope = sine / microscope.trace_to_plane(sine).clip(1e-3)
    slope_in_specimen = sine / np.sqrt((microscope.object_index**2 - sine**2).clip(1e-6))
    slope_in_specimen[sine > microscope.object_index] = 0  # Such a ray crosses no distance: it dies away.
    return slope, focus * slope - microscope.depth * slope_in_specimen


def _sample_perfect_pupil(
    microscope: Microscope, wavenumber: float, focus: float, sine: np.ndarray, cell: float
) -> np.ndarray:
    """Return the complex pupil at the travel `focus`, for rays with these sines, on cells of this side.

    Its edge and the critical angle are too sharp for any grid, so it is filtered along the radius.
    """
    reach = _EDGE_CELLS * _STEPS_IN_A_CELL
    step = cell / _STEPS_IN_A_CELL
    line = step * np.arange(-reach, math.ceil(sine.max() / step) + reach + 1)
    path = microscope.trace_through_specimen(line) - focus * microscope.trace_to_plane(line)
    pupil = ((microscope.na - line) / step + 0.5).clip(0, 1) * np.exp(1j * wavenumber * path)
    lags = np.arange(-reach, reach + 1) / _STEPS_IN_A_CELL
    lanczos = np.sinc(lags) * np.sinc(lags / _EDGE_CELLS)
    return np.interp(sine, line[reach:-reach], np.convolve(pupil, lanczos / lanczos.sum(), "valid"))
