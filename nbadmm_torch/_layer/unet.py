"""A small U-Net, without normalisation, so that a pixel's result depends on its surroundings alone."""

from torch import Tensor, nn
from torch.nn import functional

from nbadmm_torch._layer.parts import Conv2d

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
        self.down, self.up = Conv2d(outer, width, 2, stride=2), Conv2d(width, 4 * outer, 1)
        self.body = _body(width, *deeper)

    def forward(self, x: Tensor) -> Tensor:
        return x + functional.pixel_shuffle(self.up(self.body(self.down(x))), 2)


def _body(width: int, *deeper: int) -> nn.Sequential:
    return nn.Sequential(_Block(width), *([_Level(width, *deeper)] if deeper else []), _Block(width))


class UNet(nn.Module):
    """Three resolutions, so the sides of its input are multiples of 4."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.head, self.tail = (
            Conv2d(inputs, _WIDTHS[0], 3, padding=1),
            Conv2d(_WIDTHS[0], outputs, 3, padding=1),
        )
        self.body = _body(*_WIDTHS)

    def forward(self, x: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """The output, and the last features, which another of these can take as its `memory`."""
        x = self.head(x)
        x = self.body(x if memory is None else x + memory)
        return self.tail(x), x
