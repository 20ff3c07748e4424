"""Training data through torchvision: a folder of images, and a transform that degrades them."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from types import EllipsisType
from typing import Any

import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.datasets import VisionDataset
from torchvision.transforms import v2

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Boundary, Values
from nbadmm_torch._files import FileError, grey_planes, images_in, read_image
from nbadmm_torch._ops.blur import blur, normalised
from nbadmm_torch._ops.likelihood import sample_counts
from nbadmm_torch._ops.varying import VaryingPSF
from nbadmm_torch._printable import escape_controls

Range = tuple[float, float]
Index = tuple[EllipsisType | slice, ...]
_CACHE_BYTES = 1 << 30


class ImageFolder(VisionDataset):
    """Every image under `root`, as a float32 `tv_tensors.Image` of shape (1, H, W).

    Values are as stored, so 16-bit counts stay counts. Colour becomes grey, and a stack gives one
    of its planes at random. There are no labels. Up to 1 GiB of decoded images stays in memory.
    An error about an image, including one that `transform` raises, names its file.
    """

    def __init__(self, root: str | os.PathLike[str], transform: Callable[[Any], Any] | None = None) -> None:
        super().__init__(root, transform=transform)
        self.files = images_in(Path(root), recursive=True)
        self._decoded: dict[int, Tensor] = {}

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> Any:
        file = self.files[index]
        planes = self._decoded.get(index)
        if planes is None:
            planes = torch.from_numpy(grey_planes(read_image(file)))
            if len(planes) == 0:
                raise FileError(file, "none of its planes was ever taken")
            if planes.nbytes * len(self) <= _CACHE_BYTES:
                self._decoded[index] = planes
        image = tv_tensors.Image(planes[torch.randint(len(planes), (1,), device="cpu")])
        if self.transform is None:
            return image
        try:
            return self.transform(image)
        except ValueError as error:
            # A `DataLoader` can pass a plain `ValueError` on from its workers, but not a `FileError`.
            raise ValueError(escape_controls(f"{file}: {error}")) from error
        except Exception as error:  # Its type may matter to the caller, so the name goes in a note.
            error.add_note(escape_controls(f"The image was {file}."))
            raise


class Degrade(v2.Transform):
    """Turn a clean image into a training sample: a dict of "counts", "clean", "r" and "psf".

    The image is scaled so that its maximum is `peak` (`None` leaves it as it is), blurred and sampled.
    `r` and `peak` may be `(low, high)` ranges, drawn log-uniformly, and `psf` and `r` may be functions
    that draw one. Without a PSF the dict has none. `crop` takes a random square of the result, into
    which light leaks from outside as it does into a real frame. Like other v2 transforms, this one
    draws from torch's global generator. The weights of a `VaryingPSF` broadcast against the whole image,
    and are cropped with it.

    >>> sample = Degrade(torch.ones(3, 3), r=(1, 100), peak=80)(torch.rand(1, 16, 16))
    >>> sorted(sample), sample["clean"].max()
    (['clean', 'counts', 'psf', 'r'], tensor(80.))
    """

    def __init__(
        self,
        psf: Values | VaryingPSF | Callable[[], Values | VaryingPSF] | None,
        r: float | Range | Callable[[], float],
        *,
        peak: float | Range | None = None,
        crop: int | None = None,
        boundary: Boundary = "open",
    ) -> None:
        super().__init__()
        checks.check_boundary(boundary)
        self.psf, self.r, self.peak, self.boundary = psf, r, peak, boundary
        self.crop = None if crop is None else checks.whole_number(crop, "crop")

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, tv_tensors.TVTensor) and not isinstance(
            inpt, tv_tensors.Image | tv_tensors.Video
        ):
            return inpt
        image = inpt if isinstance(inpt, Tensor) else v2.functional.pil_to_tensor(inpt)
        clean = checks.as_float(image.as_subclass(Tensor), "image")
        checks.check_nonnegative(clean, "image")
        if self.peak is not None:
            peak = checks.number(_draw(self.peak, "peak"), "peak", 0)
            clean = clean / clean.max().clamp(min=1e-30) * peak
        psf = self.psf() if callable(self.psf) else self.psf
        if isinstance(psf, VaryingPSF):
            return self._under_varying(psf, clean)
        kernel = None if psf is None else checks.like(clean, psf, "psf")
        inner: Index = (...,)
        if self.crop is not None:
            margin = 0 if kernel is None or self.boundary == "periodic" else max(kernel.shape) // 2
            outer, inner = _windows(clean, self.crop, margin)
            clean = clean[outer]
        sample = self._observed(blur(clean, kernel, boundary=self.boundary)[inner], clean[inner])
        if kernel is not None:  # With the image's rank, so that a batch of them broadcasts against the batch.
            kernel = normalised(kernel, kernel.ndim)
            sample["psf"] = kernel.reshape((1,) * (clean.ndim - kernel.ndim) + kernel.shape)
        return sample

    def _under_varying(self, psf: VaryingPSF, clean: Tensor) -> dict[str, Tensor | VaryingPSF]:
        blurred = blur(clean, psf, boundary=self.boundary)
        window = (...,) if self.crop is None else _windows(clean, self.crop, 0)[0]
        weights = [weight.expand_as(clean)[window] for weight in psf.weights]
        return {**self._observed(blurred[window], clean[window]), "psf": VaryingPSF(psf.psfs, weights)}

    def _observed(self, blurred: Tensor, clean: Tensor) -> dict[str, Tensor]:
        r = clean.new_full((1,) * clean.ndim, _draw(self.r, "r"))
        return {"counts": sample_counts(blurred, r), "clean": clean, "r": r}


def crop_counts(counts: Tensor, size: int) -> Tensor:
    """Return a random square, of shape (..., size, size), from measured counts, which are checked first."""
    checks.check_nonnegative(counts, "counts")
    return counts[_windows(counts, size, 0)[0]]


def _windows(image: Tensor, size: int, margin: int) -> tuple[Index, Index]:
    """A random square with as much of a margin as the image has, and the square within that."""
    height, width = image.shape[-2:]
    if min(height, width) < size:
        raise ValueError(
            f"the image has {height}×{width} pixels, too few for a crop of {size}×{size}; "
            f"lower the crop to {min(height, width)}, or leave this image out"
        )
    corner = v2.RandomCrop.get_params(image, (size, size))[:2]
    outer = [slice(max(at - margin, 0), at + size + margin) for at in corner]
    inner = [slice(min(at, margin), min(at, margin) + size) for at in corner]
    return (..., *outer), (..., *inner)


def _draw(value: float | Range | Callable[[], float], name: str) -> float:
    if callable(value):
        return value()
    if not isinstance(value, tuple | list):
        return float(value)
    if len(value) != 2 or not 0 < value[0] <= value[1] < math.inf:
        raise ValueError(f"a range of {name} must be (low, high) with 0 < low ≤ high < inf, got {value}")
    return value[0] * (value[1] / value[0]) ** torch.rand((), device="cpu").item()
