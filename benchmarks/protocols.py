"""What the quality benchmarks share: test problems, scores, the parameter search and saved results.

Paper: a grey photograph with its maximum at `PEAK`, blurred periodically by `PSF`, as NB counts.
Field: the same, but the blur mirrors the scene at its edges, so nothing wraps around.
Measured: one microscope frame, scored against an average of repeated frames.
"""

import argparse
import functools
import hashlib
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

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
    found = {}
    for path in sorted(Path(data_folder).glob("photon_counts/*.tif")):
        series = tifffile.imread(path).astype(np.float32)
        index = len(series) // 2
        reference = np.delete(series, index, 0).mean(0)
        found[path.stem] = series[index], reference, float(reference.max())
    for path in sorted(Path(data_folder).glob("fmd/*_gt.png")):
        name = path.stem.removesuffix("_gt")
        if not name.startswith("WideField"):
            found[name] = _grey(path.with_name(f"{name}_raw1.png")), _grey(path), 255.0
    return found


def noise_level(counts: Tensor | np.ndarray, r: float) -> float:
    """The standard deviation of a count that has the image's mean."""
    mean = max(float(counts.mean()), 1e-3)
    return math.sqrt(mean + mean**2 / r)


def tuned(score: Callable[[float], float], start: float, ratio: float = 1.4, reach: int = 12) -> float:
    """The positive value with the highest score: climb from `start` by `ratio`, then fit a parabola."""
    at = functools.cache(lambda k: score(start * ratio**k))
    k, direction = 0, 1 if at(1) > at(0) else -1
    while at(k + direction) > at(k) + 1e-4:
        k += direction
        if abs(k) >= reach:
            return start * ratio**k
    bend = 2 * at(k) - at(k - 1) - at(k + 1)
    shift = (at(k + 1) - at(k - 1)) / (2 * bend) if bend > 1e-3 else 0
    return start * ratio ** (k + shift)


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=_image_folder, help="a folder of clean images")
    parser.add_argument("--quick", action="store_true", help="a smoke run on small crops")
    parser.add_argument("--output", type=Path, default=Path("results"), help="default: results")
    return parser


def scenes(folder: Path, quick: bool) -> dict[str, Tensor]:
    """The folder's images in counts. A quick run takes the middles of the first two."""
    images = list(load_folder(folder).items())[: 2 if quick else None]
    return {name: PEAK * (middle(image, 48) if quick else image) for name, image in images}


def middle(image: Any, size: int) -> Any:
    top, left = (max(length - size, 0) // 2 for length in image.shape)
    return image[top : top + size, left : left + size]


class Results:
    """Results kept as one JSON file each, so that a run resumes. Other inputs get another folder."""

    def __init__(self, folder: Path, inputs: Iterable[Tensor | np.ndarray], settings: object = None) -> None:
        digest = hashlib.sha256(repr(settings).encode())
        for image in inputs:
            digest.update(_array(image).tobytes())
        self.folder = folder / f"cache-{digest.hexdigest()[:10]}"
        self.folder.mkdir(parents=True, exist_ok=True)

    def path(self, key: str, suffix: str = ".json") -> Path:
        return self.folder / (re.sub(r"[^\w.=-]+", "_", key) + suffix)

    def get(self, key: str, compute: Callable[[], Any], redo: bool = False) -> Any:
        path, draft = self.path(key), self.path(key, ".draft")
        if redo or not path.exists():
            draft.write_text(json.dumps(compute()))
            draft.replace(path)
        return json.loads(path.read_text())


def table(
    title: str, columns: Sequence[object], rows: Mapping[str, Iterable[float]], form: str = ".2f"
) -> str:
    """A Markdown table."""
    lines = [[title, *map(str, columns)], ["---", *["--:"] * len(columns)]]
    lines += [[name, *(format(value, form) for value in row)] for name, row in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def report(folder: Path, parts: Iterable[str]) -> None:
    text = "\n\n".join(parts) + "\n"
    (folder / "report.md").write_text(text, encoding="utf-8")
    print(f"{text}\nSaved in {folder}")


def _image_folder(text: str) -> Path:
    if not any(path.suffix.lower() in _SUFFIXES for path in Path(text).glob("*")):
        raise argparse.ArgumentTypeError(f"no images in {text}")
    return Path(text)


def _grey(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        deep = image.mode.startswith(("I", "F"))  # Converting these to "L" would clip them at 255.
        return np.array(image if deep else image.convert("L"), dtype=np.float32)


def _array(image: Tensor | np.ndarray) -> np.ndarray:
    return np.asarray(image.detach() if isinstance(image, Tensor) else image).astype(np.float64)
