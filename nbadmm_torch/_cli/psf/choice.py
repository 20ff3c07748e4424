"""Choosing the PSF for each image, from files, widths or optics."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nbadmm_torch as nb
from nbadmm_torch._cli import shared
from nbadmm_torch._cli.axes import channels_may_be_depth, depth_axis, space_last
from nbadmm_torch._cli.psf.files import PsfFile, best_sampled, read_psf_file
from nbadmm_torch._cli.psf.making import from_optics
from nbadmm_torch._cli.psf.microscopes import SUFFIX, Microscopes, read_microscopes, resolve_optics
from nbadmm_torch._cli.psf.options import Optics, pixel_sizes
from nbadmm_torch._cli.psf.sampling import Sampling
from nbadmm_torch._files import Picture
from nbadmm_torch._ops.blur import gaussian_to_fit
from nbadmm_torch._psf.window import stacked

_FEW_CHANNELS = 4  # A PSF file with more planes, and not one for each channel, is a stack.
_WIDEST_SIGMA = {2: 500.0, 3: 50.0}  # Pixels. The window is eight widths across, on every axis.


class Blur(NamedTuple):
    """What one image gets."""

    psf: np.ndarray | None  # Broadcasts against the image, once that has its spatial axes last.
    ndim: int | None  # `None` if nothing says.
    sampling: Sampling  # The image's.
    origin: str | None  # In words.
    notes: list[str]  # What was also raised as warnings.
    weights: np.ndarray | None = (
        None  # For a varying PSF, whose parts are then along the first axis of `psf`.
    )

    def argument(self) -> "np.ndarray | nb.VaryingPSF | None":
        """As `restore` takes it."""
        return self.psf if self.psf is None or self.weights is None else nb.VaryingPSF(self.psf, self.weights)


@dataclass(frozen=True)
class PsfChoice:
    files: list[list[PsfFile]]  # For each `--psf`, the images in it.
    widths: list[float] | None
    optics: Optics | Microscopes | None  # From the options, or from `--psf` files of fitted optics.
    pixel_size: Mapping[str, float]
    ndim: int | None
    upsample: int

    @staticmethod
    def of(
        files: Sequence[Path],
        sigma: str | None,
        optics: Optics | None = None,
        *,
        pixel_size: str | None = None,
        psf_pixel_size: str | None = None,
        ndim: int | None = None,
        upsample: int = 1,
    ) -> "PsfChoice":
        """Check the options and read the files, once for all images."""
        optical = "--optics-from-file" if optics is not None and optics.from_file else "--na"
        sources = {"--psf": bool(files), "--psf-sigma": sigma is not None, optical: optics is not None}
        if len(given := [name for name, is_given in sources.items() if is_given]) > 1:
            raise ValueError(f"give {given[0]} or {given[1]}, not both")
        if psf_pixel_size is not None and not files:
            raise ValueError("--psf-pixel-size describes a --psf file, but none is given")
        sizes = pixel_sizes(pixel_size, "--pixel-size")
        if any(holds_optics := [path.suffix.lower() == SUFFIX for path in files]):
            if not all(holds_optics) or psf_pixel_size is not None:
                raise ValueError(
                    "a --psf file of optics goes neither with images of a PSF nor with --psf-pixel-size"
                )
            return PsfChoice([], None, read_microscopes(files), sizes, ndim, upsample)
        read = [read_psf_file(path, pixel_sizes(psf_pixel_size, "--psf-pixel-size")) for path in files]
        widths = None if sigma is None else _widths(sigma, ndim or 2)
        return PsfChoice(read, widths, optics, sizes, ndim, upsample)

    @property
    def may_have_depth(self) -> bool:
        """Before any image is looked at."""
        volumes = any(version.space == "ZYX" for versions in self.files for version in versions)
        deep = volumes or self.optics is not None or len(self.widths or ()) == 3
        return deep if self.ndim is None else self.ndim == 3

    def for_picture(self, picture: Picture) -> Blur:
        """Choose, and say what was chosen and done."""
        sampling, notes, weights = Sampling.of(picture, self.pixel_size), list[str](), None
        if self.files:
            files = self._files_for(picture, sampling, notes)
            kernels = [kernel for file in files for kernel in file.kernels(sampling, self.upsample, notes)]
            origin, unit = _named(files, len(kernels), picture), files[0].sampling.unit
            weights = None if files[0].weights is None else _weights_for(files[0], picture, self.upsample)
        elif self.optics is not None:
            microscopes = self.optics
            if isinstance(microscopes, Optics):
                microscopes = resolve_optics(microscopes, picture)
            made = from_optics(microscopes, picture, self.pixel_size, self.ndim, upsample=self.upsample)
            kernels, origin, unit = made.kernels, made.origin, "µm"
        elif self.widths is not None:
            kernels, unit = [gaussian_to_fit(self.widths).numpy()], None
            origin = f"a Gaussian of sigma {', '.join(f'{width:g}' for width in self.widths)} pixels"
        else:
            return Blur(None, self.ndim, _with_unit(sampling, picture, None), None, notes)
        if self.ndim not in (None, ndim := kernels[0].ndim):
            raise ValueError(f"--ndim is {self.ndim}, but the PSF has {ndim} axes")
        psf = _along_channels(kernels, picture) if weights is None else stacked(kernels)
        if self.ndim is None:
            notes += self._doubts_about_axes(picture, kernels[0])
        if self.optics is not None or len(kernels) > 1 or any(len(file) > 1 for file in self.files):
            shared.show(f"PSF: {origin}")
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return Blur(psf, ndim, _with_unit(sampling, picture, unit), origin, notes, weights)

    def _files_for(self, picture: Picture, sampling: Sampling, notes: list[str]) -> list[PsfFile]:
        """The images to take from the `--psf` files, with their planes as depth or as separate PSFs."""
        versions = self.files[0]
        one_sampling = len({str(version.sampling) for version in versions}) == 1
        if len(self.files) == 1 and one_sampling and len(versions) == picture.length("V") > 1:
            files = versions
        else:
            files = [best_sampled(versions, sampling, self.upsample, notes) for versions in self.files]
        if len(files) > 1 and any(file.weights is not None for file in files):
            raise ValueError("a varying PSF serves every channel, so give no other --psf with it")
        for i, file in enumerate(files):
            planes = len(file.picture.data)
            if file.weights is not None or not (file.unnamed_planes or file.picture.axes == "CYX"):
                continue
            with_channels = len(files) == picture.length("V") and planes == picture.length("C")
            if (len(files) == 1 or with_channels) and self._one_psf_per_plane(file, picture, sampling):
                if file.unnamed_planes:
                    notes.append(
                        f"{file.name}: each of its {planes} planes is the PSF of one band, channel or view"
                    )
                files[i] = file.with_axes("CYX")
            elif not file.unnamed_planes:  # Some programs label the planes of any stack as channels.
                notes.append(f"{file.name}: its planes are labelled as channels; they are taken as depth")
                files[i] = file.with_axes("ZYX")
        if len({file.space for file in files}) > 1:
            raise ValueError("the --psf files must be all planes or all volumes")
        return files

    def _one_psf_per_plane(self, file: PsfFile, picture: Picture, sampling: Sampling) -> bool:
        """Whether the planes of a file, unnamed or labelled as channels, are separate PSFs and not depth."""
        planes, depth = len(file.picture.data), depth_axis(picture)
        if self.ndim is not None:
            return self.ndim == 2
        if "arcsec" in (sampling.unit, file.sampling.unit) and planes in picture.data.shape[:-2]:
            return picture.length("Z") == 1  # The sky has no depth.
        matches = planes in map(picture.length, "CSV")
        if file.unnamed_planes:
            return matches and (depth is None or picture.data.shape[depth] == 1)
        return matches or (planes <= _FEW_CHANNELS and bool(set(picture.axes) & set("CS")))

    def _doubts_about_axes(self, picture: Picture, kernel: np.ndarray) -> Iterator[str]:
        depth = depth_axis(picture)
        unnamed = 1 if depth is None or picture.axes[depth] == "Z" else picture.data.shape[depth]
        if kernel.ndim == 3 and unnamed > 1 and (picture.header is not None or len(kernel) == unnamed):
            yield f"the image's unnamed axis of length {unnamed} is taken as depth; if it is not, give --axes"
        elif kernel.ndim == 2 and unnamed > 1 and self.optics is not None:
            yield (
                f"the image's {unnamed} planes are restored one by one, since the file does not say that "
                "they are depth; if they are, give the Z step with --pixel-size Z,Y,X"
            )
        elif kernel.ndim == 2 and channels_may_be_depth(picture):
            yield (
                f"the image's {picture.length('C')} planes are labelled as channels, and are restored one by "
                f"one; if they are depth, give --axes {picture.axes.replace('Z', 'Q').replace('C', 'Z')}"
            )


def read_one_psf(file: Path | None, sigma: str | None, picture: Picture | None = None) -> np.ndarray | None:
    """For commands that treat all channels alike. `picture` gives the pixel size."""
    choice = PsfChoice.of([] if file is None else [file], sigma)
    if choice.optics is not None:
        raise ValueError(f"{file} holds optics, but this command takes an image of a PSF; write a .tif")
    if any("C" in version.picture.axes for versions in choice.files for version in versions):
        raise ValueError(
            f"{file} holds a PSF for each channel or part of the frame, but this command takes only one"
        )
    return choice.for_picture(picture or Picture(np.empty((0, 0)), "YX")).psf


def _widths(sigma: str, ndim: int) -> list[float]:
    widths = shared.numbers(sigma, "--psf-sigma")
    widths *= ndim if len(widths) == 1 else 1
    if len(widths) > 3:
        raise ValueError(f"--psf-sigma takes one, two or three widths, got {sigma!r}")
    if not all(0 < width <= _WIDEST_SIGMA[len(widths)] for width in widths):
        raise ValueError(
            f"--psf-sigma must be above 0 and at most {_WIDEST_SIGMA[len(widths)]:g} pixels, got {sigma}"
        )
    return widths


def _named(files: Sequence[PsfFile], count: int, picture: Picture) -> str:
    """Where `count` PSFs came from, in words."""
    names = [f"{f.name} (pixels of {f.sampling})" if f.sampling.sizes else f.name for f in files]
    if files[0].weights is not None:
        return f"{names[0]}, which varies over {count} parts of the frame"
    if len(files) == count > 1:
        kind = "view" if count == picture.length("V") else "channel"
        labels = picture.channel_names if kind == "channel" and len(picture.channel_names) == count else ()
        names = [f"{name} for {kind} {labels[i] if labels else i}" for i, name in enumerate(names)]
    return ", ".join(names)


def _with_unit(sampling: Sampling, picture: Picture, of_psf: str | None) -> Sampling:
    """A size that only `--pixel-size` gives is in the PSF's unit, or else an angle if the file is FITS."""
    on_sky = picture.header is not None and "Z" not in sampling.sizes
    return sampling._replace(unit=sampling.unit or of_psf or ("arcsec" if on_sky else "µm"))


