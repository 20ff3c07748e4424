"""One image with the maps that go with it, and the parts of it that are read at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nbadmm_torch._arrays.parts import Indices, Map, even_runs, selected

_FIELDS = "image", "mask", "exposure", "background", "gain", "offset", "r", "tau", "mean_exposure"
SAMPLE_PIXELS = 1 << 20  # The noise is then known as well as its model allows.
_SAMPLE_RUNS = {2: ((64, 16), (64, 16)), 3: ((1, 16), (64, 4), (64, 4))}  # Length and number, for each axis.


@dataclass(frozen=True)
class Frame:
    """Arrays may be memory-mapped or Dask's. What was not given has a neutral value until it is estimated."""

    image: np.ndarray
    mask: Map = True
    exposure: Map = 1.0
    background: Map = 0.0
    gain: Map = 1.0
    offset: Map = 0.0
    r: Map = math.inf
    tau: Map = 1.0
    alpha: float = 0.0
    mean_exposure: Map = 1.0  # Of the whole frame. Layers see the scene in counts at this exposure.
    origin: Indices | None = None  # For a part, the index in the whole frame of each of its rows and columns.

    @property
    def indices(self) -> Indices:
        return self.origin or tuple(map(np.arange, self.image.shape))

    def maps(self) -> dict[str, np.ndarray]:
        return {name: value for name in _FIELDS if np.ndim(value := getattr(self, name))}

    def updated(self, values: Mapping[str, Map]) -> "Frame":
        return Frame(**{**vars(self), **values})

    def part(self, indices: Indices) -> "Frame":
        origin = tuple(own[index] for own, index in zip(self.indices, indices, strict=True))
        maps = {name: selected(array, indices) for name, array in self.maps().items()}
        return replace(self.updated(maps), origin=origin)

    def in_memory(self) -> "Frame":
        return self.updated({name: np.asarray(array) for name, array in self.maps().items()})

    def sample(self) -> "Frame":
        """In memory: the whole frame, or for a large one a mosaic of windows spread evenly over it."""
        if self.image.size <= SAMPLE_PIXELS:
            return self.in_memory()
        runs = zip(self.image.shape, _SAMPLE_RUNS[self.image.ndim], strict=True)
        return self.part(tuple(np.unique(even_runs(size, *run)) for size, run in runs)).in_memory()

    def observed(self) -> np.ndarray:
        return np.isfinite(self.image) & np.asarray(self.mask, bool) & np.asarray(self.exposure, bool)

    def counts(self) -> np.ndarray:
        return (np.asarray(self.image, np.float64) - self.offset) / self.gain


def stacked(frames: Sequence[Frame]) -> Frame:
    """Frames of one shape on a new first axis. A number that differs between them becomes a map."""
    shape, maps = frames[0].image.shape, {}
    for name in _FIELDS:
        values = [getattr(frame, name) for frame in frames]
        if any(map(np.ndim, values)) or len(set(values)) > 1:
            maps[name] = np.stack([np.broadcast_to(value, shape) for value in values])
    return replace(frames[0].updated(maps), origin=(np.arange(len(frames)), *frames[0].indices))
