"""The deep model beside the guided one: quality, faithfulness and time.

Field: as in `protocols`. Denoising: the same photographs with Poisson noise and no blur.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import nbadmm_torch as nb
from benchmarks import protocols
from benchmarks.protocols import DISPERSIONS, PEAK, PSF, degrade, psnr, table
from benchmarks.scenes import SPECIMENS, volume
from benchmarks.timing import interleaved, spread

Build = Callable[..., nb.NBADMM]
MODELS: dict[str, Build] = {
    "Guided": partial(nb.NBADMM.pretrained, model="guided"),
    "Deep": partial(nb.NBADMM.pretrained, model="deep"),
}
SIGNIFICANCES = (3, 5, 10, 30, 300)
SKY = 20.0


def photographs(build: Build, images: list[Tensor]) -> list[float]:
    """The field protocol at each r, its mean, and the denoising protocol."""

    def score(psf: Tensor | None, r: float) -> float:
        layer = build(psf, r)
        return float(np.mean([psnr(layer(degrade(x, psf, r, 0, "open")), x, PEAK) for x in images]))

    field = [score(PSF, r) for r in DISPERSIONS]
    return [*field, float(np.mean(field)), score(None, math.inf)]


def flux_errors(build: Build, psf: Tensor | None) -> list[float]:
    """Of 100 sources one pixel wide on a known sky, within 5 pixels, by a matched filter's significance."""
    points = torch.zeros(240, 240)
    points[12::24, 12::24] = 1
    blurred = nb.blur(nb.blur(points, nb.gaussian_psf(9, 1.0)), psf)
    apertures, errors = ndimage.distance_transform_edt(points == 0) <= 5, []
    for significance in SIGNIFICANCES:
        flux = significance * (SKY * 100 / blurred.square().sum()).sqrt()
        image = build(psf, math.inf)(degrade(flux * blurred + SKY, None, math.inf, 0, "open"), background=SKY)
        errors.append((image[apertures].sum() / (100 * flux)).item() - 1)
    return errors


def volume_score(build: Build, kind: str, peak: float) -> float:
    truth, psf, counts, background, spacing, r = volume(kind, 0, peak)
    image = build(psf, r, spacing=spacing)(counts.astype(np.float32), background=background)
    return psnr(image, truth, truth.max())


def times(side: int, rounds: int) -> str:
    counts, lines = torch.poisson(PEAK * torch.rand(side, side)), []
    for name, psf in (("With blur", PSF), ("Without", None)):
        guided, deep = interleaved(
            *(partial(build(psf, 10), counts) for build in MODELS.values()), rounds=rounds
        )
        lines.append(
            f"{name}, {side}²: deep takes {spread(deep, ' s')}, or {spread(deep / guided)} guided's time"
        )
    return "\n".join(lines)


@torch.no_grad()
def main(arguments: list[str] | None = None) -> None:
    options = protocols.command_line(__doc__).parse_args(arguments)
    images = list(protocols.scenes(options.folder, options.quick).values())
    volumes = [(kind, peak) for kind in SPECIMENS for peak in (30, 1000)][: 1 if options.quick else None]
    blurs = {"no blur": None, "blur": nb.gaussian_psf(7, 1.2)}
    parts = [
        table(
            "PSNR",
            [*(f"r = {r}" for r in DISPERSIONS), "Field, mean", "Denoising"],
            {name: photographs(build, images) for name, build in MODELS.items()},
        ),
        table(
            "Error in flux, by significance",
            SIGNIFICANCES,
            {
                f"{name}, {blur}": flux_errors(build, psf)
                for blur, psf in blurs.items()
                for name, build in MODELS.items()
            },
            "+.0%",
        ),
        table(
            "Volumes, PSNR",
            [f"{kind}, {peak}" for kind, peak in volumes],
            {name: [volume_score(build, *case) for case in volumes] for name, build in MODELS.items()},
            ".1f",
        ),
        times(64, 1) if options.quick else times(512, 7),
    ]
    (folder := options.output / "deep").mkdir(parents=True, exist_ok=True)
    protocols.report(folder, parts)


if __name__ == "__main__":
    main()
