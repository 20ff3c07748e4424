"""The PSF that the optical options and an image's pixel size describe."""

from collections.abc import Sequence

from nbadmm_torch._cli.psf_options import Optics
from nbadmm_torch._cli.psf_sampling import Sampling
from nbadmm_torch._files import Picture
from nbadmm_torch._psf.optics import optical_psf
from nbadmm_torch._psf.window import stacked


def from_optics(
    optics: Optics, sampling: Sampling, ndim: int, size: int | Sequence[int] | None = None
) -> tuple[Picture, str]:
    """A PSF for each wavelength, and what it was made from, in words."""
    axes = "ZYX"[-ndim:]
    if sampling.unit == "arcsec":
        raise ValueError("--na describes a microscope, but the image's pixel size is an angle on the sky")
    if unknown := [axis for axis in axes if axis not in sampling.sizes]:
        advice = " as Z,Y,X, or --ndim 2 to take each plane alone" if ndim == 3 else ""
        raise ValueError(
            f"the pixel size along {', '.join(unknown)} is unknown; give --pixel-size in µm{advice}"
        )
    sampling = sampling.along(axes)._replace(unit="µm")
    psfs = [
        optical_psf(
            na=optics.na,
            wavelength=emitted / 1000,
            refractive_index=optics.refractive_index,
            pixel_size=[sampling.sizes[axis] for axis in axes],
            pinhole=optics.pinhole,
            excitation=None if laser is None else laser / 1000,
            size=size,
        ).numpy()
        for emitted, laser in optics.light
    ]
    data, axes = (psfs[0], axes) if len(psfs) == 1 else (stacked(psfs), "C" + axes)
    return Picture(data, axes, sampling.sizes, "um"), f"{_in_words(optics)}, pixels of {sampling}"


def _in_words(optics: Optics) -> str:
    lens = f"NA {optics.na:g}, refractive index {optics.refractive_index:g}"
    emission = f"emission {', '.join(f'{emitted:g}' for emitted, _ in optics.light)} nm"
    if optics.pinhole is None:
        return f"wide field, {lens}, {emission}"
    excitation = f"excitation {', '.join(f'{laser or emitted:g}' for emitted, laser in optics.light)} nm"
    return f"confocal, pinhole {optics.pinhole:g} AU, {lens}, {emission}, {excitation}"
