"""The deep model's first weights, and the loss of each step."""

import math
from collections.abc import Callable

from torch import Tensor, nn

from nbadmm_torch._iteration.defaults import PHOTOGRAPHIC
from nbadmm_torch._layer.deep import ITERATIONS, Deep
from nbadmm_torch._layer.module import NBADMM
from pretraining.deep.loss import loss_on
from pretraining.deep.stream import Stream
from pretraining.scenes import Library


def untrained() -> NBADMM:
    layer = NBADMM(None, math.inf, iterations=ITERATIONS, sigma=1.0, alpha=0.3)
    layer._deep, layer._defaults = Deep(), PHOTOGRAPHIC
    return layer


def learning_rates(layer: NBADMM) -> dict[nn.Module, float]:
    return {layer: 8e-4}


def losses(layer: NBADMM, library: Library, seed: int) -> Callable[[int], Tensor]:
    stream = Stream(library, seed)
    return lambda step: loss_on(layer, stream[step])
