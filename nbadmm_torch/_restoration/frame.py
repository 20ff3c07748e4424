"""One image with the maps that go with it, read a window at a time."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

Window = tuple[slice, ...]
_WHOLE_UP_TO = 1 << 19  # Pixels. A larger image is represented by windows.


@dataclass(frozen=True)
class Frame:
    """Each field is `None`, a number, or an array (NumPy, memory-mapped or Dask) of the image's shape."""

    image: Any
    mask: Any = None
    background: Any = None
    gain: Any = None
    offset: Any = None
    r: Any = None
    tau: Any = None
    alpha: Any = None
    exposure: Any = None
    unit: Any = 1.0  # The mean exposure. The solver's scene is in counts at that exposure.

    def maps(self) -> dict[str, Any]:
        return {f.name: value for f in fields(self) if np.ndim(value := getattr(self, f.name))}

    def __getitem__(self, index: Any) -> "Frame":
        return replace(self, **{name: array[index] for name, array in self.maps().items()})

    def sample(self, psf_shape: tuple[int, ...]) -> "Frame":
        """The whole image, or windows spread evenly over it, in memory and stacked on a first axis."""
        shape = self.image.shape
        windows: list[Window] = [(slice(None),) * len(shape)]
        if math.prod(shape) > _WHOLE_UP_TO:
            usual, most = ((256, 256), (4, 4)) if len(shape) == 2 else ((32, 96, 96), (2, 2, 2))
            spans = []
            for n, side, reach, count in zip(shape, usual, psf_shape, most, strict=True):
                side = min(n, max(side, reach))
                count = min(count, n // side)
                starts = [(2 * i + 1) * n // (2 * count) - side // 2 for i in range(count)]
                spans.append([slice(start, start + side) for start in starts])
            windows = list(itertools.product(*spans))
            windows.append(self._brightest(windows[0]))
        return replace(
            self, **{k: np.stack([np.asarray(a[w]) for w in windows]) for k, a in self.maps().items()}
        )

    def in_memory(self) -> "Frame":
        return replace(self, **{name: np.asarray(array) for name, array in self.maps().items()})

    def joined(self) -> "Frame":
        """The windows of a sample as one image."""
        return replace(self, **{name: np.concatenate(list(array)) for name, array in self.maps().items()})

    def _brightest(self, like: Window) -> Window:
        """A window on the brightest area, so that a small object in an empty field is not missed."""
        stride = max(1, round((self.image.size / 2**20) ** (1 / len(like))))
        coarse = self[(slice(None, None, stride),) * len(like)]
        values = np.asarray(coarse.image, np.float32)
        values = np.where(replace(coarse, image=values).observed(), values, -np.inf)
        values = np.minimum(values, np.roll(values, 1, -1))  # One hot pixel is no object.
        window = []
        for at, span, n in zip(
            np.unravel_index(values.argmax(), values.shape), like, self.image.shape, strict=True
        ):
            side = span.stop - span.start
            start = min(max(int(at) * stride - side // 2, 0), n - side)
            window.append(slice(start, start + side))
        return tuple(window)

    def observed(self) -> np.ndarray:
        observed = np.isfinite(self.image)
        for nonzero in (self.mask, self.exposure):
            observed = observed if nonzero is None else observed & np.asarray(nonzero, bool)
        return observed


def finer(window: Window, n: int) -> Window:
    """The same part of a grid that is `n` times finer."""
    return tuple(slice(n * span.start, n * span.stop) for span in window)


def stacked(samples: Sequence[Frame]) -> Frame:
    """The windows of several samples as one. A number that differs between them becomes a map."""
    joined = {}
    for field in fields(Frame):
        values = [getattr(sample, field.name) for sample in samples]
        if len(samples) > 1 and (np.ndim(values[0]) or len(set(values)) > 1):
            shapes = (sample.image.shape for sample in samples)
            joined[field.name] = np.concatenate(list(map(np.broadcast_to, values, shapes)))
    return replace(samples[0], **joined)
