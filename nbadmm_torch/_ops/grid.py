"""The periodic grid on which the FFTs run, and the place of the image in it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

_LEAST_MARGIN = 4  # Pixels on each side, so that opposite edges do not drag on each other.


@dataclass(frozen=True)
class Grid:
    """A frame of `frame` pixels that starts at `origin` on a grid of `shape` pixels."""

    frame: tuple[int, ...]
    shape: tuple[int, ...]
    origin: tuple[int, ...]

    @staticmethod
    def around(frame: tuple[int, ...], psf_shape: tuple[int, ...], boundary: str) -> "Grid":
        """The frame itself if periodic; otherwise a fast grid on which the blur does not wrap."""
        if boundary == "periodic":
            return Grid(tuple(frame), tuple(frame), (0,) * len(frame))
        margins = tuple(max(k // 2, _LEAST_MARGIN) for k in psf_shape)
        return Grid(
            tuple(frame), tuple(fast_size(n + 2 * m) for n, m in zip(frame, margins, strict=True)), margins
        )

    def finer(self, n: int) -> "Grid":
        """The same, with each pixel divided `n` times along every axis."""
        frame, shape, origin = (tuple(n * k for k in part) for part in (self.frame, self.shape, self.origin))
        return Grid(frame, shape, origin)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def _sides(self) -> list[tuple[int, int, int, int]]:
        """Each axis, with the sizes of the margin before, the frame and the margin after."""
        layout = zip(self.axes, self.origin, self.frame, self.shape, strict=True)
        return [(axis, before, n, size - n - before) for axis, before, n, size in layout]

    def crop(self, field: Tensor) -> Tensor:
        for axis, before, n, _ in self._sides():
            field = field.narrow(axis, before, n)
        return field

    def pad(self, image: Tensor, value: float) -> Tensor:
        """Extend `image` to the grid with a constant."""
        widths = [width for _, before, _, after in reversed(self._sides()) for width in (before, after)]
        return torch.nn.functional.pad(image, widths, value=value)

    def inserted(self, image: Tensor, field: Tensor) -> Tensor:
        """`image` on the frame, and `field` in the margins."""
        field = field.clone()
        self.crop(field).copy_(image)
        return field

    def mirror(self, image: Tensor) -> Tensor:
        """Extend `image` to the grid as `c b a | a b c`."""
        for axis, before, n, after in self._sides():
            if after == 0:
                continue
            if after <= n:
                left, right = image.narrow(axis, 0, before), image.narrow(axis, n - after, after)
                image = torch.cat([left.flip(axis), image, right.flip(axis)], axis)
            else:
                index = torch.arange(-before, n + after, device=image.device) % (2 * n)
                image = image.index_select(axis, torch.minimum(index, 2 * n - 1 - index))
        return image

    def replicate(self, image: Tensor) -> Tensor:
        """Extend `image` to the grid as `a a a | a b c`."""
        for axis, before, n, after in self._sides():
            image = image.index_select(
                axis, torch.arange(-before, n + after, device=image.device).clamp(0, n - 1)
            )
        return image

    def frequencies(self, like: Tensor) -> list[Tensor]:
        """Angular frequencies of each axis, shaped to broadcast over the output of `rfftn`."""
        result = []
        for axis, size in zip(self.axes, self.shape, strict=True):
            k = torch.arange(size // 2 + 1 if axis == -1 else size, dtype=like.dtype, device=like.device)
            result.append((torch.minimum(k, size - k) * (2 * torch.pi / size)).view(-1, *(1,) * (-axis - 1)))
        return result

    def laplacian(self, weights: tuple[float, ...], like: Tensor) -> Tensor:
        """Return the half spectrum of DᵀD, for differences with these weights, with a batch axis."""
        pairs = zip(weights, self.frequencies(like), strict=True)
        terms = [(2 * weight * (frequency / 2).sin()).square() for weight, frequency in pairs]
        return sum(terms[1:], terms[0])[None]

    def filter_norm(self, power: Tensor) -> Tensor:
        """Return the 2-norm of each filter, from the half spectrum of its power. Spatial axes stay."""
        column = torch.arange(power.shape[-1], device=power.device)
        copies = torch.where(
            (column > 0) & (2 * column < self.shape[-1]), 2, 1
        )  # Most columns stand for two.
        mean_power = (power * copies).sum(self.axes, keepdim=True) / math.prod(self.shape)
        return (mean_power + torch.finfo(power.dtype).tiny).sqrt()


def fast_size(least: int) -> int:
    """The first multiple of 4 from `least` on with no prime factor above 11."""
    size = (int(least) + 3) // 4 * 4
    while True:
        rest = size
        for prime in (2, 3, 5, 7, 11):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return size
        size += 4
