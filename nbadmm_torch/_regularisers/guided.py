"""The guided model: two small networks that suit another regulariser's schedule and τ to each image."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from nbadmm_torch._admm.forward_models import OperatorModel
from nbadmm_torch._admm.iteration import Variables
from nbadmm_torch._admm.problem import Problem
from nbadmm_torch._measurement.measurement import per_image
from nbadmm_torch._measurement.statistics import ImageStatistics
from nbadmm_torch._regularisers.base import Estimate, Plan, Regulariser
from nbadmm_torch._regularisers.parts import Conv2d, Linear, offset_count, shift_schedule, wrapped
from nbadmm_torch._regularisers.wrapper import Wrapper

_STAGES = (6, 16, 1), (16, 16, 2), (16, 16, 4), (16, 1, 1)  # Channels in and out, and the dilation.


class Guide(nn.Module):
    """A perceptron shifts the schedules, and a CNN sets a τ map two fifths of the way through.

    Both see only dimensionless inputs and have bounded outputs, so data unlike the training set
    can mistune the solver but cannot make it draw anything.
    """

    def __init__(self, iterations: int) -> None:
        super().__init__()
        self.hidden = Linear(4, 32)
        self.offsets = Linear(32, offset_count(iterations))
        self.convolutions = nn.ModuleList(
            Conv2d(inputs, outputs, 3, padding=reach, dilation=reach) for inputs, outputs, reach in _STAGES
        )
        with torch.no_grad():  # Start close to the plain layer.
            for parameter in (*self.offsets.parameters(), *self.convolutions[-1].parameters()):
                parameter.mul_(0.05)

    def schedule_offsets(self, statistics: ImageStatistics) -> Tensor:
        """Return the perceptron's outputs, as `shift_schedule` takes them."""
        overdispersion = 1 - 2 * statistics.level / statistics.noise.square()
        inputs = torch.stack([*_conditions(statistics), overdispersion, statistics.sparsity.log() - 0.5], -1)
        return 0.3 * self.offsets(self.hidden(inputs).tanh())

    def forward(self, variables: Variables, problem: Problem, statistics: ImageStatistics) -> Tensor:
        """Return a factor on τ for each pixel, computed at half resolution and, in 3-D, slice by slice."""
        periodic = not problem.model.stencil.open
        x = _features(variables, problem, statistics)
        for index, (convolution, (*_, reach)) in enumerate(zip(self.convolutions, _STAGES, strict=True)):
            if index:
                x = x.relu()
            if periodic:
                x = convolution(wrapped(x, reach))[..., reach:-reach, reach:-reach]
            else:
                x = convolution(x)
        factor = (3 * (x / 3).tanh()).exp()
        shape = variables.image.shape
        return _doubled(factor, shape[-2:], periodic).reshape(shape)


class Guided(Wrapper):
    """Another regulariser, whose τ the guide multiplies by a map from two fifths of the way through."""

    def __init__(self, inner: Regulariser, guide: Guide, iterations: int) -> None:
        super().__init__(inner)
        self.guide = guide
        self.first_guided = iterations * 2 // 5

    def adjust_plan(self, plan: Plan) -> Plan:
        return shift_schedule(self.inner.adjust_plan(plan), self.guide.schedule_offsets(plan.statistics))

    def round_length(self, estimate: Estimate) -> int | None:
        length = self.inner.round_length(estimate)
        until_guided = self.first_guided - estimate.iteration
        if until_guided <= 0:
            return length
        return until_guided if length is None else min(length, until_guided)

    def begin_round(self, estimate: Estimate) -> tuple[Problem, Tensor | None]:
        if estimate.iteration < self.first_guided:
            return self.inner.begin_round(estimate)
        if "guide's map" not in estimate.workspace:
            estimate.workspace["guide's map"] = self.guide(
                *estimate.as_plain_blur(), estimate.plan.statistics
            )
        model, likelihood, penalty = estimate.problem
        guided = penalty.with_tau(penalty.tau * estimate.workspace["guide's map"])
        return self.inner.begin_round(estimate.with_problem(Problem(model, likelihood, guided)))

    def set_learning(self, learn: Collection[str]) -> None:
        self.inner.set_learning(learn)
        self.guide.requires_grad_("network" in learn)

    def stored_settings(self) -> dict[str, Any]:
        return self.inner.stored_settings() | {"adaptive": True}


def _features(variables: Variables, problem: Problem, statistics: ImageStatistics) -> Tensor:
    """Return the local noise, slopes and residual, and the conditions, as channels at half resolution."""
    model, likelihood, _ = problem
    image = variables.image
    level = per_image(statistics.level, image)
    noise = per_image(statistics.noise, image)
    residual = torch.where(
        likelihood.counts >= 0, likelihood.counts - variables.blurred - likelihood.background, 0
    )
    coarse = _halved(image)
    if isinstance(model, OperatorModel):  # Each count mixes many pixels, so they share the noise.
        residual = model.operator.back_project(likelihood.times_exposure(residual))
        local_noise = noise.expand_as(coarse)
        level = noise / per_image(statistics.relative_noise * statistics.sparsity, image)
    else:
        mean = coarse.relu() + _halved(likelihood.background) + 0.1 * level
        local_noise = mean.sqrt() * (1 + _halved(likelihood.phi) * mean).sqrt()
        if likelihood.exposure is not None:
            local_noise = local_noise * _halved(likelihood.exposure).rsqrt()
    unit = 0.3 * (noise * level).sqrt()
    slopes = [(coarse.roll(-1, axis) - coarse.roll(1, axis)) / unit for axis in (-2, -1)]
    channels = [
        (local_noise / noise).log(),
        *(slope.asinh() for slope in slopes),
        (_halved(residual) / local_noise).asinh(),
        *(per_image(condition, image).expand_as(coarse) for condition in _conditions(statistics)),
    ]
    return torch.stack(channels, -1).flatten(0, -4).permute(0, 3, 1, 2)  # Channels last is the fast layout.


def _conditions(statistics: ImageStatistics) -> tuple[Tensor, Tensor]:
    return statistics.relative_noise.log() + 1, statistics.sharpness.log().clamp(min=-2.6) + 1.3


def _halved(field: Tensor) -> Tensor:
    window = [min(size, 2) for size in field.shape[-2:]]
    return functional.avg_pool2d(field, window, ceil_mode=True)


def _doubled(field: Tensor, size: tuple[int, ...], periodic: bool) -> Tensor:
    if not periodic:
        return functional.interpolate(field, size, mode="bilinear")
    return functional.interpolate(wrapped(field, 1), [n + 4 for n in size], mode="bilinear")[..., 2:-2, 2:-2]
