"""The predictor's first weights, and the loss of each step.

Most steps judge ten iterations. Some go on for longer, and are penalised if that makes an image worse.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from nbadmm_torch._admm.backend import stateless_updates_for
from nbadmm_torch._admm.iteration import Schedule
from nbadmm_torch._defaults.power_laws import apply_laws
from nbadmm_torch._defaults.predictor import WEIGHT_SHAPES, describe, split_weights
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._layer.run import Summary, summarise
from nbadmm_torch._measurement.measurement import per_image
from nbadmm_torch._measurement.statistics import compute_statistics, inlier_weights
from nbadmm_torch._regularisers.base import Plan, Uniform
from pretraining.scenes import Library
from pretraining.schedules import other_runs
from pretraining.schedules.loss import Judge
from pretraining.stream import WIDE_LAYOUTS, Batch, batch_at
from pretraining.trainer import Part, Training

_OTHER_LENGTHS = 20, 40, 5, 20, 40, 4, 100  # Every fifth step takes the next of these.
_WORSENING_WEIGHT = 2.0
_SHORT_RUN_WEIGHT = 0.4
_LARGE_GRADIENT = 2.0  # For one image's schedule. Larger ones are scaled down to about this.
# Lowering τ and all three penalties together soon stops changing the result, and leaves τ without meaning.
# So a weak spring pulls log τ towards what the power laws give.
_TAU_SPRING = 0.01
_SAMPLE_BATCHES = 120  # From which the descriptors' centres and spreads are taken.


class Balanced(Uniform):
    """The paper's regulariser, under which no image's gradient to its schedule can drown the others'."""

    def adjust_plan(self, plan: Plan) -> Plan:
        schedule = plan.schedule
        if not schedule.log_betas.requires_grad:
            return plan
        parts = [
            plan.tau.log().flatten(1),
            plan.start_width.log()[:, None],
            schedule.alpha.T,
            schedule.log_betas.transpose(0, 1).flatten(1),
        ]
        rows = torch.cat(parts, 1)
        ndim = plan.measurement.ndim
        usual_tau = apply_laws(self.default_laws(), plan.statistics, ndim, torch.zeros(1)).tau
        rows.register_hook(partial(_balance, rows[:, 0].detach() - usual_tau.log()))
        log_tau, log_width, alpha, log_betas = rows.split([part.shape[1] for part in parts], 1)
        schedule = Schedule(schedule.tau, alpha.T, log_betas.unflatten(1, (-1, 3)).transpose(0, 1))
        return plan._replace(
            tau=log_tau.exp().view_as(plan.tau), schedule=schedule, start_width=log_width[:, 0].exp()
        )


def _balance(log_tau_excess: Tensor, gradient: Tensor) -> Tensor:
    """Return the gradient of each image's row, bounded, and with the spring's pull on τ."""
    gradient = gradient.nan_to_num(0, 0, 0)
    gradient[:, 0] += _TAU_SPRING * log_tau_excess.nan_to_num(0, 0, 0).clamp(-5, 5) / len(gradient)
    return bound_rows(gradient)


def bound_rows(gradient: Tensor) -> Tensor:
    """Return a gradient of shape (batch, numbers), such that no image can drown the others."""
    gradient = gradient.nan_to_num(0, 0, 0)
    return gradient / (1 + gradient.norm(dim=1, keepdim=True) * len(gradient) / _LARGE_GRADIENT)


class Predictor(nn.Module):
    """A layer's vector of predictor weights, as matrices that an optimiser can train."""

    def __init__(self, layer: NBADMM) -> None:
        super().__init__()
        assert layer.predictor is not None
        self._parts = {name: part.clone() for name, part in split_weights(layer.predictor).items()}
        self.matrices = nn.ParameterDict(
            {name: self._parts[name] for name in ("first", "second", "schedule")}
        )

    def forward(self) -> Tensor:
        parts = self._parts | dict(self.matrices.items())
        return torch.cat([parts[name].flatten() for name in WEIGHT_SHAPES])


