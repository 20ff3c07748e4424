"""The maps that go with an image: those that options name, and the mask that its own file carries."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nbadmm_torch._cli import shared
from nbadmm_torch._files import Picture, read_image


def read_map(name: str, value: str | Path, mapped: bool) -> float | Picture:
    """The number or the file that the option `name` was given."""
    if isinstance(value, str):
        with suppress(ValueError):
            return float(value)
    picture = read_image(Path(value), mapped=mapped)
    return replace(picture, data=_observed(picture, value)) if name == "mask" else picture


def maps_for(
    picture: Picture, order: Sequence[int], given: Mapping[str, float | Picture], notes: list[str]
) -> dict[str, Any]:
    """Arguments for `restore`, to go with `picture` once its axes are in this `order`."""
    axes = "".join(picture.axes[axis] for axis in order)
    maps = {name: _aligned(v, axes) if isinstance(v, Picture) else v for name, v in given.items()}
    if picture.mask is not None and (share := 1 - float(picture.mask.mean())):
        notes.append(
            f"the file flags {100 * share:.3g}% of the pixels as bad or not measured; "
            "they are treated as unobserved and filled in"
        )
        warnings.warn(notes[-1], stacklevel=2)
        own = picture.mask.transpose(order)
        maps["mask"] = own & maps["mask"] if "mask" in maps else own
    return maps


def _observed(picture: Picture, path: str | Path) -> np.ndarray:
    """What a mask's file says was observed. FITS extensions of flags say it the other way round."""
    observed, extension = np.nan_to_num(picture.data) != 0, picture.hdu and picture.name.partition(",")[0]
    if extension in ("DQ", "BPM"):
        warnings.warn(f"{path} holds flags, so its zeros are taken as the observed pixels", stacklevel=2)
        return picture.data == 0
    if extension == "MASK" and observed.mean() < 0.5:
        warnings.warn(f"{path} is mostly 0, which to --mask means unobserved; is it inverted?", stacklevel=2)
    return observed


def _aligned(value: Picture, axes: str) -> np.ndarray:
    """A map with its axes in the image's order. Its unnamed axes count from the end."""
    if not set(value.axes) <= set(axes) - {"Q"}:
        return value.data.transpose(shared.space_last(value.axes, 2))
    data = value.data.transpose([value.axes.index(axis) for axis in axes if axis in value.axes])
    return data[tuple(slice(None) if axis in value.axes else None for axis in axes)]
