"""The general model's first weights, and the loss of each step.

Every fourth step trains the perceptrons, through all the iterations. The others train the denoiser on
what such steps have left.
"""

import math

import torch
from torch import Tensor

from nbadmm_torch._admm.forward_models import psf_reach
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._measurement.measurement import Measurement, per_image
from nbadmm_torch._regularisers.base import Estimate
from nbadmm_torch._regularisers.general.denoiser import Denoiser
from nbadmm_torch._regularisers.general.features import LocalStatistics
from nbadmm_torch._regularisers.general.regulariser import ITERATIONS, General
from nbadmm_torch._regularisers.sky import estimate_sky
from nbadmm_torch._training.batches import seeded
from pretraining.general.loss import loss_of
from pretraining.general.replay import Replay
from pretraining.scenes import Library
from pretraining.stream import PLANES, VOLUMES, batch_at
from pretraining.trainer import Part, Training

_CYCLE = 4
_FIRST_EXAMPLES = 120  # Batches that are restored before the first step, also after resuming.
_PLANE_MARGIN = 12  # Narrower than usual, which saves a third of the time.


class _Recording(General):
    """The general model as it is trained: with a `Replay` for its denoiser, and with fixed statistics.

    Gradients through the statistics gain training nothing, and can make it diverge.
    """

    bins_wide_psfs = False
    sky = torch.zeros(())  # That of the last run.

    def margins(self, measurement: Measurement) -> tuple[int, ...]:
        if measurement.ndim == 3:
            return super().margins(measurement)
        return tuple(max(reach, _PLANE_MARGIN) for reach in psf_reach(measurement))

    def prepare(self, estimate: Estimate) -> None:
        with torch.no_grad():
            super().prepare(estimate)
            self.sky = per_image(
                estimate_sky(estimate.plan.measurement, estimate.plan.statistics), estimate.tau
            )

    def statistics(self, estimate: Estimate) -> LocalStatistics:
        with torch.no_grad():
            return LocalStatistics(*(image.detach() for image in super().statistics(estimate)))


def untrained(library: Library) -> NBADMM:
    return _layer(General(denoiser=Denoiser(trainable=True)), ITERATIONS)


def training(layer: NBADMM, library: Library, seed: int) -> Training:
    """Two batches in five have volumes. Some runs go on for longer, so that more iterations do no harm."""
    model = layer.regulariser
    assert isinstance(model, General)
    replay = Replay()
    recording = _Recording(model.network, replay)
    usual = _layer(recording, ITERATIONS)
    longer = _layer(recording, 3 * ITERATIONS // 2)

    def unrolled(seed: int, number: int) -> Tensor:
        counts, arguments, truth = batch_at(
            library, seed, number, VOLUMES if number % 5 in (1, 3) else PLANES
        )
        image = (longer if number % 11 == 10 else usual)(counts, **arguments)
        replay.keep(recording.sky, truth)
        return loss_of(image, truth)

    def loss_at(step: int) -> Tensor:
        if not replay.examples[2]:
            with torch.no_grad():
                for number in range(_FIRST_EXAMPLES):
                    unrolled(seed + 1 + step, number)
        if step % _CYCLE == 0:
            return unrolled(seed, step // _CYCLE)
        with seeded(seed, step):
            planes = [replay.loss(model.denoiser, 2, twice=step % 2 == 1) for _ in range(2 - step % 2)]
            return torch.stack([*planes, replay.loss(model.denoiser, 3)]).mean()

    return Training([Part(model.network, 3e-3), Part(model.denoiser, 9e-4)], loss_at)


def _layer(general: General, iterations: int) -> NBADMM:
    return NBADMM(
        None, math.inf, iterations=iterations, sigma=1.0, alpha=0, regulariser=general, learn="network"
    )
