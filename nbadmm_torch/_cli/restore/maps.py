"""The maps that go with an image: those that options name, and the mask that its own file carries."""

import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nbadmm_torch._cli.axes import space_last
from nbadmm_torch._files import Picture, open_images, read_image, split_hdu
from nbadmm_torch._files.fits.hdus import FLAGS, WEIGHTS, flagged
from nbadmm_torch._files.source import Entry

_FEW_MARKED = 0.25  # Of the pixels. A MASK extension that marks fewer marks the bad ones.
_DEVIATIONS = ("ERR", "ERROR", "SIGMA", "RMS", "UNCERT")  # Extensions that hold a standard deviation.
_UNCERTAINTY_TYPES = {"StdDevUncertainty": "ERR", "VarianceUncertainty": "VAR", "InverseVariance": "IVAR"}

Map = float | np.ndarray


@dataclass(frozen=True)
class MapFile:
    """A file given as a map. It may hold one for each image of the input, such as a flat for each chip."""

    path: Path
    pictures: Sequence[Picture]

    def for_image(self, images: Sequence[Entry], number: int) -> Picture:
        """The only map, or the one with the image's version or name, or else the one in its place."""
        pictures, key = self.pictures, _pairing_key(images[number].name)
        if len(pictures) == 1:
            return pictures[0]
        if key and len(same := [picture for picture in pictures if _pairing_key(picture.name) == key]) == 1:
            return same[0]
        if len(pictures) == len(images):
            return pictures[number]
        if len(images) > 1:
            raise ValueError(
                f"{self.path} holds {len(pictures)} maps, which do not pair with {len(images)} images"
            )
        largest = max(range(len(pictures)), key=lambda n: pictures[n].data.size)
        warnings.warn(
            f"{self.path} holds {len(pictures)} maps, and only number {largest} is used", stacklevel=2
        )
        return pictures[largest]


@dataclass(frozen=True)
class OwnExtension:
    """A map given as `[HDU]`, which each FITS input holds for itself."""

    hdu: str

    def locate(self, source: Path) -> Path:
        """Return FILE[HDU] for the input `source`."""
        return Path(f"{split_hdu(source)[0]}[{self.hdu}]")


def parse_map(value: str | Path) -> float | Path | OwnExtension:
    """Return the number that an option was given, or else the extension or the file."""
    if isinstance(value, str):
        with suppress(ValueError):
            return float(value)
    if (match := re.fullmatch(r"\[([^][]+)\]", str(value))) and not Path(value).exists():
        return OwnExtension(match[1])
    return Path(value)


def read_map(name: str, path: Path, mapped: bool) -> MapFile:
    """Return the maps in the file that the option `name` was given."""
    with open_images(path, mapped=mapped, thin=True, every_version=True) as images:
        pictures = [image.read() for image in images]
    if name == "mask":
        pictures = [replace(picture, data=_observed(picture, path)) for picture in pictures]
    if name == "variance":
        pictures = [replace(picture, data=_convert_to_variance(picture, path)) for picture in pictures]
    return MapFile(path, pictures)


def read_frames(path: Path, mapped: bool) -> np.ndarray:
    """Repeated frames along the first axis, without axes of length 1 or frames that were never taken."""
    picture = read_image(path, mapped=mapped)
    order = space_last(picture, 3 if picture.length("Z") > 1 and picture.data.squeeze().ndim > 3 else 2)
    frames = picture.data.transpose(order).squeeze()
    if picture.mask is None:
        return frames
    observed = np.broadcast_to(picture.mask, picture.data.shape).transpose(order).squeeze()
    return frames[observed.reshape(len(frames), -1).any(1)]


def with_flags(maps: Mapping[str, Map], picture: Picture, notes: list[str]) -> Mapping[str, Map]:
    """`maps`, with a mask that also leaves out what the picture's own file says was not measured."""
    if picture.mask is None or not (share := 1 - float(picture.mask.mean())):
        return maps
    notes.append(
        f"the file flags {100 * share:.3g}% of the pixels as bad or never taken; "
        "they are treated as unobserved"
    )
    return {**maps, "mask": np.logical_and(picture.mask, maps.get("mask", True))}


