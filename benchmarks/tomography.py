"""Emission tomography at low counts: ten learned iterations against filtered back-projection and MLEM.

    python -m benchmarks.tomography

Both peers get an oracle: for each test image, the filter, or the iteration and smoothing, that scores best.
The layer trains on other phantoms. Times are CPU time for one image.
"""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import nbadmm_torch as nb
from nbadmm_torch._ops.blur import gaussian_to_fit

SIDE, ANGLES, PHOTONS = 128, 90, 1e5
STEPS, BATCH, TESTS = 30, 1, 12


class Projector:
    """Parallel beams over half a turn. A pixel is shared linearly between the two nearest bins."""

    def __init__(self, side: int = SIDE, angles: int = ANGLES) -> None:
        self.side, self.angles = side, angles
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
        weights, size = (1 - (bins - position).abs())[inside], (angles * side, side**2)
        matrix = torch.sparse_coo_tensor(torch.stack([rows, columns]), weights, size, check_invariants=True)
        with warnings.catch_warnings(action="ignore"):  # torch calls this layout a beta.
            self.matrix, self.transpose = matrix.to_sparse_csr(), matrix.t().to_sparse_csr()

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
        ctx.transpose, ctx.shape = transpose, images.shape
        return torch.stack([matrix @ image.flatten() for image in images])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        return None, None, torch.stack([ctx.transpose @ row.contiguous() for row in gradient]).view(ctx.shape)


def phantom(seed: int, side: int = SIDE) -> Tensor:
    """A body with an uneven uptake, and hot and cold ellipses of all sizes in it."""
    generator = torch.Generator().manual_seed(seed)
    y, x = torch.meshgrid([torch.linspace(-1, 1, 2 * side)] * 2, indexing="ij")

    def draw(low: float, high: float) -> float:
        return low + (high - low) * torch.rand((), generator=generator).item()

    def ellipse(reach: float, least: float, most: float) -> Tensor:
        u, v, turn = x - draw(-reach, reach), y - draw(-reach, reach), draw(0, math.pi)
        u, v = u * math.cos(turn) + v * math.sin(turn), v * math.cos(turn) - u * math.sin(turn)
        return (u / draw(least, most)).square() + (v / draw(least, most)).square() < 1

    body = ellipse(0.04, 0.65, 0.9)
    image = 1 + 0.3 * (draw(1, 4) * x + draw(0, 6)).sin() * (draw(1, 4) * y + draw(0, 6)).sin()
    for least, most in [(0.1, 0.35)] * 5 + [(0.03, 0.1)] * 6:
        image = torch.where(ellipse(0.5, least, most), draw(0, 4), image)
    return torch.nn.functional.avg_pool2d((image * body)[None], 2)[0]


def scans(projector: Projector, seeds: range, r: float, photons: float = PHOTONS) -> tuple[Tensor, Tensor]:
    """Counts, and the scenes that they measure."""
    scenes = torch.stack([phantom(seed, projector.side) for seed in seeds])
    scenes *= photons / projector.forward(scenes).sum((1, 2), keepdim=True)
    generator = torch.Generator().manual_seed(seeds.start)
    return nb.sample_counts(projector.forward(scenes), r, generator=generator), scenes


def filtered_back_projection(projector: Projector, counts: Tensor, cutoff: float) -> Tensor:
    """Ram–Lak's filter under a Hann window that ends at `cutoff` cycles per bin, clipped at zero."""
    size = 2 * projector.side
    lag = torch.fft.fftfreq(size, 1 / size)
    ramp = torch.where(lag % 2 == 1, -1 / (math.pi * lag).square(), 0.25 * (lag == 0))
    window = (math.pi / 2 * (torch.fft.rfftfreq(size) / cutoff).clamp(max=1)).cos().square()
    filtered = torch.fft.irfft(torch.fft.rfft(counts, size) * torch.fft.rfft(ramp) * window)
    return (projector.adjoint(filtered[..., : projector.side]) * math.pi / projector.angles).relu()


def mlem(projector: Projector, counts: Tensor, iterations: int) -> Iterator[Tensor]:
    sensitivity = projector.adjoint(torch.ones_like(counts[:1]))
    scenes = torch.ones(len(counts), projector.side, projector.side)
    for _ in range(iterations):
        scenes = scenes * projector.adjoint(counts / projector.forward(scenes).clamp(min=1e-12)) / sensitivity
        yield scenes


def psnr(images: Tensor, scenes: Tensor) -> Tensor:
    return 10 * (scenes.amax((-2, -1)).square() / (images - scenes).square().mean((-2, -1))).log10()


def train(layer: nb.NBADMM, counts: Tensor, scenes: Tensor) -> None:
    """One pass over the scans."""
    optimizer = torch.optim.Adam(layer.parameters(), 0.15, (0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(counts) // BATCH)
    for seen, truth in zip(counts.split(BATCH), scenes.split(BATCH), strict=True):
        optimizer.zero_grad()
        (-psnr(layer(seen), truth).mean()).backward()
        optimizer.step()
        schedule.step()


def seconds(work: Callable[[], object], rounds: int = 3) -> float:
    starts = [time.process_time()]
    for _ in range(rounds):
        work()
        starts.append(time.process_time())
    return min(b - a for a, b in itertools.pairwise(starts))


def compare(projector: Projector, r: float) -> None:
    counts, scenes = scans(projector, range(TESTS), r)
    one = counts[:1]

    def report(name: str, scores: Tensor, work: Callable[[], object]) -> None:
        print(f"r = {r:<4g} {name:<44} {scores.mean():.2f} dB {1e3 * seconds(work):5.0f} ms", flush=True)

    cutoffs = torch.logspace(-1.2, 0, 16).tolist()
    scores = torch.stack([psnr(filtered_back_projection(projector, counts, c), scenes) for c in cutoffs])
    report("filtered back-projection", scores.amax(0), lambda: filtered_back_projection(projector, one, 0.2))
    filters = [None, *(gaussian_to_fit([width] * 2) for width in (0.8, 1.1, 1.4, 1.8, 2.3))]
    runs = mlem(projector, counts, 40)
    scores = torch.stack([torch.stack([psnr(nb.blur(f, psf), scenes) for psf in filters]) for f in runs])
    for name, table in (("MLEM", scores[:, 0]), ("MLEM, then a Gaussian", scores.amax(1))):
        stop = int(table.argmax(0).median()) + 1
        report(f"{name} ({stop} iterations)", table.amax(0), partial(_last, projector, one, stop))

    layer = nb.NBADMM(None, r, operator=projector.operator())
    with torch.no_grad():
        report("ten iterations, untrained", psnr(layer(counts), scenes), lambda: layer(one))
    training = scans(projector, range(1000, 1000 + STEPS * BATCH), r)
    spent = seconds(lambda: train(layer, *training), rounds=1)
    with torch.no_grad():
        report(f"ten iterations, trained for {spent:.0f} s", psnr(layer(counts), scenes), lambda: layer(one))


def _last(projector: Projector, counts: Tensor, iterations: int) -> Tensor:
    return list(mlem(projector, counts, iterations))[-1]


if __name__ == "__main__":
    for dispersion in (math.inf, 10.0):
        compare(Projector(), dispersion)
