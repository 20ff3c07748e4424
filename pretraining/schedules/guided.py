"""The guided model: the guide's map of τ, trained together with the model's own copy of the predictor."""

import math

import torch
from torch import Tensor, nn

from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._measurement.measurement import per_image
from nbadmm_torch._regularisers.guided import Guide, Guided
from pretraining.scenes import Library
from pretraining.schedules.recipe import Balanced, Predictor, as_part_of_larger_sky, batch_loss
from pretraining.stream import WIDE_LAYOUTS, batch_at
from pretraining.trainer import Part, Training

_LARGE_GRADIENT = 1.0  # For the logarithms of one image's map. Larger ones are scaled down to about this.


def untrained(library: Library) -> NBADMM:
    guide = Guide(10)
    with torch.no_grad():  # The predictor sets the schedule. The guide's own offsets are left to fine-tuning.
        for parameter in guide.offsets.parameters():
            parameter.zero_()
    return NBADMM(None, math.inf, regulariser=Guided(Balanced(), guide, 10), learn=(), validate=False)


def training(layer: NBADMM, library: Library, seed: int) -> Training:
    predictor = Predictor(layer)
    convolutions = layer.get_submodule("regulariser.guide.convolutions").requires_grad_()

    def balance(_: nn.Module, __: object, factors: Tensor) -> None:
        factors.register_hook(lambda gradient: _bounded(gradient, factors.detach()))

    layer.get_submodule("regulariser.guide").register_forward_hook(balance)

    def loss_at(step: int) -> Tensor:
        layer.predictor = predictor()
        batch = batch_at(library, seed, step, WIDE_LAYOUTS)
        if step % 2:
            batch = as_part_of_larger_sky(batch, layer)
        return batch_loss(batch, lambda _: layer)

    def update_layer(finished: bool) -> None:
        layer.predictor = predictor().detach()

    parts = [Part(convolutions, 4e-3, largest_gradient=2.0), Part(predictor, 1e-3, largest_gradient=30.0)]
    return Training(parts, loss_at, update_layer)


def _bounded(gradient: Tensor, factors: Tensor) -> Tensor:
    """Return the gradient of the guide's maps, such that no image can drown the others."""
    gradient = gradient.nan_to_num(0, 0, 0)
    sizes = len(gradient) * (gradient * factors).abs().flatten(1).sum(1)
    return gradient / per_image(1 + sizes / _LARGE_GRADIENT, gradient)
