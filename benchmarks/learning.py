"""What learning gains: python -m benchmarks.learning DATA/bsds [--quick]."""

import argparse
import itertools
import math
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import nbadmm_torch as nb
from benchmarks.protocols import DISPERSIONS, PEAK, PSF, degrade, load_folder, psnr, table


def untrained(psf: Tensor | None, r: float) -> nb.NBADMM:
    """The layer from which the pretrained one started: it has the first version of the defaults."""
    layer = nb.NBADMM(psf, r)
    layer._defaults = 1
    return layer


@torch.no_grad()
def score(
    layer: Callable[[Tensor], Tensor], images: list[Tensor], psf: Tensor | None, r: float, peak: float
) -> float:
    pairs = [(degrade(peak * image, psf, r, seed, "open"), peak * image) for seed, image in enumerate(images)]
    return float(np.mean([psnr(layer(counts), clean, peak) for counts, clean in pairs]))


def field(images: list[Tensor]) -> None:
    rows = {}
    for name, build in (("Untrained", untrained), ("Pretrained", nb.NBADMM.pretrained)):
        scores = [score(build(PSF, r), images, PSF, r, PEAK) for r in DISPERSIONS]
        rows[name] = [*scores, float(np.mean(scores))]
    print(table("Field protocol, r =", [*DISPERSIONS, "Mean"], rows))


def margins(images: list[Tensor], quick: bool) -> None:
    """Pretrained minus untrained over the corners and the middle of the training range."""
    blurs = {
        "none": None,
        "σ = 1": nb.gaussian_psf(9, 1),
        "σ = 3": nb.gaussian_psf(19, 3),
        "σ = 4": nb.gaussian_psf(25, 4),
        "motion": torch.eye(11),
    }
    settings = list(itertools.product(blurs, (1, 10, math.inf), (2, 80, 1000)))
    gains = {}
    for blur, r, peak in settings[:1] if quick else settings:
        psf = blurs[blur]
        plain, trained = (
            score(build(psf, r), images, psf, r, peak) for build in (untrained, nb.NBADMM.pretrained)
        )
        gains[f"blur {blur}, r = {r}, peak {peak}"] = trained - plain
    worst = min(gains, key=gains.__getitem__)
    print(f"pretrained gains {np.mean([*gains.values()]):.2f} dB, at least {gains[worst]:.2f} ({worst})")


def supervision(folder: Path, images: list[Tensor], quick: bool) -> None:
    """Both kinds of training on one fixed set of noisy crops."""
    torch.manual_seed(0)
    crops = nb.ImageFolder(folder, nb.Degrade(PSF, 10, peak=PEAK, crop=24 if quick else 128))
    samples = [crops[index % len(crops)] for index in range(4 if quick else 480)]
    print(f"untrained: {score(untrained(PSF, 10), images, PSF, 10, PEAK):.2f} dB")
    sets = {"supervised": samples, "self-supervised": [sample["counts"] for sample in samples]}
    for name, data in sets.items():
        layer = untrained(PSF, 10)
        nb.fit(layer, data, steps=2 if quick else 600)
        print(f"{name}: {score(layer, images, PSF, 10, PEAK):.2f} dB")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the image folders train, val and paper")
    parser.add_argument("--quick", action="store_true", help="few settings, to check that it runs")
    options = parser.parse_args(arguments)
    warnings.filterwarnings("ignore", message=".*JPEG.*")
    test, validation = (list(load_folder(options.folder / name).values()) for name in ("paper", "val"))
    field(test)
    supervision(options.folder / "train", test, options.quick)
    margins(validation, options.quick)


if __name__ == "__main__":
    main()
