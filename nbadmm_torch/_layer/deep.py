"""The deep model: two U-Nets as denoisers among six iterations, and a perceptron for the schedules."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from nbadmm_torch._iteration.admm import State
from nbadmm_torch._iteration.denoise import Denoiser
from nbadmm_torch._iteration.measurement import Measurement
from nbadmm_torch._iteration.problem import Problem
from nbadmm_torch._iteration.statistics import ImageStatistics
from nbadmm_torch._layer.deep_features import DeepFeatures
from nbadmm_torch._layer.parts import Linear, as_offsets, offset_count
from nbadmm_torch._layer.unet import UNet, canvas, compressed, from_half_resolution, with_conditions

ITERATIONS = 6
_AT_ONCE = 1 << 19  # Pixels of a volume.
_STRENGTHS = 1 / 64, 64.0


class Deep(nn.Module):
    """A network ends the third iteration and the last. In 3-D it works on slices, knowing their neighbours.

    It gives four weights for each pixel, and the image moves by their sum over the local noise, the fine
    detail and the two filtered residuals. So it can hand a bright source back to the data at any scale.
    """

    def __init__(self) -> None:
        super().__init__()
        self.hidden = Linear(11, 48)
        self.offsets = Linear(48, offset_count(ITERATIONS))
        self.stages = nn.ModuleList(UNet(32, 16) for _ in range(2))
        with torch.no_grad():  # Start close to the plain layer.
            for name, parameter in self.named_parameters():
                parameter.mul_(0.05 if "offsets" in name or "tail" in name else 1)

    def schedule_offsets(
        self, measurement: Measurement, statistics: ImageStatistics
    ) -> tuple[Tensor, Tensor]:
        logs = (
            statistics.relative_noise,
            statistics.sparsity,
            statistics.nonconvexity,
            statistics.excess_precision,
            statistics.total_over_signal,
            statistics.signal_sparsity,
        )
        x = torch.stack(
            [*(0.5 * x.log() for x in logs), 1 - 2 * statistics.level / statistics.noise.square()], -1
        )
        return as_offsets(
            self.offsets(self.hidden(torch.cat([x, _conditions(measurement, statistics)], -1)).tanh())
        )

    def denoisers(
        self, measurement: Measurement, statistics: ImageStatistics, strength: Tensor
    ) -> tuple[Denoiser | None, ...]:
        """One entry per iteration. `strength` is a field: τ over its default."""
        conditions, strength = _conditions(measurement, statistics), strength.clamp(*_STRENGTHS)
        first, last = (
            partial(_denoise, network=stage, conditions=conditions, strength=strength)
            for stage in self.stages
        )
        return None, None, first, None, None, last


def _conditions(measurement: Measurement, statistics: ImageStatistics) -> Tensor:
    """The blur, the rank and the noise's correlation, of shape (batch, 4)."""
    blur = statistics.sharpness.log().clamp(min=-4.0)[:, None] / 2
    correlation = (
        torch.zeros_like(blur) if measurement.correlation is None else measurement.correlation.to(blur)
    )
    rank = torch.full_like(blur, measurement.ndim - 2)
    return torch.cat([blur, rank, 2 * correlation.clamp(0.0, 0.8).expand(measurement.batch, 2)], -1)


def _denoise(
    state: State,
    problem: Problem,
    memory: Tensor | None,
    network: nn.Module,
    conditions: Tensor,
    strength: Tensor,
) -> tuple[Tensor, Tensor]:
    grid = problem.grid
    strength = strength if strength.shape[1:].numel() == 1 else grid.mirror(strength)
    inputs = DeepFeatures(*map(grid.crop, DeepFeatures.of(state, problem, strength)))
    weigh = partial(_change, network=network, conditions=conditions, open=problem.stencil.open)
    if len(grid.frame) == 2:
        change, memory = weigh(inputs, memory)
    else:  # A few slices at a time, so that a large volume's features need not all exist at once.
        size = max(_AT_ONCE // (grid.frame[1] * grid.frame[2]), 1)
        parts = [
            weigh(DeepFeatures(*(x[:, at] for x in inputs)), None if memory is None else memory[:, at])
            for at in (slice(start, start + size) for start in range(0, grid.frame[0], size))
        ]
        change, memory = torch.cat([part[0] for part in parts], 1), torch.cat([part[1] for part in parts], 1)
    return state.image + grid.pad(change, 0), memory


def _change(
    inputs: DeepFeatures, memory: Tensor | None, network: nn.Module, conditions: Tensor, open: bool
) -> tuple[Tensor, Tensor]:
    """What the network adds to the image, and its features, with their channels last."""
    memory = None if memory is None else memory.flatten(0, -4).permute(0, 3, 1, 2)
    output, features = network(_channels(inputs, conditions, open), memory)
    shift, fine, sharp, smooth = from_half_resolution(output, inputs.noise.shape, open)
    change = inputs.noise * (
        0.5 * shift + fine * inputs.fine + 0.5 * sharp * inputs.sharp + smooth * inputs.smooth
    )
    return change, features.permute(0, 2, 3, 1).unflatten(0, inputs.noise.shape[:-2])


def _channels(inputs: DeepFeatures, conditions: Tensor, open: bool) -> Tensor:
    """A network's input, at half resolution: a 2×2 block of each detailed image makes four channels."""
    detailed = 4 * inputs.fine, 2 * inputs.coarse, 2 * inputs.axial, inputs.sharp, 3 * inputs.smooth
    x = canvas(torch.stack([*detailed, 2 * inputs.observed - 2], -3), open)
    levels = canvas(torch.stack([inputs.signal, inputs.shot, inputs.observed], -3), open)
    x, levels = functional.pixel_unshuffle(compressed(x), 2), functional.avg_pool2d(levels, 2)
    signal, shot, observed = levels.unbind(1)
    levels = torch.stack([(4 * signal).asinh() / 2 - 1, (signal / 8).asinh(), shot - 1, observed], 1)
    return with_conditions(torch.cat([x, levels], 1), conditions)
