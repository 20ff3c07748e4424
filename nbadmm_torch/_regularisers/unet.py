"""A small U-Net, without normalisation, so that a pixel's result depends on its surroundings alone."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from nbadmm_torch._ops.grid import Grid
from nbadmm_torch._regularisers.parts import Conv2d, wrapped

STRIDE = 8  # Shifting the images by a multiple of this shifts the result alike.
REACH = 72  # A multiple of that, beyond which no pixel affects another.
_WRAP = 32  # Pixels of a periodic image that the network sees beyond each edge.
_WIDTHS = 32, 48, 64


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (Conv2d(width, width, 3, padding=1) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(self.first(x).relu_())


class _Level(nn.Module):
    """Halve the resolution, work there, and add the result to the input."""

    def __init__(self, outer: int, width: int, *deeper: int) -> None:
        super().__init__()
        self.down = Conv2d(outer, width, 2, stride=2)
        self.up = Conv2d(width, 4 * outer, 1)
        self.body = _body(width, *deeper)

    def forward(self, x: Tensor) -> Tensor:
        return x + functional.pixel_shuffle(self.up(self.body(self.down(x))), 2)


def _body(width: int, *deeper: int) -> nn.Sequential:
    return nn.Sequential(_Block(width), *([_Level(width, *deeper)] if deeper else []), _Block(width))


class UNet(nn.Module):
    """Three resolutions, so the sides of its input are multiples of 4."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.head = Conv2d(inputs, _WIDTHS[0], 3, padding=1)
        self.tail = Conv2d(_WIDTHS[0], outputs, 3, padding=1)
        self.body = _body(*_WIDTHS)

    def forward(self, x: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the output, and the last features, which another of these can take as its `memory`."""
        x = self.head(x)
        x = self.body(x if memory is None else x + memory)
        return self.tail(x), x


def at_half_resolution(
    details: Sequence[Tensor], levels: Sequence[Tensor], conditions: Tensor, open: bool
) -> Tensor:
    """Return a U-Net's input, with every slice as an image of its own.

    A 2×2 block makes four channels of each of the `details`, and one of each of the `levels`.
    """
    x = functional.pixel_unshuffle(canvas(torch.stack(list(details), -3), open), 2)
    means = functional.avg_pool2d(canvas(torch.stack(list(levels), -3), open), 2)
    return with_conditions(torch.cat([x, means], 1), conditions)


def with_conditions(x: Tensor, conditions: Tensor) -> Tensor:
    """Append each image's numbers as channels of its slices, in the layout that convolves fastest."""
    slices = conditions[:, None].expand(-1, x.shape[0] // conditions.shape[0], -1).flatten(0, 1)
    constants = slices[:, None, None].expand(-1, *x.shape[-2:], -1)
    return torch.cat([x.permute(0, 2, 3, 1), constants], -1).permute(0, 3, 1, 2)


def from_half_resolution(output: Tensor, shape: torch.Size, open: bool) -> list[Tensor]:
    """Return the images of that `shape` which a U-Net's output holds, each in four channels."""
    edge = 0 if open else _WRAP
    images = functional.pixel_shuffle(output.contiguous(), 2)[
        ..., edge : edge + shape[-2], edge : edge + shape[-1]
    ]
    return [image.reshape(shape) for image in images.unbind(1)]


def canvas(channels: Tensor, open: bool) -> Tensor:
    """Return every slice as an image of its own, extended to a multiple of the stride."""
    x = channels.flatten(0, -4)
    x = x if open else wrapped(x, _WRAP)
    frame = tuple(x.shape[-2:])
    return Grid(frame, tuple(n + -n % STRIDE for n in frame), (0, 0)).mirror(x)


def compressed(x: Tensor) -> Tensor:
    """Return x up to about 3, and a multiple of its square root beyond."""
    return x * (1 + x.square() / 9).rsqrt().sqrt()
