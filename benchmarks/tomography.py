"""Emission tomography at low counts: ten iterations against filtered back-projection and MLEM."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import nbadmm_torch as nb
from benchmarks.options import Options
from benchmarks.protocols import table
from benchmarks.timing import interleaved
from nbadmm_torch._ops.blur import gaussian_to_fit

SIDE = 128
ANGLES = 90
PHOTONS = 1e5


class Projector:
    """Parallel beams over half a turn. A pixel is shared linearly between the two nearest bins."""

    def __init__(self, side: int = SIDE, angles: int = ANGLES) -> None:
        self.side = side
        self.angles = angles
        y, x = (
            axis.flatten()
            for axis in torch.meshgrid([torch.arange(side) - (side - 1) / 2] * 2, indexing="ij")
        )
        theta = torch.arange(angles)[:, None] * math.pi / angles
        position = x * theta.cos() + y * theta.sin() + (side - 1) / 2
        bins = torch.stack([position.floor(), position.floor() + 1])
        inside = (bins >= 0) & (bins < side)
        rows = (bins + side * torch.arange(angles)[:, None]).long()[inside]
        columns = torch.arange(side**2).expand_as(bins)[inside]
        weights = (1 - (bins - position).abs())[inside]
        size = (angles * side, side**2)
        matrix = torch.sparse_coo_tensor(torch.stack([rows, columns]), weights, size, check_invariants=True)
        with warnings.catch_warnings(action="ignore"):  # torch calls this layout a beta.
            self.matrix = matrix.to_sparse_csr()
            self.transpose = matrix.t().to_sparse_csr()

    def forward(self, scenes: Tensor) -> Tensor:
        return _Product.apply(self.matrix, self.transpose, scenes).unflatten(-1, (self.angles, self.side))

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return _Product.apply(self.transpose, self.matrix, sinograms).unflatten(-1, (self.side, self.side))

    def operator(self) -> nb.Operator:
        return nb.Operator(self.forward, (self.side, self.side), self.adjoint)


class _Product(torch.autograd.Function):
    """A sparse product whose backward pass does not transpose the matrix anew."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, transpose: Tensor, images: Tensor) -> Tensor:
        ctx.transpose = transpose
        ctx.shape = images.shape
        return torch.stack([matrix @ image.flatten() for image in images])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        return None, None, torch.stack([ctx.transpose @ row.contiguous() for row in gradient]).view(ctx.shape)


def phantom(seed: int, side: int = SIDE) -> Tensor:
    """Return a body with an uneven uptake, and hot and cold ellipses of all sizes in it."""
    generator = torch.Generator().manual_seed(seed)
    y, x = torch.meshgrid([torch.linspace(-1, 1, 2 * side)] * 2, indexing="ij")

    def draw(low: float, high: float) -> float:
        return low + (high - low) * torch.rand((), generator=generator).item()

    def ellipse(reach: float, least: float, most: float) -> Tensor:
        right = x - draw(-reach, reach)
        down = y - draw(-reach, reach)
        turn = draw(0, math.pi)
        along = right * math.cos(turn) + down * math.sin(turn)
        across = down * math.cos(turn) - right * math.sin(turn)
        return (along / draw(least, most)).square() + (across / draw(least, most)).square() < 1

    body = ellipse(0.04, 0.65, 0.9)
    image = 1 + 0.3 * (draw(1, 4) * x + draw(0, 6)).sin() * (draw(1, 4) * y + draw(0, 6)).sin()
    for least, most in [(0.1, 0.35)] * 5 + [(0.03, 0.1)] * 6:
        image = torch.where(ellipse(0.5, least, most), draw(0, 4), image)
    return torch.nn.functional.avg_pool2d((image * body)[None], 2)[0]


def scans(projector: Projector, seeds: range, r: float, photons: float = PHOTONS) -> tuple[Tensor, Tensor]:
    """Return counts of shape (seeds, angles, side), and the scenes that they measure."""
    scenes = torch.stack([phantom(seed, projector.side) for seed in seeds])
    scenes *= photons / projector.forward(scenes).sum((1, 2), keepdim=True)
    generator = torch.Generator().manual_seed(seeds.start)
    return nb.sample_counts(projector.forward(scenes), r, generator=generator), scenes