def _weights_for(file: PsfFile, picture: Picture, upsample: int) -> np.ndarray:
    """The weights of a varying PSF, on the result's grid."""
    assert file.weights is not None
    weights, ndim = file.weights, len(file.space)
    frame = tuple(picture.data.shape[axis] for axis in space_last(picture, ndim)[-ndim:])
    if any(n not in (1, wanted) for n, wanted in zip(weights.shape[1:], frame, strict=True)):
        raise ValueError(
            f"{file.name} varies over a frame of shape {weights.shape[1:]}, but the image's is {frame}; "
            "measure it on the same part of the detector"
        )
    for axis in range(1, weights.ndim):
        weights = weights.repeat(upsample if weights.shape[axis] > 1 else 1, axis)
    return weights


def _along_channels(kernels: list[np.ndarray], picture: Picture) -> np.ndarray:
    """One PSF as it is, or several along the image's views or channels, or both with the views outermost."""
    if len(kernels) == 1:
        return kernels[0]
    ndim, shape = kernels[0].ndim, picture.data.shape
    leading = space_last(picture, ndim)[:-ndim]
    views = [axis for axis in leading if picture.axes[axis] == "V"]
    # In a file that does not name its axes, the PSFs say that the last stacked one holds channels.
    channels = [axis for letter in "CSQ" for axis in reversed(leading) if picture.axes[axis] == letter]
    channels = [axis for axis in channels if shape[axis] > 1][:1]
    for axes in (views, channels, views + channels):
        if math.prod(shape[axis] for axis in axes) == len(kernels):
            psfs = stacked(kernels)
            psfs = psfs.reshape(*(shape[axis] for axis in axes), *psfs.shape[1:])
            psfs = psfs.swapaxes(0, 1) if len(axes) == 2 else psfs  # `restore` gets the views last.
            return psfs[tuple(slice(None) if axis in axes else None for axis in leading)]
    counted = views or channels
    raise ValueError(
        f"there are PSFs for {len(kernels)} {'views' if views else 'channels'}, but the image has "
        f"{shape[counted[0]] if counted else 'none'}; its axes are {picture.axes}"
    )
