"""Where the negative binomial likelihood and α > 0 help. Every entry has its own oracle τ.

Each setting changes one or two things in the field protocol at r = 10. τ is tuned on one noise draw
and scored on another. PSNR favours bright regions, so it is also given, and tuned, on log(1 + image).
"""

import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import nbadmm_torch as nb
from benchmarks import protocols
from benchmarks.protocols import PEAK, PSF, degrade, middle, noise_level, psnr, table, tuned


class Model(NamedTuple):
    poisson: bool = False
    alpha: float = 0.0
    local: bool = False  # τ is a map: inversely proportional to the local noise level.


MODELS = {
    "Poisson": Model(poisson=True),
    "NB": Model(),
    "NB, α = 0.3": Model(alpha=0.3),
    "NB, α = 0.7": Model(alpha=0.7),
    "NB, τ map": Model(local=True),
}


class Setting(NamedTuple):
    scenes: list[Tensor]
    psf: Tensor | None
    r: float


def shapes(size: int, seed: int, round_ones: bool) -> Tensor:
    """A piecewise-constant scene of overlapping discs or upright squares."""
    random, (y, x) = np.random.default_rng(seed), np.mgrid[:size, :size] / size
    image = np.full((size, size), 0.1, np.float32)
    for row, column, radius, level in random.uniform((0, 0, 0.05, 0.05), (1, 1, 0.2, 1), (16, 4)):
        distance = (np.hypot if round_ones else np.maximum)(abs(y - row), abs(x - column))
        image[distance < radius] = level
    return PEAK * torch.from_numpy(image / image.max())


def settings(photographs: list[Tensor]) -> dict[str, Setting]:
    size, seeds = min(photographs[0].shape), range(len(photographs))
    discs, squares = ([shapes(size, seed, kind) for seed in seeds] for kind in (True, False))
    wide = [1000 ** ((x - x.min()) / (x.max() - x.min()).clamp(min=1e-6)) for x in photographs]
    return {
        "Photographs": Setting(photographs, PSF, 10),
        "Squares, no blur": Setting(squares, None, 10),
        "Squares": Setting(squares, PSF, 10),
        "Discs, no blur": Setting(discs, None, 10),
        "Discs": Setting(discs, PSF, 10),
        "Photographs, no blur": Setting(photographs, None, 10),
        "Photographs, r = 1": Setting(photographs, PSF, 1),
        "Photographs, r = 0.3": Setting(photographs, PSF, 0.3),
        "Range 1 to 1000": Setting(wide, PSF, 10),
        "Range 1 to 1000, no blur": Setting(wide, None, 10),
        "Range 1 to 1000, r = 1": Setting(wide, PSF, 1),
    }


def linear_psnr(image: Tensor, clean: Tensor) -> float:
    return psnr(image, clean, float(clean.max()))


def log_psnr(image: Tensor, clean: Tensor) -> float:
    return linear_psnr(image.log1p(), clean.log1p())


def restored(counts: Tensor, setting: Setting, model: Model, weight: float) -> Tensor:
    r = math.inf if model.poisson else setting.r
    noise = noise_level(counts, r)
    tau = torch.tensor(weight * noise_level(counts, setting.r) / noise**2 / (1 - 0.8 * model.alpha))
    if model.local:
        pilot = nb.blur(counts, nb.gaussian_psf(17, 3.0)).clamp(min=0.1)
        tau = tau * noise / (pilot + pilot.square() / r).sqrt()
    layer = nb.NBADMM(setting.psf, r, iterations=120, alpha=model.alpha, sigma=1.03, learn=())
    return layer(counts, tau=tau)


def scores(setting: Setting, model: Model, metric: Callable[[Tensor, Tensor], float]) -> list[float]:
    def score(clean: Tensor, seed: int, weight: float) -> float:
        counts = degrade(clean, setting.psf, setting.r, seed, "open")
        return metric(restored(counts, setting, model, weight), clean)

    start = 0.8 if setting.psf is None else 0.4
    return [score(clean, 0, tuned(partial(score, clean, 1), start)) for clean in setting.scenes]


def main(arguments: Sequence[str] | None = None) -> None:
    options = protocols.command_line(__doc__).parse_args(arguments)
    photographs = [middle(image, 128) for image in protocols.scenes(options.folder, options.quick).values()]
    chosen, folder = (
        list(settings(photographs).items())[: 2 if options.quick else None],
        options.output / "choices",
    )
    results, tables = protocols.Results(folder, photographs), []
    for title, metric in (("PSNR", linear_psnr), ("PSNR of the logarithm", log_psnr)):
        rows = {}
        for name, setting in chosen:
            if metric is linear_psnr or name.startswith(("Photographs", "Range")):
                print(f"{title}: {name}", file=sys.stderr)
                runs = {label: partial(scores, setting, model, metric) for label, model in MODELS.items()}
                rows[name] = [np.mean(results.get(f"{title} {name} {k}", run)) for k, run in runs.items()]
        tables.append(table(title, list(MODELS), rows))
    protocols.report(folder, tables)


if __name__ == "__main__":
    main()