def filtered_back_projection(projector: Projector, counts: Tensor, cutoff: float) -> Tensor:
    """Return scenes by Ram–Lak's filter, under a Hann window that ends at `cutoff` cycles per bin."""
    size = 2 * projector.side
    lag = torch.fft.fftfreq(size, 1 / size)
    ramp = torch.where(lag % 2 == 1, -1 / (math.pi * lag).square(), 0.25 * (lag == 0))
    window = (math.pi / 2 * (torch.fft.rfftfreq(size) / cutoff).clamp(max=1)).cos().square()
    filtered = torch.fft.irfft(torch.fft.rfft(counts, size) * torch.fft.rfft(ramp) * window)
    return (projector.adjoint(filtered[..., : projector.side]) * math.pi / projector.angles).relu()


def mlem(projector: Projector, counts: Tensor, iterations: int) -> Iterator[Tensor]:
    """Yield the scenes after each iteration of maximum-likelihood expectation maximisation."""
    sensitivity = projector.adjoint(torch.ones_like(counts[:1]))
    scenes = torch.ones(len(counts), projector.side, projector.side)
    for _ in range(iterations):
        scenes = scenes * projector.adjoint(counts / projector.forward(scenes).clamp(min=1e-12)) / sensitivity
        yield scenes


def psnr(images: Tensor, scenes: Tensor) -> Tensor:
    """Return the PSNR of each image in dB, with its scene's maximum as the range."""
    return 10 * (scenes.amax((-2, -1)).square() / (images - scenes).square().mean((-2, -1))).log10()


@torch.enable_grad()
def train(layer: nb.NBADMM, counts: Tensor, scenes: Tensor) -> None:
    """Train the layer in one pass over the scans, one scan at a time."""
    optimizer = torch.optim.Adam(layer.parameters(), 0.15, (0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(counts))
    for scan, scene in zip(counts.split(1), scenes.split(1), strict=True):
        optimizer.zero_grad()
        (-psnr(layer(scan), scene).mean()).backward()
        optimizer.step()
        schedule.step()


def _time(work: Callable[[], object]) -> float:
    """Return the median time of three runs, in milliseconds."""
    return 1e3 * float(np.median(interleaved(work, rounds=3)))


def _run_peers(projector: Projector, counts: Tensor, scenes: Tensor) -> dict[str, tuple[Tensor, float]]:
    """Return each peer's PSNR on every scan at that scan's best settings, and its time for one scan."""
    cutoffs = torch.logspace(-1.2, 0, 16).tolist()
    filtered = [psnr(filtered_back_projection(projector, counts, cutoff), scenes) for cutoff in cutoffs]
    filtered_time = _time(lambda: filtered_back_projection(projector, counts[:1], 0.2))

    filters = [None, *(gaussian_to_fit([width] * 2) for width in (0.8, 1.1, 1.4, 1.8, 2.3))]
    by_iteration = []
    for images in mlem(projector, counts, 40):
        by_iteration.append(torch.stack([psnr(nb.blur(images, psf), scenes) for psf in filters]).amax(0))
    best = torch.stack(by_iteration).max(0)
    usual_iterations = int(best.indices.median()) + 1
    mlem_time = _time(lambda: list(mlem(projector, counts[:1], usual_iterations)))
    return {
        "Filtered back-projection": (torch.stack(filtered).amax(0), filtered_time),
        "MLEM, then a Gaussian": (best.values, mlem_time),
    }


def score_reconstructions(options: Options) -> str:
    """Score the plain layer on emission tomography, before and after training on other phantoms."""
    projector = Projector(24, 12) if options.quick else Projector()
    tests = range(2 if options.quick else 12)
    training = range(1000, 1002 if options.quick else 1030)
    scores: dict[str, list[float]] = {}
    times: dict[str, list[float]] = {}
    for r in (math.inf, 10.0):
        counts, scenes = scans(projector, tests, r)
        results = _run_peers(projector, counts, scenes) if options.peers else {}
        layers = [nb.NBADMM(None, r, operator=projector.operator()) for _ in range(2)]
        train(layers[1], *scans(projector, training, r))
        names = "Ten iterations, untrained", f"Trained on {len(training)} other phantoms"
        for name, layer in zip(names, layers, strict=True):
            results[name] = psnr(layer(counts), scenes), _time(partial(layer, counts[:1]))
        for name, (found, milliseconds) in results.items():
            scores.setdefault(name, []).append(found.mean().item())
            times.setdefault(name, []).append(milliseconds)
    rows: dict[str, list[float | str]] = {
        name: [*scores[name], f"{np.mean(times[name]):.0f}"] for name in scores
    }
    return table("Tomography", ["Poisson", "r = 10", "Time, ms"], rows)
