"""Restoring a frame or one tile of it, once everything has been decided for that frame."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from nbadmm_torch._arrays.parts import Map, Window, repeat_pixels, scale_window, sum_blocks
from nbadmm_torch._restoration.check import Diagnosis, find_missed_source, sum_residuals
from nbadmm_torch._restoration.frame import SAMPLE_PIXELS, Frame
from nbadmm_torch._restoration.noise.calibration import Calibration
from nbadmm_torch._restoration.noise.counts import Counts
from nbadmm_torch._restoration.pixels.unresolved import hide_unresolved_points
from nbadmm_torch._restoration.settings import ProgressCallback, Settings
from nbadmm_torch._restoration.solving.bootstrap import simulate_errors
from nbadmm_torch._restoration.solving.layers import Fit, LayerRunner
from nbadmm_torch._restoration.solving.search import find_busiest_patch, search_strength


class Piece(NamedTuple):
    """The result for a frame or a tile, in the image's units."""

    scenes: np.ndarray  # The restored scene and then its replicates, of shape (1 + bootstrap, *scene).
    fitted: np.ndarray  # The expected measurement, of shape (views, *detector).
    diagnosis: Diagnosis

    @staticmethod
    def zeros(views: Sequence[Frame], settings: Settings) -> "Piece":
        """Return a result of zeros for a whole frame. It is lazy if the frame is."""
        image = views[0].image
        scene_shape = [settings.upsample * size for size in image.shape]
        scenes = np.zeros_like(image, settings.dtype, shape=(1 + settings.bootstrap, *scene_shape))
        fitted = np.zeros_like(scenes, shape=(len(views), *image.shape))
        return Piece(scenes, fitted, Diagnosis())


class Solver(NamedTuple):
    """All that the tiles of one image share."""

    runner: LayerRunner
    calibration: Calibration
    reference_tau: float = 1.0  # The layer's default τ for the whole series, to which a frame's τ refers.
    seed: int = 0  # Of the bootstrap.

    @property
    def settings(self) -> Settings:
        return self.runner.settings

    @staticmethod
    def for_image(views: Sequence[Frame], calibration: Calibration, settings: Settings) -> "Solver | None":
        """Return the solver for the views of one image, or `None` if nothing in them was observed."""
        sample = calibration.to_counts([view.load_sample() for view in views], settings.dtype)
        if not sample.observed.any():
            return None
        return Solver(LayerRunner.for_sample(_counts_for_layer(sample, settings), settings), calibration)

    def search_strength(self, views: Sequence[Frame]) -> float:
        """Return the factor on a classical layer's default τ that suits a patch of the frame."""
        settings = self.settings
        patch = find_busiest_patch(views[0])
        if tuple(map(len, patch)) != views[0].image.shape:  # A part does not wrap around.
            settings = settings._replace(boundary="open")
        counts = self.calibration.to_counts([view.part(patch) for view in views], settings.dtype)
        return search_strength(self.runner._replace(settings=settings), _counts_for_layer(counts, settings))

    def prepare_for_tiles(self, views: Sequence[Frame], tile_pixels: int) -> "Solver":
        """Return a solver whose tiles, of `tile_pixels` each, share the penalties of a run on a sample."""
        image = views[0].image
        if image.ndim == 3 and image.size > SAMPLE_PIXELS:  # Its sample has no adjacent planes to deconvolve.
            return self
        samples = [view.load_sample() for view in views]
        counts = _counts_for_layer(self.calibration.to_counts(samples, self.settings.dtype), self.settings)
        device = self.settings.device if samples[0].image.size <= tile_pixels else torch.device("cpu")
        return self._replace(runner=self.runner.fix_penalties(counts, self._strength(samples[0]), device))

    def restore(
        self, views: Sequence[Frame], kept: Window, progress: ProgressCallback = lambda _: None
    ) -> Piece:
        """Restore a frame or a tile, and return the result within the window `kept`."""
        settings = self.settings
        views = [view.load() for view in views]
        counts = self.calibration.to_counts(views, settings.dtype)
        fit_counts = partial(self._fit, self._strength(views[0]), views[0].alpha)
        fit = fit_counts(counts, 1.0)

        scenes = [fit.scene]
        seed = [self.seed, *(index[0] for index in counts.indices)]
        for error in simulate_errors(fit_counts, counts, settings, seed):
            scenes.append(fit.scene + error)
            progress(len(scenes) / (1 + settings.bootstrap))

        scene_window = scale_window(kept, settings.upsample)
        images = [self._scene_in_image_units(scene, views)[scene_window] for scene in scenes]
        fitted = [
            np.where(view.blank, view.image, mean * view.gain + view.offset)[kept]
            for mean, view in zip(fit.fitted, views, strict=True)
        ]
        return Piece(
            scenes=np.stack(images, dtype=settings.dtype),
            fitted=np.stack(fitted, dtype=settings.dtype),
            diagnosis=self._diagnose(counts, fit, kept),
        )

    def _strength(self, frame: Frame) -> Map:
        """Return the frame's τ as a factor on the layer's default."""
        return frame.tau / (self.reference_tau * frame.mean_exposure)

    def _fit(self, strength: Map, alpha: float | None, counts: Counts, tau_factor: float) -> Fit:
        """Return the layer's fit, in which the points that were hidden from the layer keep their counts."""
        upsample = self.settings.upsample
        shown = _counts_for_layer(counts, self.settings)
        fit = self.runner.run(shown, tau_factor * strength, alpha)
        hidden = np.asarray((counts.observed != shown.observed).any(0))
        light = repeat_pixels(counts.light().mean(0) / upsample**hidden.ndim, upsample)
        return fit._replace(
            scene=np.where(repeat_pixels(hidden, upsample), light, fit.scene.reshape(light.shape)),
            fitted=np.where(hidden, counts.values, fit.fitted),
        )

    def _scene_in_image_units(self, scene: np.ndarray, views: Sequence[Frame]) -> np.ndarray:
        """Return a scene in the units of the first view. A finer grid shares out each pixel's offset."""
        first = views[0]
        subpixels = self.settings.upsample**self.settings.ndim
        on_scene_grid = partial(repeat_pixels, factor=self.settings.upsample)
        image = scene * on_scene_grid(first.gain / first.mean_exposure)
        image = image + on_scene_grid(first.offset / subpixels)
        if not all(np.any(view.blank) for view in views):
            return image
        blank = np.asarray(np.stack([np.asarray(view.blank) for view in views]).all(0))
        return np.where(on_scene_grid(blank), on_scene_grid(first.image / subpixels), image)

    def _diagnose(self, counts: Counts, fit: Fit, kept: Window) -> Diagnosis:
        """Return how well the fit explains the counts within `kept`."""
        point_image = self.settings.psf and self.settings.psf.sharpest_point_image()
        return Diagnosis(
            sums=sum_residuals(counts, fit.fitted, sum_blocks(fit.scene, self.settings.upsample), kept),
            missed_source=find_missed_source(counts, fit.fitted, point_image, kept),
            iterations=fit.iterations,
            converged=fit.converged,
        )


def _counts_for_layer(counts: Counts, settings: Settings) -> Counts:
    """Return the counts that the layer is to see. Without a PSF, it would smooth unresolved points away."""
    return counts if settings.psf else hide_unresolved_points(counts)
