"""The deep model: two U-Nets as denoisers among six iterations, and a perceptron for the schedules."""

from collections.abc import Collection

import torch
from torch import Tensor, nn
from torch.nn import functional

from nbadmm_torch._admm.iteration import Variables
from nbadmm_torch._admm.problem import Problem
from nbadmm_torch._defaults import power_laws
from nbadmm_torch._measurement.measurement import is_constant
from nbadmm_torch._regularisers.base import Estimate, Plan, Regulariser
from nbadmm_torch._regularisers.deep.features import DeepFeatures, compute_features
from nbadmm_torch._regularisers.parts import Linear, offset_count, shift_schedule
from nbadmm_torch._regularisers.unet import UNet, canvas, compressed, from_half_resolution, with_conditions

ITERATIONS = 6
_AT_ONCE = 1 << 19  # Pixels of a volume.
_STRENGTHS = 1 / 64, 64.0  # The range of τ over its default.
_UPSAMPLED = (
    0.75  # On the noise's variance. Counts on a finer grid lack the finest noise that the U-Nets expect.
)
_STAGE_AFTER = {3: 0, 6: 1}  # Which U-Net follows which iteration of a call.


class Deep(Regulariser):
    """A network ends the third iteration and the last. In 3-D it works on slices, knowing their neighbours.

    It gives four weights for each pixel, and the image moves by their sum over the local noise, the fine
    detail and the two filtered residuals. So it can hand a bright source back to the data at any scale.
    """

    stored_name = "deep"
    period = None
    denoises = True
    predicted_run = None

    def __init__(self) -> None:
        super().__init__()
        self.hidden = Linear(11, 48)
        self.offsets = Linear(48, offset_count(ITERATIONS))
        self.stages = nn.ModuleList(UNet(32, 16) for _ in range(2))
        with torch.no_grad():  # Start close to the plain layer.
            for name, parameter in self.named_parameters():
                parameter.mul_(0.05 if "offsets" in name or "tail" in name else 1)

    def set_learning(self, learn: Collection[str]) -> None:
        self.requires_grad_("network" in learn)

    def default_laws(self, table: Tensor | None = None) -> Tensor:
        table = power_laws.photograph_laws() if table is None else table.clone()
        table[:, power_laws.TAU, power_laws.CORRELATION_TERM] = 0  # The networks read the correlation itself.
        return table

    def adjust_plan(self, plan: Plan) -> Plan:
        if plan.measurement.operator is not None:
            raise ValueError('the deep model reads a PSF, so an operator needs model="guided" or a prior')
        statistics = plan.statistics
        ratios = (
            statistics.relative_noise,
            statistics.sparsity,
            statistics.nonconvexity,
            statistics.excess_precision,
            statistics.total_over_signal,
            statistics.signal_sparsity,
        )
        overdispersion = 1 - 2 * statistics.level / statistics.noise.square()
        inputs = torch.stack([*(0.5 * ratio.log() for ratio in ratios), overdispersion], -1)
        hidden = self.hidden(torch.cat([inputs, _conditions(plan)], -1)).tanh()
        return shift_schedule(plan, self.offsets(hidden))

    def denoise(self, estimate: Estimate) -> Tensor | None:
        plan = estimate.plan
        stage = _STAGE_AFTER.get(estimate.iteration - plan.first_iteration)
        if stage is None:
            return None
        strength = plan.tau / plan.default_tau
        if plan.measurement.upsample > 1:
            strength = _UPSAMPLED * strength
        image, estimate.workspace["U-Net's features"] = estimate.recompute(
            _denoise,
            *estimate.as_plain_blur(),
            estimate.workspace.get("U-Net's features"),
            self.stages[stage],
            _conditions(plan),
            strength.clamp(*_STRENGTHS),
        )
        return image


def _conditions(plan: Plan) -> Tensor:
    """Return the blur, the rank and the noise's correlation, of shape (batch, 4)."""
    measurement = plan.measurement
    blur = plan.statistics.sharpness.log().clamp(min=-4.0)[:, None] / 2
    correlation = (
        torch.zeros_like(blur) if measurement.correlation is None else measurement.correlation.to(blur)
    )
    rank = torch.full_like(blur, measurement.ndim - 2)
    return torch.cat([blur, rank, 2 * correlation.clamp(0.0, 0.8).expand(measurement.batch, 2)], -1)


def _denoise(
    variables: Variables,
    problem: Problem,
    memory: Tensor | None,
    network: nn.Module,
    conditions: Tensor,
    strength: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the denoised image, and the U-Net's last features, which are the next U-Net's `memory`."""
    grid = problem.model.grid
    is_open = problem.model.stencil.open
    if not is_constant(strength):
        strength = grid.mirror(strength)
    inputs = DeepFeatures(*map(grid.crop, compute_features(variables, problem, strength)))
    if len(grid.frame) == 2:
        change, memory = _change(inputs, memory, network, conditions, is_open)
        return variables.image + grid.pad(change, 0), memory
    # A few slices at a time, so that a large volume's features need not all exist at once.
    depth, height, width = grid.frame
    thickness = max(_AT_ONCE // (height * width), 1)
    changes = []
    features = []
    for start in range(0, depth, thickness):
        slab = slice(start, start + thickness)
        slab_inputs = DeepFeatures(*(image[:, slab] for image in inputs))
        slab_memory = None if memory is None else memory[:, slab]
        change, slab_features = _change(slab_inputs, slab_memory, network, conditions, is_open)
        changes.append(change)
        features.append(slab_features)
    return variables.image + grid.pad(torch.cat(changes, 1), 0), torch.cat(features, 1)


def _change(
    inputs: DeepFeatures, memory: Tensor | None, network: nn.Module, conditions: Tensor, open: bool
) -> tuple[Tensor, Tensor]:
    """Return what the network adds to the image, and its features, with their channels last."""
    memory = None if memory is None else memory.flatten(0, -4).permute(0, 3, 1, 2)
    output, features = network(_channels(inputs, conditions, open), memory)
    shift, fine, sharp, smooth = from_half_resolution(output, inputs.noise.shape, open)
    change = inputs.noise * (
        0.5 * shift + fine * inputs.fine + 0.5 * sharp * inputs.sharp + smooth * inputs.smooth
    )
    return change, features.permute(0, 2, 3, 1).unflatten(0, inputs.noise.shape[:-2])


def _channels(inputs: DeepFeatures, conditions: Tensor, open: bool) -> Tensor:
    """Return a U-Net's input, at half resolution: a 2×2 block of a detailed image makes four channels."""
    detailed = 4 * inputs.fine, 2 * inputs.coarse, 2 * inputs.axial, inputs.sharp, 3 * inputs.smooth
    x = canvas(torch.stack([*detailed, 2 * inputs.observed - 2], -3), open)
    levels = canvas(torch.stack([inputs.signal, inputs.shot, inputs.observed], -3), open)
    x = functional.pixel_unshuffle(compressed(x), 2)
    signal, shot, observed = functional.avg_pool2d(levels, 2).unbind(1)
    levels = torch.stack([(4 * signal).asinh() / 2 - 1, (signal / 8).asinh(), shot - 1, observed], 1)
    return with_conditions(torch.cat([x, levels], 1), conditions)
