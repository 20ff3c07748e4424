"""Richardson–Lucy at its best: with a background, an unobserved margin and Nesterov's momentum."""

import itertools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from benchmarks.methods import Case
from nbadmm_torch._ops.blur import transfer
from nbadmm_torch._ops.grid import Grid

_UNSEEN = 1e-3  # A pixel of the margin that sends less of its light into the frame is left as it is.


def iterates(
    counts: Tensor,
    psf: Tensor,
    background: float | Tensor = 0,
    momentum: bool = True,
    exposure: Tensor | None = None,
) -> Iterator[Tensor]:
    """Yield the scene after each iteration, from a flat start. A pixel with no exposure is unobserved."""
    grid = Grid.around(counts.shape, psf.shape, "open")
    otf = transfer(psf / psf.sum(), grid)
    adjoint_otf = otf.conj().resolve_conj()

    def convolve(image: Tensor, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(image) * spectrum, grid.shape)

    sky = torch.as_tensor(background).expand_as(counts)
    level = max((counts - sky).mean().item(), 1e-3 * counts.mean().item())
    least = 1e-6 * level
    sky = grid.pad(sky, 0)
    exposure = grid.pad(torch.ones_like(counts) if exposure is None else exposure, 0)
    weighted_counts = exposure * grid.pad(counts, 0)
    sensitivity = convolve(exposure, adjoint_otf)
    scene = torch.full(grid.shape, level)
    ahead = scene
    for iteration in itertools.count(1):
        fitted = (exposure * convolve(ahead, otf) + sky).clamp(min=least)
        correction = convolve(weighted_counts / fitted, adjoint_otf).relu() / sensitivity
        previous = scene
        scene = ahead * torch.where(sensitivity > _UNSEEN, correction, 1)
        ahead = scene
        if momentum:
            ahead = (scene + (iteration - 1) / (iteration + 2) * (scene - previous)).clamp(min=least)
        yield grid.crop(scene)


def iterate_case(case: Case, momentum: bool = True) -> Iterator[Tensor]:
    """Return the `iterates` of a case that has a PSF, under its background, exposure and mask."""
    counts = torch.tensor(case.counts.clip(0), dtype=torch.float32)
    psf = torch.tensor(case.psf, dtype=torch.float32)
    background = torch.tensor(0 if case.background is None else case.background, dtype=torch.float32)
    exposure = torch.ones_like(counts)
    for factor in (case.exposure, case.mask):
        if factor is not None:
            exposure *= torch.tensor(factor)
    return iterates(counts, psf, background, momentum, exposure)


def oracle(
    scenes: Iterator[Tensor], score: Callable[[Tensor], float], most: int = 1000
) -> tuple[Tensor, int]:
    """Return the iterate with the highest score, and its number. The search goes half as far again."""
    best_score = -torch.inf
    best_scene = torch.empty(0)
    best_iteration = 0
    for iteration, scene in enumerate(itertools.islice(scenes, most), 1):
        if (value := score(scene)) > best_score:
            best_score = value
            best_scene = scene
            best_iteration = iteration
        if iteration > 1.5 * best_iteration + 10:
            break
    return best_scene, best_iteration
