"""Masking the pixels that hold a number, but no measurement of light.

A frame is screened once, as a whole, so that its sample and its tiles agree on what was observed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._arrays.parts import Tiling, Window
from nbadmm_torch._extras import require
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.noise.calibration import Calibration, calibrate
from nbadmm_torch._restoration.pixels import constant, spikes
from nbadmm_torch._restoration.settings import Settings

PixelFinder = Callable[[Frame], np.ndarray]  # It marks some pixels of a part of a frame that is in memory.

_PART = (8, 512, 512)  # So much is screened at once.
_SPIKE_OVERLAP = (0, 16, 16)
_FILL_OVERLAP = (constant.LARGE_REGION, constant.REACH, constant.REACH)
_MOST_LAZY_FRAMES = 16  # Of a series, to examine for fills.
_NOISIEST_R = 1.0  # As for fully developed speckle.
_SHARP_PSF = 0.5  # A PSF with a higher peak leaves edges as sharp as those of a fill.


def screen_and_calibrate(
    frames: Sequence[Frame], settings: Settings, notes: list[str]
) -> tuple[Sequence[Frame], Calibration | None]:
    """Return the frames with their masks, and their calibration. What was masked is added to `notes`."""
    frames = _mask_fills(frames, settings, notes)
    calibration = calibrate(frames, settings)
    if calibration is None:
        return frames, None
    masked, count = _mask_spikes(frames, calibration, settings)
    if count:
        # The spikes disturbed the noise that they were judged against, so both steps are taken again.
        calibration = calibrate(masked, settings) or calibration
        masked, count = _mask_spikes(frames, calibration, settings)
    if count:
        where = " of a sample" if is_lazy(frames[0].image) else ""
        limit = "the PSF allows" if settings.psf else "optics can make"
        notes.append(
            f"{count} pixels{where} are spikes sharper than {limit}, such as hot pixels or cosmic rays; "
            "they are treated as unobserved and filled in"
        )
    return masked, calibration


def _mask_fills(frames: Sequence[Frame], settings: Settings, notes: list[str]) -> Sequence[Frame]:
    """Return the frames with their constant regions masked, and with the large ones marked as blank."""
    is_blurred = settings.psf is not None and settings.psf.sharpest_point_image().max() <= _SHARP_PSF
    detect = partial(constant.detect_fills, saturation=settings.saturation, is_blurred=is_blurred)
    if is_lazy(frames[0].image):  # What a few frames show is taken to hold for all.
        examined = frames[:: math.ceil(len(frames) / _MOST_LAZY_FRAMES)]
        fills_by_frame = [sorted({fill for frame in examined for fill in detect(frame)})] * len(frames)
    else:
        fills_by_frame = [detect(frame) for frame in frames]

    screened = []
    values = {fill.value for fills in fills_by_frame for fill in fills}
    for frame, fills in zip(frames, fills_by_frame, strict=True):
        if fills:
            filled = _find_in_parts(frame, partial(constant.find_filled_pixels, fills), _FILL_OVERLAP)
            blank = _find_in_parts(
                frame, partial(constant.find_blank_pixels, fills, is_blurred), _FILL_OVERLAP
            )
            frame = replace(_without(frame, filled), blank=blank)
        if is_blurred and not is_lazy(frame.image):
            lines = constant.find_blanked_lines(frame.image)
            if lines is not None and (lines & frame.observed()).any():
                frame = _without(frame, lines)
                values.add(0.0)
        screened.append(frame)

    if values and is_blurred:  # Otherwise the regions come back as they were, and may be real.
        notes.append(
            f"the image has regions that are exactly {min(values):g}, such as a border from registration or "
            "blanked rows, which are treated as unobserved; narrow ones are filled in, and wide ones "
            "keep that value"
        )
    return screened


def _mask_spikes(
    frames: Sequence[Frame], calibration: Calibration, settings: Settings
) -> tuple[Sequence[Frame], int]:
    """Return the frames with their spikes masked, and the number of those: for Dask, in a sample."""
    has_psf = settings.psf is not None
    if calibration.is_guess and "r" in calibration.estimates:  # Unmeasured noise must not pass for spikes.
        calibration = replace(calibration, estimates=calibration.estimates | {"r": _NOISIEST_R})
    limits = spikes.steepness_limits(settings.psf and settings.psf.sharpest_point_image())

    def find(part: Frame) -> np.ndarray:
        return spikes.find_spikes(calibration.to_counts([part], np.float32), limits, has_psf)[0]

    found = [_find_in_parts(frame, find, _SPIKE_OVERLAP) for frame in frames]
    is_dask = is_lazy(frames[0].image)
    if not is_dask and not any(pixels.any() for pixels in found):
        return frames, 0
    sample = frames[len(frames) // 2].load_sample()
    if not has_psf and spikes.has_sharp_detail(calibration.to_counts([sample], np.float32), limits):
        return frames, 0
    count = find(sample).sum() if is_dask else sum(pixels.sum() for pixels in found)
    return [_without(frame, pixels) for frame, pixels in zip(frames, found, strict=True)], int(count)


def _without(frame: Frame, pixels: np.ndarray) -> Frame:
    """Return the frame with these pixels masked too."""
    if not is_lazy(pixels) and not pixels.any():
        return frame
    return replace(frame, mask=~pixels & (frame.mask != 0))


def _find_in_parts(frame: Frame, find: PixelFinder, overlap: tuple[int, ...]) -> np.ndarray:
    """Return what `find` marks in the whole frame, reading one part at a time. It is lazy if the frame is."""
    shape = frame.image.shape
    tiling = Tiling(shape, _PART[-len(shape) :], overlap[-len(shape) :])

    def find_within(part: Frame, kept: Window) -> np.ndarray:
        return find(part.load())[kept]

    if is_lazy(frame.image):
        task = require("dask", "dask").delayed(find_within)
        return tiling.assemble_lazily((task(frame.part(tile.read), tile.kept) for tile in tiling.tiles), bool)
    found = np.empty(shape, bool)
    for tile in tiling.tiles:
        found[tile.place] = find_within(frame.part(tile.read), tile.kept)
    return found
