"""Speed against fixed baselines: python -m benchmarks.speed [SECTION ...] [--quick]."""

import argparse
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import nbadmm_torch as nb
from benchmarks.timing import interleaved, spread


def counts_of(shape: tuple[int, ...], r: float = 10) -> Tensor:
    """Overlapping waves cut into plateaus, with a peak of 80."""
    axes = torch.meshgrid([torch.arange(float(n)) for n in shape], indexing="ij")
    waves = torch.stack([torch.sin(axis / (11 + 6 * i)) for i, axis in enumerate(axes)]).mean(0)
    return nb.sample_counts(42 + 38 * (3 * waves).round() / 3, r, generator=torch.Generator().manual_seed(0))


def four_ffts(image: Tensor, repeats: int) -> None:
    for _ in range(repeats):
        for spectrum in [torch.fft.rfftn(image), torch.fft.rfftn(image)]:
            torch.fft.irfftn(spectrum, image.shape)


def iteration(quick: bool) -> None:
    """One iteration, as the difference between a long and a short run, over its four FFTs."""
    cases = [((512, 512), r, 21) for r in (10, math.inf, 1)] + [
        ((2048, 2048), 10, 5),
        ((64, 256, 256), 10, 5),
    ]
    for shape, r, rounds in [((32, 32), 10, 1)] if quick else cases:
        counts, psf = counts_of(shape, r), nb.gaussian_psf((10,) * len(shape), 2)
        extra = 40 if rounds > 5 else 12
        layers = [nb.NBADMM(psf, r, iterations=n, boundary="periodic", learn=()) for n in (2, 2 + extra)]
        works = [*(partial(layer, counts) for layer in layers), partial(four_ffts, counts, extra)]
        short, long, floor = interleaved(*works, rounds=rounds)
        each = spread((long - short) / extra * 1e3, " ms")
        print(f"iteration {shape}, r = {r}: {each}, {spread((long - short) / floor)} its four FFTs")


def scaling(quick: bool) -> None:
    """The default layer on an image, and on one with ten times the pixels."""
    layer = nb.NBADMM(nb.gaussian_psf(10, 2), 10, learn=())
    for side in [16] if quick else [256, 512, 1024]:
        sides = side, round(side * 10**0.5)
        small, large = interleaved(
            *(partial(layer, counts_of((n, n))) for n in sides), rounds=1 if quick else 5
        )
        print(f"scaling {sides[0]}² to {sides[1]}²: {spread(large / small)} the time")


def training(quick: bool) -> None:
    """Forward, backward and an Adam step on 8×1×128×128, against deepinv's unfolded ADMM."""
    import deepinv

    side, iterations = (16, 2) if quick else (128, 10)
    psf, counts = nb.gaussian_psf(10, 2), counts_of((8, side, side))[:, None]
    clean, physics = nb.blur(counts, psf), deepinv.physics.BlurFFT((1, side, side), psf[None, None])
    theirs = deepinv.optim.ADMM(
        data_fidelity=deepinv.optim.L2(), prior=deepinv.optim.TVPrior(n_it_max=10), stepsize=3.0,
        lambda_reg=5.0, max_iter=iterations, unfold=True, trainable_params=["stepsize", "lambda_reg"],
    )  # fmt: skip

    def step_of(model: torch.nn.Module, *arguments: object) -> Callable[[], None]:
        optimizer = torch.optim.Adam(model.parameters(), 1e-3)

        def step() -> None:
            optimizer.zero_grad()
            (model(counts, *arguments) - clean).square().mean().backward()
            optimizer.step()

        return step

    steps = step_of(nb.NBADMM(psf, 10, iterations=iterations)), step_of(theirs, physics)
    fast, slow = interleaved(*steps, rounds=1 if quick else 11)
    times = f"{spread(fast * 1e3, ' ms')} against {spread(slow * 1e3, ' ms')}"
    print(f"training step: {times}, {spread(slow / fast)} faster")


def backends(quick: bool) -> None:
    """Ten iterations on 512×512 by each path."""
    counts, psf = counts_of((16, 16) if quick else (512, 512)), nb.gaussian_psf(10, 2)
    eager = nb.NBADMM(psf, 10, backend="torch", learn=())
    paths: dict[str, Callable[[Tensor], Tensor]] = {
        "fused": nb.NBADMM(psf, 10, learn=()),
        "fused, pretrained": nb.NBADMM.pretrained(psf, 10, learn=()),
        "torch, eager": eager,
    }
    if not quick:
        paths["torch, compiled"] = torch.compile(eager, fullgraph=True)
    seconds = interleaved(*(partial(path, counts) for path in paths.values()), rounds=1 if quick else 9)
    for name, times in zip(paths, seconds, strict=True):
        print(f"layer, {name}: {spread(times * 1e3, ' ms')}, {spread(times / seconds[0])} the fused path")


def restore(quick: bool) -> None:
    """`restore` on 512×512, estimation included."""
    counts = counts_of((48, 48) if quick else (512, 512))
    for name, psf in (("with", nb.gaussian_psf(10, 2)), ("without", None)):
        seconds = interleaved(partial(nb.restore, counts, psf), rounds=1 if quick else 5)
        print(f"restore {name} a PSF: {spread(seconds, ' s')}")


SECTIONS = {section.__name__: section for section in (iteration, scaling, training, backends, restore)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS), help=", ".join(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    options = parser.parse_args(arguments)
    for name in options.sections:
        SECTIONS[name](options.quick)


if __name__ == "__main__":
    main()
