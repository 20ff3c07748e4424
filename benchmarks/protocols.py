"""What the benchmarks share: the paper's test problem, scores, a parameter search, and tables."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image
from skimage.metrics import structural_similarity
from torch import Tensor

import nbadmm_torch as nb

# The paper's test problem is a grey photograph with its maximum at PEAK, blurred by PSF, at each dispersion.
PSF = nb.gaussian_psf(10, 2.0)
PEAK = 80.0
DISPERSIONS = (1, 10, 25, 100, 1000)

_SUFFIXES = (".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff")


def load_grey(path: Path) -> np.ndarray:
    """Return a picture's grey levels in float32."""
    with Image.open(path) as image:
        is_deep = image.mode.startswith(("I", "F"))  # Converting these to "L" would clip them at 255.
        return np.array(image if is_deep else image.convert("L"), dtype=np.float32)


def load_folder(folder: Path | str) -> dict[str, Tensor]:
    """Return the folder's images by name, grey, in float32, each with its maximum at 1."""
    paths = sorted(path for path in Path(folder).glob("*") if path.suffix.lower() in _SUFFIXES)
    if not paths:
        raise FileNotFoundError(f"no images in {folder}")
    images = {path.stem: torch.from_numpy(load_grey(path)) for path in paths}
    return {name: image / image.max().clamp(min=1e-30) for name, image in images.items()}


def middle(image: Any, size: int) -> Any:
    """Return the middle `size`×`size` pixels of a 2-D array or tensor, or as many as it has."""
    top, left = (max(length - size, 0) // 2 for length in image.shape)
    return image[top : top + size, left : left + size]


def degrade(
    clean: Tensor, psf: Tensor | None, r: float, seed: int, boundary: Literal["open", "periodic"]
) -> Tensor:
    """Return negative binomial counts of `clean` after the blur. `clean` is already in counts."""
    mean = nb.blur(clean, psf, boundary=boundary)
    return nb.sample_counts(mean, r, generator=torch.Generator().manual_seed(seed))


def psnr(image: Tensor | np.ndarray, clean: Tensor | np.ndarray, data_range: float) -> float:
    """Return the PSNR in dB of the image as it is, neither rescaled nor clipped."""
    error = float(np.mean(np.square(_as_float64(image) - _as_float64(clean))))
    return 10 * math.log10(data_range**2 / error) if error else math.inf


def ssim(image: Tensor | np.ndarray, clean: Tensor | np.ndarray, data_range: float) -> float:
    """Return the structural similarity, with Gaussian weights of σ = 1.5."""
    options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    images = _as_float64(image), _as_float64(clean)
    return float(structural_similarity(*images, data_range=data_range, **options))


def noise_level(counts: Tensor | np.ndarray, r: float) -> float:
    """Return the standard deviation of a count that has the image's mean."""
    mean = max(float(counts.mean()), 1e-3)
    return math.sqrt(mean + mean**2 / r)


def tuned(score: Callable[[float], float], start: float, ratio: float = 1.4, reach: int = 12) -> float:
    """Return the positive value with the highest score.

    The search climbs from `start` in at most `reach` steps of `ratio`, and then fits a parabola.
    """
    score_at = functools.cache(lambda step: score(start * ratio**step))
    direction = 1 if score_at(1) > score_at(0) else -1
    step = 0
    while score_at(step + direction) > score_at(step) + 1e-4:
        step += direction
        if abs(step) >= reach:
            return start * ratio**step
    bend = 2 * score_at(step) - score_at(step - 1) - score_at(step + 1)
    shift = (score_at(step + 1) - score_at(step - 1)) / (2 * bend) if bend > 1e-3 else 0
    return start * ratio ** (step + shift)


def table(
    title: str, columns: Sequence[object], rows: Mapping[str, Iterable[float | str]], form: str = ".2f"
) -> str:
    """Return a Markdown table. Numbers are written with the format `form`, and text as it is."""
    lines = [[title, *map(str, columns)], ["---", *["--:"] * len(columns)]]
    for name, row in rows.items():
        lines.append([name, *(cell if isinstance(cell, str) else format(cell, form) for cell in row)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _as_float64(image: Tensor | np.ndarray) -> np.ndarray:
    return np.asarray(image.detach() if isinstance(image, Tensor) else image).astype(np.float64)
