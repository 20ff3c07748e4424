"""PSFs made from optics, from a file of beads, or from both."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nbadmm_torch._cli.axes import depth_axis, space_last
from nbadmm_torch._cli.psf.microscopes import Microscopes
from nbadmm_torch._cli.psf.sampling import Sampling, card
from nbadmm_torch._files import Picture
from nbadmm_torch._files.picture import PSF_PARTS
from nbadmm_torch._psf.beads import average_of_beads
from nbadmm_torch._psf.fitting import fit_psf
from nbadmm_torch._psf.optics import OpticalPSF
from nbadmm_torch._psf.varying import averages_in_parts
from nbadmm_torch._psf.window import stacked

Size = int | Sequence[int] | None
_FRAME = 8  # The side of the frame that marks a fitted bead, in Airy radii.


class BeadField(NamedTuple):
    """The beads that one PSF was made from."""

    image: np.ndarray
    centres: np.ndarray  # A row of pixel coordinates for each.
    frame: Sequence[int]  # The (Y, X) shape of the box that marks one.


class MadePsf(NamedTuple):
    kernels: list[np.ndarray]  # One for each channel, or with `weights` for each part of the frame.
    sampling: Sampling
    origin: str  # In words.
    fields: Sequence[BeadField] = ()  # One for each kernel, if they come from beads.
    weights: np.ndarray | None = None
    models: Sequence[OpticalPSF] = ()  # One for each kernel, if they come from optics.

    @property
    def axes(self) -> str:
        return "ZYX"[-self.kernels[0].ndim :]

    def pictures(self, history: str) -> list[Picture]:
        """The images of its file."""
        sizes, unit = self.sampling.along(self.axes).as_recorded()
        first = Picture(self.kernels[0], self.axes, sizes, unit, history=history)
        if self.weights is None:
            several = replace(first, data=stacked(self.kernels), axes="C" + self.axes)
            return [first if len(self.kernels) == 1 else several]
        parts = zip(PSF_PARTS, (stacked(self.kernels), self.weights), strict=True)
        return [replace(first, data=data, axes="Q" + self.axes, name=name) for name, data in parts]


def from_optics(
    microscopes: Microscopes,
    like: Picture | None,
    pixel_size: Mapping[str, float],
    ndim: int | None,
    size: Size = None,
    upsample: int = 1,
) -> MadePsf:
    """Return a PSF for each channel, as large as the image needs. It has depth if that or the pixel has."""
    sampling = Sampling(pixel_size, None) if like is None else Sampling.of(like, pixel_size)
    deep = "Z" in pixel_size or (like is not None and like.length("Z") > 1)
    if microscopes.holds_only_planes:
        if ndim == 3:
            raise ValueError("these optics were made for one plane, so they give no PSF with depth")
        deep = False
    axes = "ZYX"[-(ndim or 2 + deep) :]
    sampling = _check_sampling(sampling, axes).finer(upsample)
    frame = None
    if like is not None and size is None and (len(axes) == 2 or depth_axis(like) is not None):
        frame = [upsample * like.data.shape[axis] for axis in space_last(like, len(axes))[-len(axes) :]]
    sizes = [sampling.sizes[axis] for axis in axes]
    grid: dict[str, Any] = {"pixel_size": sizes, "size": size, "image_shape": frame}
    models = [OpticalPSF(**channel | grid).requires_grad_(False) for channel in microscopes.channels]
    kernels = [model().numpy() for model in models]
    return MadePsf(kernels, sampling, f"{microscopes.origin}, pixels of {sampling}", models=models)


def from_fit(
    beads: Picture,
    microscopes: Microscopes,
    diameter: float,
    like: Picture | None,
    pixel_size: Mapping[str, float],
    ndim: int | None,
    size: Size,
    saturation: float | None,
) -> MadePsf:
    """Return each channel's optics, fitted to beads of this `diameter` in µm.

    They are drawn for the image `like`, or else for the image of the beads, which `pixel_size` describes.
    """
    images = _split_channels(beads, ndim)
    axes = "ZYX"[-images[0].ndim :]
    sizes = _check_sampling(Sampling.of(beads, pixel_size), axes).sizes
    if len(microscopes.channels) not in (1, len(images)):
        raise ValueError(
            f"there are optics for {len(microscopes.channels)} channels, but beads in {len(images)}"
        )
    saturation = card(beads, "SATURATE") if saturation is None else saturation
    fits = []
    fields = []
    for number, image in enumerate(images):
        channel = microscopes.channels[number % len(microscopes.channels)]
        optics = OpticalPSF(**channel, pixel_size=[sizes[axis] for axis in axes], size=1)
        fitted = fit_psf(image, optics, diameter, saturation=saturation)
        assert fitted.fit_report is not None
        frame = [round(_FRAME * optics.microscope.airy_radius / sizes[axis]) + 2 for axis in "YX"]
        fits.append(fitted)
        fields.append(BeadField(image, fitted.fit_report.centres, frame))

    found = microscopes._replace(channels=[fitted.arguments() for fitted in fits])
    if like is None:
        made = from_optics(found, beads, sizes, ndim or len(axes), size)
    elif like.pixel_size:
        made = from_optics(found, like, {}, ndim, size)
    else:
        warnings.warn(
            "the image of --like has no pixel size, so it is taken to have the beads'", stacklevel=2
        )
        depth = depth_axis(like)
        is_stack = depth is not None and like.data.shape[depth] > 1
        made = from_optics(found, like, sizes, ndim or (len(axes) if is_stack else 2), size)
    for model, fitted in zip(made.models, fits, strict=True):
        model.fit_report = fitted.fit_report
    return made._replace(fields=fields)


def from_beads(
    beads: Picture,
    pixel_size: Mapping[str, float],
    ndim: int | None,
    size: Size,
    saturation: float | None,
    grid: Size = None,
) -> MadePsf:
    """Return the mean of the beads in each channel, or in each cell of a `grid`."""
    sampling = Sampling.of(beads, pixel_size)
    images = _split_channels(beads, ndim, on_sky=sampling.unit == "arcsec")
    rank = images[0].ndim
    flattened = rank == 3 and ndim == 2
    if flattened and size is not None:
        size = (1, *([size] * 2 if isinstance(size, int) else size[-2:]))
    saturation = card(beads, "SATURATE") if saturation is None else saturation
    weights = None
    if grid is None:
        averages = [average_of_beads(image, size, saturation) for image in images]
    else:
        counts = [grid] * 2 if isinstance(grid, int) else list(grid)
        if len(images) > 1 or len(counts) > rank - flattened:
            raise ValueError("--grid takes one channel of beads, and divides Z only for a PSF with depth")
        averages, weights = averages_in_parts(
            images[0], [1] * (rank - len(counts)) + counts, size, saturation
        )
        weights = weights[:, 0] if flattened else weights
        images *= len(averages)
    fields = [
        BeadField(image, average.centres, average.psf.shape[-2:])
        for image, average in zip(images, averages, strict=True)
    ]
    psfs = [average.psf for average in averages]
    if flattened:
        psfs = [psf[psf.max((1, 2)).argmax()] for psf in psfs]
    origin = "the mean of " + "; ".join(map(str, averages))
    return MadePsf([psf / psf.sum() for psf in psfs], sampling, origin, fields, weights)


def _split_channels(beads: Picture, ndim: int | None, on_sky: bool = False) -> list[np.ndarray]:
    """Return the plane or the stack of each channel, with NaN where the file has no measurement."""
    if beads.mosaic > 1:
        raise ValueError(
            "the image is a colour mosaic, whose filters would pattern the PSF; demosaic it first"
        )
    depth = depth_axis(beads)
    rank = 3 if ndim == 3 or (depth is not None and beads.data.shape[depth] > 1) else 2
    if on_sky and ndim != 3:  # The planes of a cube of the sky are bands.
        rank = 2
        beads = replace(beads, axes=beads.axes.replace("Q", "C"))
    values = beads.data if beads.mask is None else np.where(beads.mask, beads.data, np.nan)
    data = values.transpose(space_last(beads, rank))
    images = data.reshape(-1, *data.shape[-rank:])
    if len(images) not in (1, *(n for a, n in zip(beads.axes, values.shape, strict=True) if a in "CSV")):
        raise ValueError(
            f"beads must be a plane or a Z stack, perhaps in channels; the axes are {beads.axes}. "
            "If the file has them wrong, name them with --axes"
        )
    return list(images)


def _check_sampling(sampling: Sampling, axes: str) -> Sampling:
    """Return the pixel size along these `axes` in µm, or raise if it is not known."""
    if sampling.unit == "arcsec":
        raise ValueError("--na describes a microscope, but the image's pixel size is an angle on the sky")
    if unknown := [axis for axis in axes if axis not in sampling.sizes]:
        what = "the Z step" if unknown == ["Z"] else f"the pixel size along {', '.join(unknown)}"
        advice = " as Z,Y,X, or --ndim 2 to take each plane alone" if "Z" in axes else ""
        raise ValueError(f"{what} is missing; give --pixel-size in µm{advice}")
    return Sampling(sampling.sizes, "µm").along(axes)
