"""Everything that was decided for a frame, and restoring that frame or a tile of it."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from nbadmm_torch._arrays.parts import Map, Window, coarser, finer, finer_window
from nbadmm_torch._restoration.check import Diagnosis, diagnose
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.noise.calibration import Calibration
from nbadmm_torch._restoration.noise.counts import Counts
from nbadmm_torch._restoration.noise.sky import Sky
from nbadmm_torch._restoration.pixels.unresolved import without_unresolved
from nbadmm_torch._restoration.settings import Progress, Settings
from nbadmm_torch._restoration.solving import bootstrap
from nbadmm_torch._restoration.solving.blend import Blend
from nbadmm_torch._restoration.solving.layers import WITH_SKY, Caller, Fit
from nbadmm_torch._restoration.solving.search import best_strength, busiest_patch


class Piece(NamedTuple):
    """The result for a frame or a tile, in the image's units."""

    scenes: np.ndarray  # The restored scene, and then its bootstrap replicates.
    fitted: np.ndarray  # For each view.
    diagnosis: Diagnosis

    @staticmethod
    def blank(views: Sequence[Frame], settings: Settings) -> "Piece":
        image, scene = views[0].image, [settings.upsample * size for size in views[0].image.shape]
        scenes = np.zeros_like(image, settings.dtype, shape=(1 + settings.bootstrap, *scene))
        return Piece(scenes, np.zeros_like(scenes, shape=(len(views), *image.shape)), Diagnosis())


class Solver(NamedTuple):
    caller: Caller
    calibration: Calibration
    sky: Sky
    blend: Blend
    usual_tau: float = 1.0  # The first layer's default for the whole series, to which a frame's τ refers.
    seed: int = 0

    @staticmethod
    def of(views: Sequence[Frame], calibration: Calibration, settings: Settings) -> "Solver | None":
        """`None` for a frame in which nothing was observed."""
        sample = calibration.counts_of([view.sample() for view in views], settings.dtype)
        if not sample.observed.any():
            return None
        sky, blur = Sky(views[0].image.shape), settings.blur
        even = blur and (blur.weights is None or np.allclose(blur.weights.sum(0), 1, atol=1e-3))
        if even and settings.regulariser in WITH_SKY and "background" not in settings.given:
            sky = sky.fitted_to(sample)
        sample = sky.subtracted_from(sample)[0] if blur else without_unresolved(sample)
        return Solver(caller := Caller.of(sample, settings), calibration, sky, Blend.of(sample, caller))

    def searched_strength(self, views: Sequence[Frame]) -> float:
        """The factor on a classical layer's default τ that suits a patch of the frame."""
        patch, settings = busiest_patch(views[0]), self.caller.settings
        if tuple(map(len, patch)) != views[0].image.shape:  # A part does not wrap around.
            settings = settings._replace(geometry=settings.geometry._replace(boundary="open"))
        counts = self.calibration.counts_of([view.part(patch) for view in views], settings.dtype)
        counts = self.sky.subtracted_from(counts)[0] if settings.blur else without_unresolved(counts)
        return best_strength(self.caller._replace(settings=settings), self.blend.first, counts)

    def restore(self, views: Sequence[Frame], kept: Window, progress: Progress = lambda _: None) -> Piece:
        """Restore a frame or a tile, and keep the part `kept`."""
        views = [view.in_memory() for view in views]
        settings, first = self.caller.settings, views[0]
        counts, sky = self.sky.subtracted_from(self.calibration.counts_of(views, settings.dtype))
        strength, n = first.tau / (self.usual_tau * first.mean_exposure), settings.upsample
        run = partial(self._fit, first.alpha, strength)
        scene, fitted, iterations, converged, deep, _ = run(counts, 1.0)
        found = diagnose(counts, fitted, coarser(scene, n), settings.blur and settings.blur.sharpest(), kept)
        diagnosis = Diagnosis(*found, iterations, converged, deep)
        scenes, seed = [scene], [self.seed, *(index[0] for index in counts.indices)]
        for error in bootstrap.errors(lambda *given: run(*given).scene, counts, settings, seed):
            scenes.append(scene + error)
            progress(len(scenes) / (1 + settings.bootstrap))
        # A finer grid shares out the sky and the offset, as it does all light.
        unit, dark = first.gain / first.mean_exposure, self.calibration.dark_level
        floor = finer((unit * sky + dark(first)) / n**settings.ndim, n)
        images = [(x * finer(unit, n) + floor)[finer_window(kept, n)].astype(settings.dtype) for x in scenes]
        means = [(x * v.gain + dark(v))[kept] for x, v in zip(fitted, views, strict=True)]
        return Piece(np.stack(images), np.stack(means, dtype=settings.dtype), diagnosis)

    def _fit(self, alpha: float, strength: Map, counts: Counts, factor: float) -> Fit:
        blur, n = self.caller.settings.blur, self.caller.settings.upsample
        resolved = counts if blur else without_unresolved(counts)
        fit = self.blend.run(self.caller, resolved, factor * strength, alpha)
        # The share of each pixel that is left as it is.
        own = np.maximum((counts.observed != resolved.observed).any(0), self.blend.share_of_counts(counts))
        light = finer(own * counts.light().mean(0) / n**own.ndim, n)
        scene = light + finer(1 - own, n) * fit.scene.reshape(light.shape)
        return fit._replace(scene=scene, fitted=own * counts.values + (1 - own) * fit.fitted)
