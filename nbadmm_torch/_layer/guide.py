"""The two small networks by which an adaptive layer suits itself to each image."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from nbadmm_torch._iteration.admm import State
from nbadmm_torch._iteration.equivalent import as_plain_blur
from nbadmm_torch._iteration.measurement import Measurement, per_image
from nbadmm_torch._iteration.problem import Problem
from nbadmm_torch._iteration.regularisers import Regulariser
from nbadmm_torch._iteration.statistics import ImageStatistics
from nbadmm_torch._layer.parts import Conv2d, Linear, as_offsets, offset_count, wrapped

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        ours: dict[type, type] = {nn.Linear: Linear, nn.Conv2d: Conv2d}  # Release 1 pickled torch's own.
        for module in self.modules():
            module.__class__ = ours.get(type(module), type(module))

    def schedule_offsets(
        self, measurement: Measurement, statistics: ImageStatistics
    ) -> tuple[Tensor, Tensor]:
        overdispersion = 1 - 2 * statistics.level / statistics.noise.square()
        x = torch.stack([*_conditions(statistics), overdispersion, statistics.sparsity.log() - 0.5], -1)
        return as_offsets(0.3 * self.offsets(self.hidden(x).tanh()))

    def forward(self, state: State, problem: Problem, statistics: ImageStatistics) -> Tensor:
        """A factor on τ for each pixel, computed at half resolution and, in 3-D, slice by slice."""
        x = _features(state, problem, statistics)
        for index, (convolution, (*_, reach)) in enumerate(zip(self.convolutions, _STAGES, strict=True)):
            x = x.relu() if index else x
            if problem.stencil.open:
                x = convolution(x)
            else:
                x = convolution(wrapped(x, reach))[..., reach:-reach, reach:-reach]
        factor = (3 * (x / 3).tanh()).exp()
        return _doubled(factor, state.image.shape[-2:], not problem.stencil.open).reshape(state.image.shape)


class Guided(Regulariser):
    """Another regulariser, whose τ the guide multiplies by a map from iteration `first` on."""

    def __init__(self, other: Regulariser, guide: Guide, first: int) -> None:
        super().__init__(other.statistics)
        self._other, self._guide, self._first, self.huber = other, guide, first, other.huber
        self._factor: Tensor | None = None

    def round_length(self, done: int, problem: Problem) -> int:
        length = self._other.round_length(done, problem)
        return min(length, self._first - done) if done < self._first else length

    def reweight(
        self, state: State, problem: Problem, done: int, convex: bool
    ) -> tuple[Problem, Tensor | None]:
        if self._factor is None and done >= self._first:
            self._factor = self._guide(*as_plain_blur(state, problem), self.statistics)
        guided = problem if self._factor is None else problem.changed(tau=problem.tau * self._factor)
        return self._other.reweight(state, guided, done, convex)


def _features(state: State, problem: Problem, statistics: ImageStatistics) -> Tensor:
    """The local noise, slopes and residual, and the conditions, as channels at half resolution."""
    image = state.image
    level, noise, *conditions = (
        per_image(v, image) for v in (statistics.level, statistics.noise, *_conditions(statistics))
    )
    residual = torch.where(problem.counts >= 0, problem.counts - state.blurred - problem.background, 0)
    coarse = _halved(image)
    if problem.operator is None:
        mean = coarse.relu() + _halved(problem.background) + 0.1 * level
        local_noise = mean.sqrt() * (1 + _halved(problem.phi) * mean).sqrt()
        if problem.exposure is not None:
            local_noise = local_noise * _halved(problem.exposure).rsqrt()
    else:  # Each measurement mixes many pixels, so they share the noise.
        residual = problem.operator.back(
            residual if problem.exposure is None else residual * problem.exposure
        )
        local_noise, level = (
            noise.expand_as(coarse),
            noise / per_image(statistics.relative_noise * statistics.sparsity, image),
        )
    unit = 0.3 * (noise * level).sqrt()
    slopes = [(coarse.roll(-1, axis) - coarse.roll(1, axis)) / unit for axis in (-2, -1)]
    features = [
        (local_noise / noise).log(),
        *(x.asinh() for x in (*slopes, _halved(residual) / local_noise)),
    ]
    x = torch.stack([*features, *(c.expand_as(coarse) for c in conditions)], -1)
    return x.flatten(0, -4).permute(0, 3, 1, 2)  # Channels last is the fast layout.


def _conditions(statistics: ImageStatistics) -> tuple[Tensor, Tensor]:
    return statistics.relative_noise.log() + 1, statistics.sharpness.log().clamp(min=-2.6) + 1.3


def _halved(field: Tensor) -> Tensor:
    window = [min(size, 2) for size in field.shape[-2:]]
    return functional.avg_pool2d(field, window, ceil_mode=True)


def _doubled(field: Tensor, size: tuple[int, ...], periodic: bool) -> Tensor:
    if not periodic:
        return functional.interpolate(field, size, mode="bilinear")
    return functional.interpolate(wrapped(field, 1), [n + 4 for n in size], mode="bilinear")[..., 2:-2, 2:-2]
