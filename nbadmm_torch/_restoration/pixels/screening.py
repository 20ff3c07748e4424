"""Masking the pixels that hold a number, but no measurement of light.

A frame is screened once, as a whole, so that its sample and its tiles agree on what was observed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._arrays.parts import Tiling, Window
from nbadmm_torch._extras import require
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.noise.calibration import Calibration, calibrate
from nbadmm_torch._restoration.pixels.padding import find_padding, padding_fringe
from nbadmm_torch._restoration.pixels.spikes import find_spikes, has_sharp_detail, steepness_limits
from nbadmm_torch._restoration.settings import Settings

Finder = Callable[[Frame], np.ndarray]  # The pixels to mask, in a part of a frame that is in memory.

_PART, _MARGIN = (4, 512, 512), (0, 16, 16)  # What is screened at once. It stays in the cache.
_MOST_LAZY_FRAMES = 16  # Of a series, to read for its borders.
_SHARP_PSF = 0.5  # The peak of a PSF under which an edge can be as sharp as that of padding.


def screen_and_calibrate(
    frames: Sequence[Frame], settings: Settings, notes: list[str]
) -> tuple[Sequence[Frame], Calibration | None]:
    """The masked frames and their noise. Spikes are judged against it, and it is then measured again."""
    frames = _mask_padding(frames, settings, notes)
    if (calibration := calibrate(frames, settings)) is None:
        return frames, None
    masked = _mask_spikes(frames, calibration, settings, notes)
    return masked, calibration if masked is frames else calibrate(masked, settings)


def _mask_padding(frames: Sequence[Frame], settings: Settings, notes: list[str]) -> Sequence[Frame]:
    stride = -(-len(frames) // _MOST_LAZY_FRAMES) if is_lazy(frames[0].image) else 1
    if (fringe := padding_fringe(frames[::stride])) is None:
        return frames
    masked, _ = _masked(frames, partial(find_padding, fringe))
    if not settings.psf or settings.psf.sharpest_point_image().max() > _SHARP_PSF:
        if (calibration := calibrate(masked, settings)) is None:
            return frames
        # Among whole numbers of photons from zero up, zero can be darkness.
        sample = masked[0].updated(calibration.estimates).load_sample()
        counts = (sample.image / sample.gain)[sample.observed()]
        if np.max(sample.offset) <= 0 and np.abs(counts - counts.round()).sum() <= 0.05 * len(counts):
            return frames
    notes.append(
        "the image has zeros far below its darkest level, such as a border from registration or stitching; "
        f"they{' and the pixels mixed with them' * bool(fringe)} are treated as unobserved and filled in"
    )
    return masked


def _mask_spikes(
    frames: Sequence[Frame], calibration: Calibration, settings: Settings, notes: list[str]
) -> Sequence[Frame]:
    """The same sequence, if it has no spikes."""
    limits, blurred = (
        steepness_limits(settings.psf and settings.psf.sharpest_point_image()),
        bool(settings.psf),
    )

    def find(part: Frame) -> np.ndarray:
        return find_spikes(calibration.to_counts([part], np.float32), limits, blurred)[0]

    (masked, count), lazy = _masked(frames, find), is_lazy(frames[0].image)
    if count or lazy:
        sample = frames[len(frames) // 2].load_sample()
        if not blurred and has_sharp_detail(calibration.to_counts([sample], np.float32), limits):
            return frames
        count = int(find(sample).sum()) if lazy else count  # Only the sample is read for the warning.
    if count:
        notes.append(
            f"{count} pixels{' of a sample' * lazy} are spikes sharper than "
            f"{'the PSF allows' if blurred else 'optics can make'}, such as hot pixels or cosmic rays; "
            "they are treated as unobserved and filled in"
        )
    return masked


def _masked(frames: Sequence[Frame], find: Finder) -> tuple[Sequence[Frame], int]:
    """The frames without what `find` finds, and the number of such pixels unless the frames are lazy."""
    shape, lazy, masked, count = frames[0].image.shape, is_lazy(frames[0].image), [], 0
    tiling = Tiling(shape, _PART[-len(shape) :], _MARGIN[-len(shape) :])

    def within(part: Frame, kept: Window) -> np.ndarray:
        return find(part.load())[kept]

    for frame in frames:
        if lazy:
            task = require("dask", "dask").delayed(within)
            found = tiling.assemble_lazily(
                (task(frame.part(tile.read), tile.kept) for tile in tiling.tiles), bool
            )
        else:
            found = np.empty(shape, bool)
            for read, kept, place in tiling.tiles:
                found[place] = within(frame.part(read), kept)
            count += int(found.sum())
        masked.append(replace(frame, mask=~found & (frame.mask != 0)) if lazy or found.any() else frame)
    return masked if lazy or count else frames, count
