"""The five steps, for one series of frames that share their estimates. A lone image is a series of one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nbadmm_torch._restoration.calibration import calibrate
from nbadmm_torch._restoration.check import Evidence, check
from nbadmm_torch._restoration.choice import choose
from nbadmm_torch._restoration.exposure import with_unit
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.inspection import inspect, sample_of
from nbadmm_torch._restoration.recipe import Rendering
from nbadmm_torch._restoration.screening import screened
from nbadmm_torch._restoration.setup import Setup
from nbadmm_torch._restoration.solving import solve

Advance = Callable[[float], None]
_CHOOSING = 3.0  # The time that choosing takes, in solves of a frame that needs no tiles.
_TILES = 25.0  # Solves that a tiled frame stands for.


class Outcome(NamedTuple):
    """What became of one frame."""

    frame: Frame  # With every number filled in.
    rendering: Rendering
    chi2: float
    regulariser: str

    @property
    def blank(self) -> bool:
        return not self.rendering.evidence.iterations


def restore_series(
    series: Sequence[Frame], setup: Setup, advance: Advance
) -> tuple[list[Outcome], list[str]]:
    """The outcome of each frame, and the warnings."""
    series, notes = screened([with_unit(frame, setup.psf_shape) for frame in series], setup)
    if (found := inspect(series, setup)) is None:
        return [Outcome(_with_placeholders(f), _blank(f, setup), 0.0, "none") for f in series], []
    calibration = calibrate(found, setup)
    split = _CHOOSING / (_CHOOSING + len(series) * (1 if setup.tile is None else _TILES))
    whole = found.sample.image.shape[1:] == series[0].image.shape
    recipe = choose(found, calibration, setup, whole, partial(within, advance, 0, split))

    frames, renderings = [recipe.applied(calibration.applied(frame)) for frame in series], []
    for done, frame in enumerate(frames):
        step = partial(
            within, partial(within, advance, split, 1), done / len(frames), (done + 1) / len(frames)
        )
        if len(frames) == 1:
            renderings.append(solve(recipe, frame, step))
        elif (sample := sample_of(frame, setup)) is None:
            renderings.append(_blank(frame, setup))
        else:
            renderings.append(solve(recipe.following(sample), frame, step))
        step(1.0)

    evidence = [rendering.evidence for rendering in renderings]
    verdict = check(evidence, blurred=setup.psf is not None, noisy=len(calibration.curve.mean) > 0)
    outcomes = [Outcome(*parts, str(recipe)) for parts in zip(frames, renderings, verdict.chi2, strict=True)]
    return outcomes, [*notes, *found.notes, *calibration.notes, *verdict.notes]


def within(advance: Advance, start: float, stop: float, done: float) -> None:
    """Report progress through a stretch of the work as progress through the whole."""
    advance(start + (stop - start) * done)


def _blank(frame: Frame, setup: Setup) -> Rendering:
    """For a dropped frame in a stack."""
    zeros: np.ndarray = np.zeros_like(frame.image, setup.array_dtype)
    scene = np.zeros_like(zeros, shape=tuple(setup.upsample * size for size in zeros.shape))
    return Rendering(scene, zeros, Evidence(0, 0, 0, 0))


def _with_placeholders(frame: Frame) -> Frame:
    """Values that can be passed back in, for a frame with nothing to estimate them from."""
    plain = {"r": math.inf, "tau": 1.0, "alpha": 0.0, "gain": 1.0, "offset": 0.0}
    return replace(frame, **{name: value for name, value in plain.items() if getattr(frame, name) is None})
