"""The test problems that the benchmarks share, and their scores.

Paper: a grey photograph with its maximum at `PEAK`, blurred periodically by `PSF`, as NB counts.
Field: the same, but the blur mirrors the scene at its edges, so nothing wraps around.
Measured: one microscope frame, scored against an average of repeated frames.
"""

import math
from pathlib import Path
from typing import Literal

import numpy as np
import tifffile
import torch
from PIL import Image
from skimage.metrics import structural_similarity
from torch import Tensor

import nbadmm_torch as nb

PSF = nb.gaussian_psf(10, 2.0)
PEAK = 80.0
DISPERSIONS = (1, 10, 25, 100, 1000)

_SUFFIXES = (".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff")


def load_folder(folder: Path | str) -> dict[str, Tensor]:
    """The folder's images by name, grey, in float32, each with its maximum at 1."""
    paths = sorted(path for path in Path(folder).glob("*") if path.suffix.lower() in _SUFFIXES)
    if not paths:
        raise FileNotFoundError(f"no images in {folder}")
    images = {path.stem: torch.from_numpy(_grey(path)) for path in paths}
    return {name: image / image.max().clamp(min=1e-30) for name, image in images.items()}


def degrade(
    clean: Tensor, psf: Tensor | None, r: float, seed: int, boundary: Literal["open", "periodic"]
) -> Tensor:
    """Blur `clean`, which is already in counts (such as `PEAK * image`), and draw NB noise."""
    mean = nb.blur(clean, psf, boundary=boundary)
    return nb.sample_counts(mean, r, generator=torch.Generator().manual_seed(seed))


def psnr(image: Tensor | np.ndarray, clean: Tensor | np.ndarray, data_range: float) -> float:
    """In dB, on the image as it is: neither rescaled nor clipped."""
    error = float(np.mean(np.square(_array(image) - _array(clean))))
    return 10 * math.log10(data_range**2 / error) if error else math.inf


def ssim(image: Tensor | np.ndarray, clean: Tensor | np.ndarray, data_range: float) -> float:
    """With Gaussian weights of σ = 1.5."""
    options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    return float(structural_similarity(_array(image), _array(clean), data_range=data_range, **options))


def measured(data_folder: Path | str) -> dict[str, tuple[np.ndarray, np.ndarray, float]]:
    """The raw frame, reference and data range of each scene in `photon_counts/` and `fmd/`.

    A series gives its middle frame against the mean of the others. FMD's wide-field scenes are
    left out: their noise is correlated between neighbours, which no method compared here models.
    """
    scenes = {}
    for path in sorted(Path(data_folder).glob("photon_counts/*.tif")):
        series = tifffile.imread(path).astype(np.float32)
        middle = len(series) // 2
        reference = np.delete(series, middle, 0).mean(0)
        scenes[path.stem] = series[middle], reference, float(reference.max())
    for path in sorted(Path(data_folder).glob("fmd/*_gt.png")):
        name = path.stem.removesuffix("_gt")
        if not name.startswith("WideField"):
            scenes[name] = _grey(path.with_name(f"{name}_raw1.png")), _grey(path), 255.0
    return scenes


def _grey(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        deep = image.mode.startswith(("I", "F"))  # Converting these to "L" would clip them at 255.
        return np.array(image if deep else image.convert("L"), dtype=np.float32)


def _array(image: Tensor | np.ndarray) -> np.ndarray:
    return np.asarray(image.detach() if isinstance(image, Tensor) else image).astype(np.float64)