def _pairing_key(name: str) -> str:
    """What SCI,2 and SKY,2 have in common. Writers make up names such as Image0, which pair nothing."""
    return "" if re.fullmatch(r"Image\d+", name) else name.rpartition(",")[2]


def _observed(picture: Picture, path: Path) -> np.ndarray:
    """What a mask's file says was observed. FITS extensions of flags say it the other way round."""
    observed, hdu = np.nan_to_num(picture.data) != 0, picture.hdu
    role = hdu and hdu.role
    if hdu and role in FLAGS and (role != "MASK" or (split_hdu(path)[1] and observed.mean() < _FEW_MARKED)):
        warnings.warn(f"{path} holds flags, so it is taken to mark the bad pixels", stacklevel=2)
        return ~flagged(picture.data, picture.header, hdu.primary)
    if role == "MASK" and observed.mean() < 0.5:
        warnings.warn(f"{path} is mostly 0, which to --mask means unobserved; is it inverted?", stacklevel=2)
    return observed


def _convert_to_variance(picture: Picture, path: Path) -> np.ndarray:
    """Return the variance that a map states. A FITS extension may hold its root or its inverse instead."""
    if picture.hdu is None:
        return picture.data
    role = _UNCERTAINTY_TYPES.get(picture.header.get("UTYPE"), picture.hdu.role)  # Astropy writes that card.
    if role in _DEVIATIONS:
        warnings.warn(f"{path} is taken to hold standard deviations, so it is squared", stacklevel=2)
        return np.square(picture.data, dtype=np.float64)
    if role in WEIGHTS:
        warnings.warn(f"{path} is taken to hold inverse variances, so it is inverted", stacklevel=2)
        with np.errstate(divide="ignore"):  # An infinite variance marks a pixel as unobserved.
            return np.reciprocal(picture.data, dtype=np.float64)
    return picture.data


def aligned(name: str, own: Picture, image: Picture, labelled: str, depth: bool) -> np.ndarray:
    """A map with the image's axes: matched by their names, or else by their places, or else by length.

    The image's file `labelled` its axes so. Of axes with one length, Z is preferred if it is `depth`.
    """
    option = name.replace("_", "-")
    shape = image.data.shape
    long = [axis for axis, n in enumerate(own.data.shape) if n > 1]
    data, letters = own.data.squeeze(), [own.axes[axis] for axis in long]
    if own.length("X") == 1 < own.length("Y") and "Q" in letters:  # A last axis of length 1 was taken for X.
        letters = list("YX".rjust(data.ndim, "Q"))

    def fit(places: Sequence[int]) -> bool:
        return [shape[place] for place in places if place >= 0] == list(data.shape)

    by_name = [-1 if letter == "Q" else image.axes.find(letter) for letter in letters]
    by_place = long if own.data.ndim == len(shape) else [-1] * len(long)
    all_long = [axis for axis, n in enumerate(shape) if n > 1]
    # A map that is labelled as its image was shares that file's mistakes.
    candidates = [by_place, by_name, all_long] if own.axes == labelled else [by_name, by_place, all_long]
    if (places := next(filter(fit, candidates), None)) is None:
        space = [image.axes.index(letter) for letter in letters if letter in "YX"]
        stack = [axis for axis in all_long if image.axes[axis] not in "YX"]
        choices = [[*c, *space] for c in itertools.combinations(stack, max(len(long) - len(space), 0))]
        if not (choices := list(filter(fit, choices))):
            raise ValueError(
                f"--{option} of shape {own.data.shape} does not fit the image, which is {image.axes} {shape}"
            )
        places = max(reversed(choices), key=lambda choice: depth and image.axes.find("Z") in choice)
        if len(choices) > 1:
            taken = "".join(image.axes[place] for place in places)
            advice = "if they are not, give the map the image's shape, with 1 where it does not vary"
            warnings.warn(f"the axes of --{option} are taken to be {taken}; {advice}", stacklevel=2)
    data = data.transpose(np.argsort(places))
    return data[tuple(slice(None) if axis in places else None for axis in range(len(shape)))]
