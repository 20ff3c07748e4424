"""What the layer's networks are built from. Modules follow their input's precision and device, as it does."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from nbadmm_torch._iteration.problem import Problem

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


def filtered(image: Tensor, problem: Problem, *gains: Tensor) -> list[Tensor]:
    """The image under each filter. A gain may leave out the last columns, where it is zero."""
    axes, shape = problem.grid.axes, problem.grid.shape
    columns = max(gain.shape[-1] for gain in gains)
    if columns > shape[-1] // 2:
        spectrum = torch.fft.rfftn(image, dim=axes)
    else:
        spectrum = torch.fft.fftn(torch.fft.rfft(image)[..., :columns], dim=axes[:-1])
    return [
        torch.fft.irfftn(spectrum * gain, shape, axes)
        if gain.shape[-1] > shape[-1] // 2
        else torch.fft.irfft(
            torch.fft.ifftn(spectrum[..., : gain.shape[-1]] * gain, dim=axes[:-1]), shape[-1]
        )
        for gain in gains
    ]


def wrapped(x: Tensor, reach: int) -> Tensor:
    """Circular padding that also serves images smaller than `reach`."""
    for axis in (-2, -1):
        x = x.index_select(axis, torch.arange(-reach, x.shape[axis] + reach, device=x.device) % x.shape[axis])
    return x
