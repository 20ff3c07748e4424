"""The steps of a restoration: screen the pixels, calibrate the noise, run a layer, and check the result.

They are taken for one series: the images along `time_axis`, which share their estimates. A lone image is a
series of one. Each image is a sequence of frames, one for each view, and without `view_axis` it has one view.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nbadmm_torch._psf.inspection import note_haze
from nbadmm_torch._restoration.check import write_warnings
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.noise.calibration import Calibration
from nbadmm_torch._restoration.orientation import Orientation
from nbadmm_torch._restoration.pixels.screening import screen_and_calibrate
from nbadmm_torch._restoration.settings import ProgressCallback, Settings, progress_of_step
from nbadmm_torch._restoration.solving.layers import CLASSICAL, choose_layer_name
from nbadmm_torch._restoration.solving.solver import Piece, Solver
from nbadmm_torch._restoration.solving.tiles import restore_frame


class Outcome(NamedTuple):
    """The result for one image."""

    views: Sequence[Frame]  # With the estimates filled in.
    piece: Piece
    regulariser: str


def restore_series(
    series: Sequence[Sequence[Frame]], settings: Settings, number: int, progress: ProgressCallback
) -> tuple[list[Outcome], list[str]]:
    """Return the outcome of each image, and the warnings. `number` seeds the bootstrap of this series."""
    notes: list[str] = []
    view_count = len(series[0])
    all_views = [view for views in series for view in _set_mean_exposure(views)]
    frames, calibration = screen_and_calibrate(all_views, settings, notes)
    if calibration is None:
        return [Outcome(views, Piece.zeros(views, settings), "none") for views in series], []
    notes += calibration.notes
    frames = [frame.updated(calibration.estimates) for frame in frames]
    series = [frames[start : start + view_count] for start in range(0, len(frames), view_count)]

    orientation = Orientation()
    if settings.regulariser == "auto":  # A layer that is asked for by name gives just that layer's result.
        orientation = Orientation.standard_for(series[len(series) // 2][0])
    turned_series = [[orientation.turn_frame(view) for view in views] for views in series]
    pieces, tau = _solve_series(
        turned_series,
        orientation.turn_calibration(calibration),
        orientation.turn_settings(settings),
        number,
        progress,
        notes,
    )

    outcomes = []
    for views, piece in zip(series, pieces, strict=True):
        views = [replace(view, read_noise=calibration.read_noise_of(view)) for view in _set_tau(views, tau)]
        outcomes.append(Outcome(views, orientation.turn_back(piece), choose_layer_name(settings)))
    diagnoses = [outcome.piece.diagnosis for outcome in outcomes]
    return outcomes, notes + write_warnings(diagnoses, settings.psf is not None, calibration.has_noise)


def _solve_series(
    series: Sequence[Sequence[Frame]],
    calibration: Calibration,
    settings: Settings,
    number: int,
    progress: ProgressCallback,
    notes: list[str],
) -> tuple[list[Piece], float | None]:
    """Return the result of each image, and the τ that was chosen at unit exposure unless one was given."""
    solvers = [Solver.for_image(views, calibration, settings) for views in series]

    # The image of median brightness sets τ for the series. In each image, τ still follows the noise.
    observed = [(solver, views) for solver, views in zip(solvers, series, strict=True) if solver]
    observed.sort(key=lambda pair: pair[0].runner.mean_count)
    typical_solver, typical_views = observed[len(observed) // 2]
    reference_tau = typical_solver.runner.default_tau()
    if "tau" in settings.given:
        tau = None
    elif choose_layer_name(settings) in CLASSICAL:
        tau = reference_tau * typical_solver.search_strength(typical_views)
    else:  # A trained layer needs no search.
        tau = reference_tau
    _note_shallow_psf(typical_views[0], calibration, settings, notes)

    pieces = []
    for time, (solver, views) in enumerate(zip(solvers, series, strict=True)):
        step = progress_of_step(progress, time, len(series))
        if solver is None:
            pieces.append(Piece.zeros(views, settings))
        else:
            solver = solver._replace(reference_tau=reference_tau, seed=number * len(series) + time)
            pieces.append(restore_frame(solver, _set_tau(views, tau), step))
        step(1.0)
    return pieces, tau


def _set_tau(views: Sequence[Frame], tau: float | None) -> Sequence[Frame]:
    """Return the views with the τ that was chosen at unit exposure. With `None`, they keep their own."""
    if tau is None:
        return views
    return [replace(view, tau=tau * view.mean_exposure) for view in views]


def _set_mean_exposure(views: Sequence[Frame]) -> list[Frame]:
    """Return the views of one image with `mean_exposure` set to the mean over their observed pixels."""
    means = []
    for view in views:
        exposure = np.asarray(view.exposure) if np.ndim(view.exposure) == 0 else _sample_exposure(view)
        if exposure.any():
            means.append(exposure.mean(dtype=float))
    mean_exposure = float(np.mean(means)) if means else 1.0
    return [replace(view, mean_exposure=mean_exposure) for view in views]


def _sample_exposure(frame: Frame) -> np.ndarray:
    """Return the exposure map's values at a sample of the observed pixels."""
    sample = frame.load_sample()
    return np.asarray(sample.exposure)[sample.observed()]


def _note_shallow_psf(frame: Frame, calibration: Calibration, settings: Settings, notes: list[str]) -> None:
    """Add a note if a volume has haze from further away than its PSF reaches."""
    if settings.psf is None or settings.ndim != 3:
        return
    sample = calibration.to_counts([frame.load_sample()], settings.dtype)
    light_by_plane = sample.light()[0].sum((1, 2)) / sample.observed[0].sum((1, 2)).clip(1)
    note_haze(settings.psf.psfs[0, 0].numpy(), settings.upsample * len(frame.image), light_by_plane, notes)