def untrained(library: Library) -> NBADMM:
    layer = _layer(10)
    assert layer.predictor is not None
    parts = split_weights(layer.predictor)
    batches = (batch_at(library, 0, step, WIDE_LAYOUTS) for step in range(_SAMPLE_BATCHES))
    summaries = [summarise(layer, layer.measure(batch.counts, **batch.arguments), 1)[1] for batch in batches]
    descriptors = torch.cat([summary.descriptors for summary in summaries if summary.descriptors is not None])
    parts["centre"].copy_(descriptors.mean(0))
    parts["spread"].copy_(descriptors.std(0).clamp(min=0.3))
    for name, size in {"first": 1.0, "second": 1.0, "schedule": 0.02, "other_runs": 0.0}.items():
        parts[name].uniform_(-1, 1).mul_(size / parts[name].shape[1] ** 0.5)
    return layer


def training(layer: NBADMM, library: Library, seed: int) -> Training:
    predictor = Predictor(layer)
    layers = {count: _layer(count) for count in (4, 5, 10, 30, 90)}

    def loss_at(step: int) -> Tensor:
        batch = batch_at(library, seed, step, WIDE_LAYOUTS)
        weights = predictor()
        for each in layers.values():
            each.predictor = weights
        length = 10 if step % 5 else _OTHER_LENGTHS[step // 5 % len(_OTHER_LENGTHS)]
        if step % 2:
            batch = as_part_of_larger_sky(batch, layers[10])
        return batch_loss(batch, lambda count: layers[count], length)

    def update_layer(finished: bool) -> None:
        layer.predictor = predictor().detach()
        if finished:
            other_runs.fit(layer, library, seed)

    return Training([Part(predictor, 3e-3, largest_gradient=30.0)], loss_at, update_layer)


def as_part_of_larger_sky(batch: Batch, layer: NBADMM) -> Batch:
    """Return the batch with the summary that its skies would have in a much larger frame.

    A small frame has so few stars that all of them are outliers. A large one has too many for that.
    """
    if "exposure" in batch.arguments:  # Given a summary, a layer would take the exposure in another unit.
        return batch
    measurement = layer.measure(batch.counts, **batch.arguments)
    inliers = inlier_weights(measurement)
    inliers = torch.where(per_image(batch.truth.is_sky, inliers), 1.0, inliers)
    statistics = compute_statistics(measurement, inliers)
    updates = stateless_updates_for(layer.backend, measurement.counts)
    descriptors = describe(measurement, statistics, inliers, updates)
    summary = Summary(1, statistics, descriptors, None)
    return batch._replace(arguments=batch.arguments | {"whole_frame": summary})


def batch_loss(batch: Batch, layer_of_length: Callable[[int], Any], length: int = 10) -> Tensor:
    """Return the loss after ten iterations, plus that after `length` if it is another number."""
    judge = Judge(batch)
    result = layer_of_length(10)(batch.counts, **batch.arguments, full_output=True)
    errors = judge.errors(result.image)
    loss = errors.mean() + judge.photometry(result.image)
    if length < 10:
        image = layer_of_length(length)(batch.counts, **batch.arguments)
        loss = loss + _SHORT_RUN_WEIGHT * (judge.errors(image).mean() + judge.photometry(image))
    if length > 10:
        image = layer_of_length(length - 10)(batch.counts, **batch.arguments, init=result)
        later = judge.errors(image)
        worsening = (later - errors.detach() + 0.01).relu()
        loss = loss + (later + _WORSENING_WEIGHT * worsening).mean() + judge.photometry(image)
    return loss * min(len(batch.counts) / 3, 1)  # One volume should not count as much as six planes.


def _layer(iterations: int) -> NBADMM:
    return NBADMM(None, math.inf, iterations=iterations, regulariser=Balanced(), learn=(), validate=False)
