"""One image with the maps that go with it, and the parts of it that are read at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from nbadmm_torch._arrays.parts import Indices, Map, select, spread_runs

SAMPLE_PIXELS = 1 << 20  # With so many pixels, the noise is known as well as its model allows.
# A larger frame is sampled by runs of pixels. These are their length and number along each axis, by rank.
_SAMPLE_RUNS = {2: ((64, 16), (64, 16)), 3: ((1, 16), (64, 4), (64, 4))}


@dataclass(frozen=True)
class Frame:
    """An image in its own units, with the arguments of `restore` that may vary across it.

    Arrays may be memory-mapped or Dask's. A value that was not given is neutral until it is estimated.
    """

    image: np.ndarray
    mask: Map = True
    exposure: Map = 1.0
    background: Map = 0.0
    gain: Map = 1.0
    offset: Map = 0.0
    r: Map = math.inf
    read_noise: Map = 0.0
    variance: Map = 0.0
    tau: Map = 1.0
    blank: Map = False  # Where a large region holds no data. The result keeps the image's value there.
    mean_exposure: Map = 1.0  # Over the whole frame. A layer sees the scene in counts at this exposure.
    alpha: float | None = None
    origin: Indices | None = None  # For a part, the index in the whole frame of each of its rows and columns.

    @property
    def indices(self) -> Indices:
        """The index in the whole frame of each row and column."""
        return self.origin or tuple(map(np.arange, self.image.shape))

    def maps(self) -> dict[str, np.ndarray]:
        """Return the fields that have a value for each pixel, the image included."""
        return {name: getattr(self, name) for name in _MAP_NAMES if np.ndim(getattr(self, name))}

    def updated(self, values: Mapping[str, Map]) -> "Frame":
        """Return a copy with these fields replaced."""
        return Frame(**{**vars(self), **values})

    def part(self, indices: Indices) -> "Frame":
        """Return the pixels at every combination of `indices`, without reading them."""
        origin = tuple(own[index] for own, index in zip(self.indices, indices, strict=True))
        maps = {name: select(array, indices) for name, array in self.maps().items()}
        return replace(self.updated(maps), origin=origin)

    def load(self) -> "Frame":
        """Return the frame with all of its arrays in NumPy."""
        return self.updated({name: np.asarray(array) for name, array in self.maps().items()})

    def load_sample(self) -> "Frame":
        """Return the whole frame in NumPy, or for a large one a mosaic of windows spread evenly over it.

        If the windows miss all that was observed, they are spread over the observed rows and columns.
        """
        sample = self._load_mosaic()
        if sample.image.size == self.image.size or sample.observed().any():
            return sample
        observed = self.observed()
        axes = set(range(observed.ndim))
        lines = tuple(np.flatnonzero(np.asarray(observed.any(tuple(axes - {axis})))) for axis in sorted(axes))
        return self.part(lines)._load_mosaic() if len(lines[0]) else sample

    def _load_mosaic(self) -> "Frame":
        if self.image.size <= SAMPLE_PIXELS:
            return self.load()
        runs_by_axis = zip(self.image.shape, _SAMPLE_RUNS[self.image.ndim], strict=True)
        return self.part(tuple(np.unique(spread_runs(size, *runs)) for size, runs in runs_by_axis)).load()

    def observed(self) -> np.ndarray:
        """Return where a pixel is a measurement, as a boolean array of the image's shape."""
        is_finite = np.isfinite(self.image) & np.isfinite(self.variance) & np.isfinite(self.read_noise)
        return is_finite & np.asarray(self.mask, bool) & np.asarray(self.exposure, bool)

    def above_offset(self) -> np.ndarray:
        """Return the image less its offset, in the image's units and in float64."""
        return self.image.astype(np.float64) - self.offset


_MAP_NAMES = tuple(field.name for field in fields(Frame) if field.name not in ("alpha", "origin"))


def stack_frames(frames: Sequence[Frame]) -> Frame:
    """Return frames of one shape as one frame with a new first axis.

    A number that differs between the frames becomes a map.
    """
    first = frames[0]
    maps = {}
    for name in _MAP_NAMES:
        values = [getattr(frame, name) for frame in frames]
        if any(map(np.ndim, values)) or len(set(values)) > 1:
            maps[name] = np.stack([np.broadcast_to(value, first.image.shape) for value in values])
    return replace(first.updated(maps), origin=(np.arange(len(frames)), *first.indices))
