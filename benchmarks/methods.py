"""A test case, and our own ways to restore it. Every part that compares our methods calls them from here."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

import nbadmm_torch as nb
from benchmarks.protocols import psnr
from benchmarks.scenes import Scene

LAYERS = ("plain", "guided", "general", "deep")
NAMES = (*LAYERS, "restore", "classical")
_ITERATIONS_UNDER_TOL = 300


@dataclass(frozen=True)
class Case:
    """A recorded frame, `gain * counts + offset`, and what it should be restored to.

    The mean of the counts is exposure · (psf ∗ scene) + background. `truth` is in the frame's units,
    while `background` and `read_noise` are in counts. The data range of the PSNR is by default the
    truth's maximum.
    """

    frame: np.ndarray
    truth: np.ndarray
    psf: np.ndarray | None = None
    r: float = math.inf
    background: float | np.ndarray | None = None
    spacing: tuple[float, ...] | None = None
    read_noise: np.ndarray | None = None
    mask: np.ndarray | None = None
    exposure: np.ndarray | None = None
    gain: float = 1.0
    offset: float = 0.0
    data_range: float | None = None

    @classmethod
    def from_scene(cls, scene: Scene) -> Self:
        return cls(scene.counts, scene.truth, scene.psf, scene.r, scene.background or None, scene.spacing)

    @property
    def counts(self) -> np.ndarray:
        """The frame in counts. Only read noise makes them negative."""
        counts = (self.frame - self.offset) / self.gain
        return np.maximum(counts, 0) if self.read_noise is None else counts

    def score(self, image: Tensor | np.ndarray) -> float:
        """Return the PSNR in dB of a restored image that is in counts."""
        return psnr(image * self.gain + self.offset, self.truth, self.data_range or self.truth.max())


@dataclass(frozen=True)
class Method:
    """One of our methods. A layer is told the noise, while `restore` has to estimate it.

    Attributes:
        label: The text that named it, for tables.
        name: One of `NAMES`, or the path of a saved layer.
        settings: More arguments of the layer's constructor, or of `restore`.
    """

    label: str
    name: str
    settings: Mapping[str, Any]

    @property
    def is_layer(self) -> bool:
        return self.name not in ("restore", "classical")

    def build_layer(self, psf: Any, r: float, **arguments: Any) -> nb.NBADMM:
        """Return this method's layer. `arguments` are the constructor's."""
        arguments |= self.settings
        if self.name == "plain":
            if "tol" in arguments:
                arguments.setdefault("iterations", _ITERATIONS_UNDER_TOL)
            return nb.NBADMM(psf, r, **arguments)
        if self.name in LAYERS:
            return nb.NBADMM.pretrained(psf, r, self.name, **arguments)  # type: ignore[arg-type]
        layer = nb.NBADMM.load(self.name, psf, r)
        if spacing := arguments.pop("spacing", None):
            layer.spacing = tuple(size / min(spacing) for size in spacing)
        for name, value in arguments.items():
            setattr(layer, name, value)
        return layer

    @torch.no_grad()
    def __call__(self, case: Case) -> np.ndarray:
        """Return the restored scene, in counts and without a given background."""
        psf = _as_float32(case.psf)
        maps = {
            "background": _as_float32(case.background),
            "exposure": _as_float32(case.exposure),
            "mask": case.mask,
        }
        geometry: dict[str, Any] = {"ndim": case.frame.ndim, "spacing": case.spacing}
        if self.is_layer:
            layer = self.build_layer(psf, case.r, **geometry)
            image = layer(_as_float32(case.counts), read_noise=_as_float32(case.read_noise), **maps)
            return image.double().numpy()
        if case.background is not None:
            maps["background"] = _as_float32(case.background * case.gain)
        settings: dict[str, Any] = {"regulariser": "classical"} if self.name == "classical" else {}
        found = nb.restore(_as_float32(case.frame), psf, **(geometry | maps | settings | dict(self.settings)))
        return (found.image.astype(float) - case.offset) / case.gain


def parse_method(text: str) -> Method:
    """Return the method that `NAME` or `NAME:OPTION=VALUE,...` stands for."""
    if Path(text).suffix == ".safetensors" and Path(text).is_file():
        return Method(text, text, {})
    name, _, options = text.partition(":")
    if name not in NAMES:
        raise ValueError(f"{name!r} is neither a saved layer's file nor one of {', '.join(NAMES)}")
    settings = {}
    for option in filter(None, options.split(",")):
        key, equals, value = option.partition("=")
        if not equals:
            raise ValueError(f"an option is written as in {name}:iterations=40, not as {option!r}")
        try:
            settings[key] = ast.literal_eval(value)
        except (ValueError, SyntaxError):  # A word, such as the name of a regulariser.
            settings[key] = value
    return Method(text, name, settings)


def _as_float32(values: float | np.ndarray | None) -> Any:
    return values.astype(np.float32) if isinstance(values, np.ndarray) else values
