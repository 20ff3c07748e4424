"""The guided model: its guide, trained together with the model's own copy of the predictor."""

import math

import torch
from torch import Tensor, nn

from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._measurement.measurement import per_image
from nbadmm_torch._regularisers.guided import Guide, Guided
from pretraining.scenes import Library
from pretraining.schedules.recipe import Balanced, Predictor, as_part_of_larger_sky, batch_loss, bound_rows
from pretraining.stream import WIDE_LAYOUTS, batch_at
from pretraining.trainer import Part, Training

_LARGE_GRADIENT = 1.0  # For the logarithms of one image's map. Larger ones are scaled down to about this.


def untrained(library: Library) -> NBADMM:
    guide = Guide(10)
    with torch.no_grad():  # It starts with the predictor's schedule.
        for parameter in guide.offsets.parameters():
            parameter.zero_()
    return NBADMM(None, math.inf, regulariser=Guided(Balanced(), guide, 10), learn=(), validate=False)


def training(layer: NBADMM, library: Library, seed: int) -> Training:
    predictor = Predictor(layer)
    guide = layer.get_submodule("regulariser.guide").requires_grad_()
    convolutions, *perceptron = map(guide.get_submodule, ("convolutions", "hidden", "offsets"))

    def balance(_: nn.Module, __: object, factors: Tensor) -> None:
        factors.register_hook(lambda gradient: _bounded(gradient, factors.detach()))

    def balance_offsets(_: nn.Module, __: object, offsets: Tensor) -> None:
        offsets.register_hook(bound_rows)

    guide.register_forward_hook(balance)
    perceptron[-1].register_forward_hook(balance_offsets)

    def loss_at(step: int) -> Tensor:
        layer.predictor = predictor()
        batch = batch_at(library, seed, step, WIDE_LAYOUTS)
        if step % 2:
            batch = as_part_of_larger_sky(batch, layer)
        return batch_loss(batch, lambda _: layer)

    def update_layer(finished: bool) -> None:
        layer.predictor = predictor().detach()

    parts = [
        Part(convolutions, 4e-3, largest_gradient=2.0),
        Part(nn.ModuleList(perceptron), 4e-3, largest_gradient=30.0),
        Part(predictor, 1e-3, largest_gradient=30.0),
    ]
    return Training(parts, loss_at, update_layer)


def _bounded(gradient: Tensor, factors: Tensor) -> Tensor:
    """Return the gradient of the guide's maps, such that no image can drown the others."""
    gradient = gradient.nan_to_num(0, 0, 0)
    sizes = len(gradient) * (gradient * factors).abs().flatten(1).sum(1)
    return gradient / per_image(1 + sizes / _LARGE_GRADIENT, gradient)
