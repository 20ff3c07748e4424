"""An endless stream of batches, each of which depends on the seed and the step alone.

Frames are simulated whole and served as nine crops, each with the statistics of its frame, as tiles are.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._measurement.measurement import Geometry, Measurement, build_measurement
from nbadmm_torch._measurement.statistics import ImageStatistics, compute_statistics, inlier_weights
from nbadmm_torch._ops.blur import blur
from nbadmm_torch._training.batches import seeded
from pretraining import instruments
from pretraining.chance import chance, log_uniform, one_of, uniform
from pretraining.instruments import Detector
from pretraining.scenes import Library, spots

# The batches of a round: their rank, and whether they are blurred.
_ROUND = [(2, False)] * 15 + [(2, True)] * 12 + [(3, False), (3, True), (3, True)]
_CROPS, _BATCHES = {2: (64, 64), 3: (10, 32, 32)}, {2: 8, 3: 2}
_PLANES = {
    "fluo": 28,
    "em": 7,
    "brightfield": 2,
    "astro": 6,
    "filaments": 9,
    "spots": 10,
    "blobs": 2,
    "flat": 4,
}
_VOLUMES = {"stack": 35, "filaments": 20, "spots": 20, "blobs": 20, "flat": 5}


class Batch(NamedTuple):
    measurement: Measurement
    statistics: ImageStatistics
    clean: Tensor
    mean: Tensor  # The expected counts.

    def crop(self, index: int) -> "Batch":
        side = self.clean.shape[-1] // 3
        window: tuple[Any, ...] = (..., *(slice(side * at, side * (at + 1)) for at in divmod(index, 3)))
        assert self.measurement.mask is not None
        counts, mask = self.measurement.counts[window], self.measurement.mask[window]
        measurement = replace(self.measurement, shape=tuple(counts.shape), counts=counts, mask=mask)
        return self._replace(measurement=measurement, clean=self.clean[window], mean=self.mean[window])


class Stream:
    def __init__(self, library: Library, seed: int) -> None:
        self._library, self._seed, self._round = library, seed, -1
        self._frames: list[Batch] = []

    def __getitem__(self, step: int) -> Batch:
        number, place = divmod(step, 9 * len(_ROUND))
        if number != self._round:
            with seeded(self._seed, number):
                self._frames = [self._simulate(*_ROUND[i]) for i in torch.randperm(len(_ROUND))]
            self._round = number
        crop, frame = divmod(place, len(_ROUND))
        return self._frames[frame].crop(crop)

    def _simulate(self, rank: int, blurred: bool) -> Batch:
        frames = [self._frame(rank, blurred) for _ in range(_BATCHES[rank])]
        clean, mean, counts, mask, psf, background, r, correlation = map(
            torch.stack, zip(*frames, strict=True)
        )
        spacing = (log_uniform(1, 4) if chance(0.7) else 1.0, 1.0, 1.0) if rank == 3 else None
        geometry = Geometry(rank, "open", spacing)
        measurement = build_measurement(
            counts,
            psf if blurred else None,
            r,
            geometry,
            mask=mask,
            background=background,
            correlation=correlation,
        )
        return Batch(measurement, compute_statistics(measurement, inlier_weights(measurement)), clean, mean)

    def _frame(self, rank: int, blurred: bool) -> tuple[Tensor, ...]:
        frame = (*_CROPS[rank][:-2], *(3 * side for side in _CROPS[rank][-2:]))
        psf, detector = torch.ones((1,) * rank), Detector.any(blurred)
        if blurred:
            psf = instruments.plane_psf() if rank == 2 else instruments.volume_psf()
        scene = self._scene(
            tuple(n + k - 1 for n, k in zip(frame, psf.shape, strict=True)), blurred, detector
        )
        inner = tuple(slice(k // 2, k // 2 + n) for n, k in zip(frame, psf.shape, strict=True))
        light = (blur(scene, psf) if blurred else scene)[inner]
        gain = detector.peak / light.max().clamp(min=0.02)
        mean = gain * light + detector.background
        counts, correlation = detector.counts(mean)
        unit, r, correlation = detector.estimated(correlation)
        images = (unit * image for image in (gain * scene[inner], mean, counts))
        constants = (torch.full((1,) * rank, value) for value in (unit * detector.background, r))
        return *images, instruments.any_mask(frame), psf, *constants, correlation

    def _scene(self, shape: tuple[int, ...], blurred: bool, detector: Detector) -> Tensor:
        if len(shape) == 3:
            return self._library.scene(one_of(_VOLUMES), shape)
        terrain = detector.kind == "speckle" and chance(0.6)
        shares = _PLANES | ({"photo": 100, "spots": 25} if blurred else {"photo": 40}) | {"leaves": 10}
        kind = one_of({"photo": 4, "leaves": 3, "em": 2} if terrain else shares)
        scene = self._library.scene(kind, shape)
        if terrain:  # As radar sees it: a wide range, fine texture and bright reflectors.
            scene = (scene + 0.1) ** uniform(1, 3) * (uniform(0, 0.5) ** 2 * torch.randn(shape)).exp()
            points = spots(shape)
            return scene * (1 + points / points.max() * log_uniform(0.3, 50))
        return scene + log_uniform(0.005, 0.5) if kind != "photo" and chance(0.35) else scene
