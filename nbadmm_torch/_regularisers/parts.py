"""What the regularisers' networks are built from. Like the layer, they follow their input's precision."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from nbadmm_torch._admm.iteration import Schedule
from nbadmm_torch._regularisers.base import WIDEST_LOG_FACTOR, Plan

_COLUMNS = 5  # Offsets to log τ, α and the three log β.


class Linear(nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        return functional.linear(input, self.weight.to(input), self.bias.to(input))


class Conv2d(nn.Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        bias = None if self.bias is None else self.bias.to(input)
        return functional.conv2d(input, self.weight.to(input), bias, self.stride, self.padding, self.dilation)


def offset_count(iterations: int) -> int:
    """Return how many outputs `shift_schedule` reads: for the start, all iterations alike, and each."""
    return 1 + (1 + iterations) * _COLUMNS


def shift_schedule(plan: Plan, outputs: Tensor) -> Plan:
    """Return the plan with a perceptron's outputs, of shape (batch, `offset_count`), added to it."""
    table = outputs[:, 1:].unflatten(1, (-1, _COLUMNS)).transpose(0, 1)
    offsets = (table[1:] + table[0])[plan.rows]
    log_factors = offsets.clamp(-WIDEST_LOG_FACTOR, WIDEST_LOG_FACTOR)
    schedule = Schedule(
        tau=plan.schedule.tau * log_factors[..., 0].exp(),
        alpha=plan.schedule.alpha + offsets[..., 1],
        log_betas=plan.schedule.log_betas + log_factors[..., 2:],
    )
    return plan.rescheduled(schedule, plan.start_width * outputs[:, 0].exp())


def wrapped(x: Tensor, reach: int) -> Tensor:
    """Return the images with circular padding, also if they are smaller than `reach`."""
    for axis in (-2, -1):
        x = x.index_select(axis, torch.arange(-reach, x.shape[axis] + reach, device=x.device) % x.shape[axis])
    return x
