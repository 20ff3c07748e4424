"""The general model's first weights, and the loss of each step.

Every fifth step trains the perceptrons, through all the iterations. The others train the denoiser on
what such steps have left.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from nbadmm_torch._iteration.defaults import BOUNDED_GENERAL
from nbadmm_torch._layer.general.denoiser import Denoiser
from nbadmm_torch._layer.general.network import General
from nbadmm_torch._layer.general.regulariser import ITERATIONS, ROUND
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._training.batches import seeded
from pretraining.general.loss import loss_of
from pretraining.general.replay import Replay
from pretraining.general.stream import batch_at
from pretraining.scenes import Library

_CYCLE = 5
_FIRST_EXAMPLES = 400  # Batches that are restored before the first step, also after resuming.
_PERCEPTRONS = "layers", "modulation", "penalties"


def untrained() -> NBADMM:
    return _layer(General(Denoiser(trainable=True)), ITERATIONS)


def learning_rates(layer: NBADMM) -> dict[nn.Module, float]:
    perceptrons = nn.ModuleList(layer.get_submodule(f"_general.{name}") for name in _PERCEPTRONS)
    return {perceptrons: 3e-3, layer.get_submodule("_general.denoiser"): 9e-4}


def losses(layer: NBADMM, library: Library, seed: int) -> Callable[[int], Tensor]:
    """Every other batch has volumes. Some runs go on for longer, so that more iterations do no harm."""
    recording, denoiser = General(replay := Replay()), layer.get_submodule("_general.denoiser")
    for name in _PERCEPTRONS:
        setattr(recording, name, layer.get_submodule(f"_general.{name}"))
    usual, longer = _layer(recording, ITERATIONS), _layer(recording, ITERATIONS + 3 * ROUND)
    usual._defaults = longer._defaults = layer._defaults

    def unrolled(seed: int, number: int) -> Tensor:
        counts, arguments, truth = batch_at(library, seed, number, 2 + number % 2)
        image = (longer if number % 11 == 10 else usual)(counts, **arguments)
        replay.keep(image, truth)
        return loss_of(image, truth)

    def loss_at(step: int) -> Tensor:
        if not replay.examples[2]:
            with torch.no_grad():
                for number in range(_FIRST_EXAMPLES):
                    unrolled(seed + 1 + step, number)
        if step % _CYCLE == 0:
            return unrolled(seed, step // _CYCLE)
        with seeded(seed, step):
            planes = [replay.loss(denoiser, 2, twice=step % 2 == 1) for _ in range(2 - step % 2)]
            return torch.stack([*planes, replay.loss(denoiser, 3)]).mean()

    return loss_at


def _layer(general: General, iterations: int) -> NBADMM:
    layer = NBADMM(None, math.inf, iterations=iterations, sigma=1.0, alpha=0, regulariser="smooth", learn=())
    layer._general, layer._defaults = general, BOUNDED_GENERAL
    return layer
