"""The start of step 1: masking the pixels that hold a number, but no measurement of light.

A frame is screened once, as a whole, so its sample and its tiles agree on what was observed.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._extras import require
from nbadmm_torch._restoration.calibration import Calibration, calibrate
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.inspection import Inspection, inspect
from nbadmm_torch._restoration.padding import fringe_of_padding, padding_in
from nbadmm_torch._restoration.setup import Setup
from nbadmm_torch._restoration.spikes import Detector, is_sharp, spikes_in, suspects_in
from nbadmm_torch._restoration.steepness import steepness

Finder = Callable[[Frame], np.ndarray]  # The pixels to mask, in a part of a frame that is in memory.

_PART = (4, 512, 512)  # What is screened at once. It stays in the cache.
_MARGIN = (0, 16, 16)
_MOST_FRAMES = 16  # Of a lazy series, to read for its borders.
_UNBLURRED = 0.5  # The peak of a PSF under which an edge can be as sharp as that of padding.
_TOO_MANY = 0.05  # A share of suspects that can only be the tail of the noise.


def screened(series: Sequence[Frame], setup: Setup) -> tuple[Sequence[Frame], list[str]]:
    """The frames with padding and spikes masked, and the warnings."""
    notes: list[str] = []
    return _without_spikes(_without_padding(series, setup, notes), setup, notes), notes


def _without_padding(series: Sequence[Frame], setup: Setup, notes: list[str]) -> Sequence[Frame]:
    stride = -(-len(series) // _MOST_FRAMES) if is_lazy(series[0].image) else 1
    if (fringe := fringe_of_padding(series[::stride])) is None:
        return series
    masked, _ = _masked(series, partial(_padding, fringe))
    psf = setup.detected_psf()
    if (psf is None or psf.max() > _UNBLURRED) and _are_counts(inspect(masked, setup), setup):
        return series
    notes.append(
        "the image has zeros far below its darkest level, such as a border from registration or stitching; "
        f"they{' and the pixels mixed with them' * bool(fringe)} are treated as unobserved and filled in"
    )
    return masked


def _padding(fringe: int, part: Frame) -> np.ndarray:
    return padding_in(part.image, fringe)


def _are_counts(found: Inspection | None, setup: Setup) -> bool:
    """Whether the values are whole numbers of photons from zero up, so that zero can be darkness."""
    if found is None:
        return True
    sample = calibrate(found, setup).applied(found.sample)
    counts = (sample.image / sample.gain)[found.observed]
    return bool(np.max(sample.offset) <= 0 and np.abs(counts - counts.round()).mean() < 0.05)


def _without_spikes(series: Sequence[Frame], setup: Setup, notes: list[str]) -> Sequence[Frame]:
    limits, blurred = steepness(setup.detected_psf()), setup.psf is not None
    looked = cache(partial(inspect, series, setup))

    @cache  # Most images have no suspect, and never need it.
    def judge() -> Finder | None:
        found = looked()
        if found is None or (not blurred and is_sharp(_values(found.sample), limits)):
            return None
        return partial(_spikes, _pilot(found, limits, setup), limits, blurred)

    def find(part: Frame) -> np.ndarray:
        suspected = len(suspects_in(_values(part), limits).level)
        return finder(part) if suspected and (finder := judge()) else np.zeros(part.image.shape, bool)

    masked, count, where = series, 0, ""
    if not is_lazy(series[0].image):
        masked, count = _masked(series, find)
    elif (found := looked()) and (finder := judge()):  # Only the sample is read for the warning.
        masked, count, where = _masked(series, finder)[0], int(finder(found.sample).sum()), " of a sample"
    if count:
        limit = "the PSF allows" if blurred else "optics can make"
        notes.append(
            f"{count} pixels{where} are spikes sharper than {limit}, such as hot pixels or cosmic rays; "
            "they are treated as unobserved and filled in"
        )
    return masked


def _pilot(found: Inspection, limits: np.ndarray, setup: Setup) -> Calibration:
    """The noise with the suspects levelled. Left in, they would pass for it, and so excuse themselves."""
    values = _values(found.sample)
    suspects = suspects_in(values, limits)
    if len(suspects.level) < _TOO_MANY * found.observed.sum():
        values[suspects.at] = suspects.level
    return calibrate(found._replace(sample=replace(found.sample, image=values)), setup)


def _spikes(calibration: Calibration, limits: np.ndarray, blurred: bool, part: Frame) -> np.ndarray:
    part = calibration.applied(part)
    sky = 0.0 if part.background is None else part.background / part.gain
    exposure = part.exposure / part.unit if np.ndim(part.exposure) else 1.0
    light = ((_values(part) - part.offset) / part.gain - sky) / exposure
    detector = Detector(exposure, sky + calibration.counting.pedestal, part.r)
    return spikes_in(light, limits, detector, blurred)


def _values(part: Frame) -> np.ndarray:
    """A copy, with NaN where nothing was observed."""
    values = part.image.astype(np.result_type(part.image.dtype, np.float32))
    values[~part.observed()] = np.nan
    return values


def _masked(series: Sequence[Frame], find: Finder) -> tuple[Sequence[Frame], int]:
    """The frames without what `find` finds, and the number of such pixels unless the frames are lazy."""
    if is_lazy(series[0].image):
        return [replace(frame, mask=_lazy_mask(frame, find)) for frame in series], 0
    masks, counts = zip(*(_mask(frame, find) for frame in series), strict=True)
    if not any(counts):
        return series, 0
    return [replace(frame, mask=mask) for frame, mask in zip(series, masks, strict=True)], sum(counts)


def _mask(frame: Frame, find: Finder) -> tuple[Any, int]:
    shape, count = frame.image.shape, 0
    mask = np.broadcast_to(True if frame.mask is None else frame.mask, shape)
    spans = (
        [
            (max(start - margin, 0), start, start + side, start + side + margin)
            for start in range(0, size, side)
        ]
        for size, side, margin in zip(shape, _PART[-len(shape) :], _MARGIN[-len(shape) :], strict=True)
    )
    for corner in itertools.product(*spans):
        found = find(frame[tuple(slice(first, last) for first, _, _, last in corner)].in_memory())
        found = found[tuple(slice(start - first, stop - first) for first, start, stop, _ in corner)]
        if found.any():
            mask = mask if count else np.array(mask, bool)
            mask[tuple(slice(start, stop) for _, start, stop, _ in corner)] &= ~found
            count += int(found.sum())
    return mask, count


def _lazy_mask(frame: Frame, find: Finder) -> Any:
    array, shape = require("dask.array", "dask"), frame.image.shape
    sides, maps = _PART[-len(shape) :], frame.maps()
    depth = tuple(
        m * (size > side) for size, side, m in zip(shape, sides, _MARGIN[-len(shape) :], strict=True)
    )
    found = array.map_overlap(
        partial(_found_in, replace(frame, **dict.fromkeys(maps)), find, tuple(maps)),
        *(array.asarray(values).rechunk(sides) for values in maps.values()),
        depth=depth,
        boundary="none",
        meta=np.empty((0,) * len(shape), bool),
    )
    return ~found if frame.mask is None else ~found & (frame.mask != 0)


def _found_in(numbers: Frame, find: Finder, names: tuple[str, ...], *maps: np.ndarray) -> np.ndarray:
    return find(replace(numbers, **dict(zip(names, maps, strict=True))))
