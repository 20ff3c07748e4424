"""The layer's default τ, penalties and start: power laws in an image's `Scale`, fitted for ten iterations.

Learned schedules are factors on these, so a released table never changes. A new one gets the next version.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._iteration.scale import Scale

_RAMP = 9  # Iterations after the first over which the edge and sign penalties change.

# A row gives the logarithm of one quantity, as a sum over the `terms`. Missing rows and columns are zero.
# The rows: τ·sd, β·sd², the edge and the sign penalty over β, the start's width, and the two ramps.
# fmt: off
_LAWS = {
    1: (
        (math.log(2.3),  0.52, -2.7,  0.35, 0.68),
        (math.log(25),   1.2,  -1.5,  0.0,  0.75),
        (math.log(5),    0.63, -2.4,  0.25, 0.0),
        (math.log(0.55), 0.3,   0.0,  2.0,  1.1),
        (math.log(2.35), 0.6,  -0.43, 0.18, 0.0),
    ),
}
# fmt: on
DEFAULTS = max(_LAWS)  # The version that a new layer gets.


class Defaults(NamedTuple):
    """One value per image each. The last two have a further axis, for the edge and the sign penalty."""

    tau: Tensor
    beta: Tensor  # The data penalty.
    start_width: Tensor
    log_ratios: Tensor  # To the data penalty, in the first iteration.
    log_ramps: Tensor  # How far those have changed by the tenth.

    @staticmethod
    def of(scale: Scale, ndim: int, version: int = DEFAULTS) -> "Defaults":
        logs = terms(scale, ndim)
        return Defaults.under(law(version, logs), logs, scale)

    @staticmethod
    def under(exponents: Tensor, logs: Tensor, scale: Scale) -> "Defaults":
        rows = (logs[:, None] * exponents).sum(-1)
        tau, beta, width = rows[:, 0].exp(), rows[:, 1].exp(), rows[:, 4].exp()
        return Defaults(tau / scale.noise, beta / scale.noise.square(), width, rows[:, 2:4], rows[:, 5:])

    def log_penalties(self, iterations: int) -> Tensor:
        """The data, edge and sign penalties, of shape (iterations, batch, 3)."""
        steps = torch.arange(iterations, dtype=self.beta.dtype, device=self.beta.device)
        ratios = self.log_ratios + (steps / _RAMP).clamp(max=1.0)[:, None, None] * self.log_ramps
        return self.beta.log()[:, None] + torch.cat([torch.zeros_like(ratios[..., :1]), ratios], -1)


def terms(scale: Scale, ndim: int) -> Tensor:
    """What the laws are linear in, of shape (batch, terms)."""
    grain, sparsity, stiffness, sharpness, clarity, dilution, scatter = (x.log() for x in list(scale)[2:])
    one, depth = torch.ones_like(grain), torch.full_like(grain, ndim - 2)
    first = one, grain, sparsity, stiffness, sharpness
    mixed = scatter.tanh() * grain, scatter.tanh() * sharpness, grain * sharpness
    return torch.stack([*first, clarity, dilution, scatter.tanh(), depth, *mixed], -1)


def law(version: int, logs: Tensor) -> Tensor:
    """The exponents of a version, in full and on the device of the terms `logs`."""
    rows = [*_LAWS[version], (), ()][:7]
    return logs.new_tensor([[*row, *[0.0] * (logs.shape[-1] - len(row))] for row in rows])
