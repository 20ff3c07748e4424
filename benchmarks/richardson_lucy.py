"""Richardson–Lucy, made well: with a background, an unobserved margin and Nesterov's momentum."""

import itertools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from nbadmm_torch._ops.blur import transfer
from nbadmm_torch._ops.grid import Grid

_UNSEEN = 1e-3  # A pixel of the margin that sends less of its light into the frame is left as it is.


def iterates(counts: Tensor, psf: Tensor, background: float = 0, momentum: bool = True) -> Iterator[Tensor]:
    """The scene after each iteration, from a flat start."""
    grid = Grid.around(counts.shape, psf.shape, "open")
    otf = transfer(psf / psf.sum(), grid)

    def convolved(image: Tensor, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(image) * spectrum, grid.shape)

    padded, seen = grid.pad(counts, 0), convolved(grid.pad(torch.ones_like(counts), 0), otf.conj())
    level = max(counts.mean().item() - background, 1e-3 * counts.mean().item())
    scene = ahead = torch.full(grid.shape, level)
    for k in itertools.count(1):
        ratio = padded / (convolved(ahead, otf) + background).clamp(min=1e-6 * level)
        factor = torch.where(seen > _UNSEEN, convolved(ratio, otf.conj()).relu() / seen, 1)
        previous, scene = scene, ahead * factor
        ahead = (
            (scene + (k - 1) / (k + 2) * (scene - previous)).clamp(min=1e-6 * level) if momentum else scene
        )
        yield grid.crop(scene)


def oracle(
    scenes: Iterator[Tensor], score: Callable[[Tensor], float], most: int = 1000
) -> tuple[Tensor, int]:
    """The iterate with the highest score, and its number. It looks on for half as long again."""
    best = -torch.inf, torch.empty(0), 0
    for k, scene in enumerate(itertools.islice(scenes, most), 1):
        if (value := score(scene)) > best[0]:
            best = value, scene, k
        if k > 1.5 * best[2] + 10:
            break
    return best[1], best[2]
