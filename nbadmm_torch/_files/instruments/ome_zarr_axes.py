"""The axes of an OME-Zarr image and the step along each, as versions 0.1 to 0.6 record them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nbadmm_torch._files.errors import FileError
from nbadmm_torch._files.picture import name_axes

Metadata = Mapping[str, Any]


class Axis(NamedTuple):
    letter: str  # As in `Picture.axes`.
    step: float  # Between the pixels of the finest level, in `unit`. NaN if it is unknown.
    unit: str | None


def read_axes(path: Path, multiscale: Metadata, ndim: int) -> list[Axis]:
    """Return the `ndim` axes of the finest level of `multiscale`, which is an entry of "multiscales"."""
    own = multiscale["datasets"][0].get("coordinateTransformations") or []
    common = multiscale.get("coordinateTransformations") or []  # To all levels.
    systems = {system["name"]: system["axes"] for system in multiscale.get("coordinateSystems") or ()}
    if systems:
        # From version 0.6, the levels lead to one of several coordinate systems: the "intrinsic" one.
        intrinsic = _get_system_name(own[-1], "output") if own else None
        if intrinsic not in systems:
            intrinsic = list(systems)[-1]
        declared = systems[intrinsic]
    else:
        # Before version 0.4 an axis was only a name, and before 0.3 all five were implied.
        named = multiscale.get("axes", "tczyx")
        declared = [{"name": axis} if isinstance(axis, str) else axis for axis in named]
        own = [*own, *common]
        common = []
    if len(declared) != ndim:
        raise FileError(path, f"its OME metadata does not name each of the {ndim} axes of its array")

    steps = _multiply_scales(own, ndim)
    units = [axis.get("unit") for axis in declared]
    for transformation in common:
        # Another system may be an atlas or an expanded specimen, so it only fills in units that are lacking.
        other = systems.get(_get_system_name(transformation, "output"), [])
        if _get_system_name(transformation, "input") != intrinsic or len(other) != ndim:
            continue
        factors = _multiply_scales([transformation], ndim)
        for index, axis in enumerate(other):
            if units[index] is None and axis.get("unit") and np.isfinite(factors[index]):
                units[index] = axis["unit"]
                steps[index] *= factors[index]
    return list(map(Axis, _choose_letters(declared), steps.tolist(), units))


def _get_system_name(transformation: Metadata, end: str) -> str | None:
    """Return the name of the coordinate system at its "input" or "output". Drafts of 0.6 give it bare."""
    system = transformation.get(end)
    return system.get("name") if isinstance(system, Mapping) else system


def _multiply_scales(transformations: Sequence[Metadata], ndim: int) -> np.ndarray:
    """Return the factor by which they stretch each axis, of shape (ndim,). NaN if they mix the axes."""
    factors = np.ones(ndim)
    for transformation in transformations:
        if "scale" in transformation:
            factors *= np.abs(transformation["scale"])  # A negative scale only mirrors the axis.
        elif transformation.get("type") == "sequence":
            factors *= _multiply_scales(transformation["transformations"], ndim)
        elif transformation.get("type") not in ("identity", "translation"):
            factors *= np.nan
    return factors


def _choose_letters(declared: Sequence[Metadata]) -> str:
    """Return a letter for each axis. Unless they are called y and x, the last axes of space are Z, Y, X."""
    letters = []
    for axis in declared:
        name = axis["name"].upper()
        by_name = name if name in tuple("TCZYX") else "Q"
        letters.append({"time": "T", "channel": "C"}.get(axis.get("type", ""), by_name))
    if not {"Y", "X"} <= set(letters):
        space = [index for index, axis in enumerate(declared) if axis.get("type") == "space"]
        if len(space) < 2:
            space = [len(declared) - 2, len(declared) - 1]
        for index, letter in zip(reversed(space), "XYZ", strict=False):
            letters[index] = letter
    return name_axes("".join(letters))
