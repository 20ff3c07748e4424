"""What the layer's networks are built from. Modules follow their input's precision and device, as it does."""

import torch
from torch import Tensor, nn
from torch.nn import functional

_COLUMNS = 5  # Offsets to log τ, α and the three log β.


class Linear(nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        return functional.linear(input, self.weight.to(input), self.bias.to(input))


class Conv2d(nn.Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        weight, bias = self.weight.to(input), None if self.bias is None else self.bias.to(input)
        return functional.conv2d(input, weight, bias, self.stride, self.padding, self.dilation)


def offset_count(iterations: int) -> int:
    """The outputs of a perceptron that `as_offsets` reads: the start, all iterations alike, then each."""
    return 1 + (1 + iterations) * _COLUMNS


def as_offsets(x: Tensor) -> tuple[Tensor, Tensor]:
    """Offsets of shape (iterations, batch, 5), and the log of a factor on the start's width."""
    offsets = x[:, 1:].unflatten(1, (-1, _COLUMNS)).transpose(0, 1)
    return offsets[1:] + offsets[0], x[:, 0]


def wrapped(x: Tensor, reach: int) -> Tensor:
    """Circular padding that also serves images smaller than `reach`."""
    for axis in (-2, -1):
        x = x.index_select(axis, torch.arange(-reach, x.shape[axis] + reach, device=x.device) % x.shape[axis])
    return x
