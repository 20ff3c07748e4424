"""The deep model's first weights, and the loss of each step."""

import math

from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._regularisers.deep.regulariser import ITERATIONS, Deep
from pretraining.deep.loss import loss_on
from pretraining.deep.stream import Stream
from pretraining.scenes import Library
from pretraining.trainer import Part, Training


def untrained(library: Library) -> NBADMM:
    learn = "tau", "alpha", "beta", "network"
    return NBADMM(
        None, math.inf, iterations=ITERATIONS, sigma=1.0, alpha=0.3, regulariser=Deep(), learn=learn
    )


def training(layer: NBADMM, library: Library, seed: int) -> Training:
    stream = Stream(library, seed)
    return Training([Part(layer, 8e-4)], lambda step: loss_on(layer, stream[step]))
