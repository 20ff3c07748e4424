"""The experiment of Lu, Bui and Marcia: the negative binomial (NB) likelihood against Poisson's.

Every τ is an oracle choice for its image, which is made on another draw of noise than those that are scored.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import nbadmm_torch as nb
from benchmarks.comparison import draw_grid
from benchmarks.options import Options
from benchmarks.protocols import (
    DISPERSIONS,
    PEAK,
    PSF,
    degrade,
    middle,
    noise_level,
    psnr,
    ssim,
    table,
    tuned,
)

# The paper gives none of these. β and σ were chosen on validation photographs.
ALPHA = 0.1
SIGMA = 1.15
BETA_PER_TAU = {1: 8.0, 10: 4.0, 25: 4.0, 100: 4.0, 1000: 4.0}  # For each r, over the noise level.
TUNING_SEED = 1000
MODELS = ("NB", "Poisson, NB's τ", "Poisson, its own τ")

# The paper's Table 1: PSNR, then SSIM, at each r, for Airplane, Train, Elephant, Elk and Skier.
PUBLISHED = {
    "NB": [
        [23.85, 24.05, 24.29, 25.02, 25.12, 0.84, 0.91, 0.92, 0.92, 0.93],
        [16.03, 20.65, 21.66, 22.56, 22.61, 0.47, 0.58, 0.61, 0.62, 0.62],
        [12.25, 17.35, 18.35, 18.62, 19.58, 0.59, 0.78, 0.81, 0.82, 0.82],
        [19.33, 20.82, 21.45, 22.07, 22.21, 0.56, 0.74, 0.75, 0.76, 0.76],
        [14.29, 21.21, 21.49, 21.68, 22.33, 0.41, 0.60, 0.61, 0.64, 0.65],
    ],
    "Poisson": [
        [13.24, 19.25, 24.05, 24.11, 24.37, 0.40, 0.55, 0.91, 0.92, 0.92],
        [11.64, 19.26, 21.20, 21.27, 21.33, 0.28, 0.57, 0.58, 0.62, 0.62],
        [9.23, 14.77, 17.25, 18.37, 19.24, 0.26, 0.66, 0.76, 0.81, 0.81],
        [14.41, 19.61, 20.30, 20.57, 20.81, 0.38, 0.71, 0.74, 0.75, 0.76],
        [10.09, 19.17, 20.60, 21.35, 21.71, 0.22, 0.56, 0.60, 0.64, 0.64],
    ],
}


def _estimate_strength(alpha: float) -> float:
    """Return roughly the share of the penalty that is left at this α."""
    return 1 - 0.8 * alpha


def run_algorithm(counts: Tensor, r: float, model_r: float, tau: float) -> Tensor:
    """Return the result of Algorithm 1 under the dispersion `model_r`, for counts that were drawn at `r`."""
    beta = BETA_PER_TAU[int(r)] * tau * _estimate_strength(ALPHA) / noise_level(counts, r)
    return nb.solve(counts, PSF, r=model_r, tau=tau, alpha=ALPHA, beta=beta, sigma=SIGMA).image


def run_trial(clean: Tensor, r: float, draws: int) -> dict[str, list]:
    """Return the "tau" of each of `MODELS`, and the "scores" as [draw][model][PSNR, SSIM]."""
    tuning_counts = degrade(clean, PSF, r, TUNING_SEED, "periodic")

    def tune(model_r: float, start: float) -> float:
        return tuned(lambda tau: psnr(run_algorithm(tuning_counts, r, model_r, tau), clean, PEAK), start)

    noise = noise_level(clean, r)
    tau = tune(r, (0.22 + 0.5 / r**0.5) / noise)
    taus = [tau, tau, tune(math.inf, tau * (noise / noise_level(clean, math.inf)) ** 2)]
    scores = []
    for seed in range(draws):
        images = _run_models(degrade(clean, PSF, r, seed, "periodic"), r, taus)
        scores.append([[psnr(image, clean, PEAK), ssim(image, clean, PEAK)] for image in images])
    return {"tau": taus, "scores": scores}


def _run_models(counts: Tensor, r: float, taus: list[float]) -> list[Tensor]:
    model_rs = (r, math.inf, math.inf)
    return [run_algorithm(counts, r, model_r, tau) for model_r, tau in zip(model_rs, taus, strict=True)]


def reproduce_experiment(options: Options) -> str:
    """Run the paper's Algorithm 1 on its five photographs, beside the published scores."""
    photographs = [PEAK * photograph for photograph in options.load_photographs()]
    dispersions = DISPERSIONS[:2] if options.quick else DISPERSIONS
    draws = 2 if options.quick else 10
    rows: dict[str, list[str]] = {}
    median_taus: dict[str, list[float]] = {}
    pictures = {}
    for column, r in enumerate(dispersions):
        name = f"paper, r {r}, {draws} draws"
        trials = [
            options.remember(name, [one.numpy()], partial(run_trial, one, r, draws)) for one in photographs
        ]
        means = dict(zip(MODELS, np.mean([trial["scores"] for trial in trials], (0, 1)), strict=True))
        for model, published in PUBLISHED.items():
            means[f"Published, {model}"] = np.mean(published, 0).reshape(2, -1)[:, column]
        for model, (mean_psnr, mean_ssim) in means.items():
            rows.setdefault(model, []).append(f"{mean_psnr:.2f} ({mean_ssim:.3f})")
        for model, tau in zip(MODELS, np.median([trial["tau"] for trial in trials], 0), strict=True):
            median_taus.setdefault(model, []).append(tau)
        if options.pictures:
            counts = degrade(photographs[0], PSF, r, 0, "periodic")
            images = [image.numpy() for image in (counts, *_run_models(counts, r, trials[0]["tau"]))]
            pictures[f"r = {r}"] = dict(zip(("Counts", *MODELS), images, strict=True))

    columns = [f"r = {r}" for r in dispersions]
    report = [table("Mean PSNR (SSIM)", columns, rows), table("Median τ", columns, median_taus, ".3f")]
    if options.pictures:
        report.append(options.save_figure(draw_grid(pictures), "paper"))
    return "\n\n".join(report)


class Model(NamedTuple):
    is_poisson: bool = False
    alpha: float = 0.0
    has_tau_map: bool = False  # Whether τ is inversely proportional to the local noise.


class Setting(NamedTuple):
    scenes: list[Tensor]
    psf: Tensor | None
    r: float
    scale: Callable[[Tensor], Tensor] = torch.clone  # The PSNR is taken after this function.


def draw_shapes(size: int, seed: int, are_round: bool) -> Tensor:
    """Return a piecewise-constant scene of overlapping discs, or of upright squares."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:size, :size] / size
    norm = np.hypot if are_round else np.maximum
    image = np.full((size, size), 0.1, np.float32)
    for row, column, radius, level in rng.uniform((0, 0, 0.05, 0.05), (1, 1, 0.2, 1), (16, 4)):
        image[norm(abs(y - row), abs(x - column)) < radius] = level
    return PEAK * torch.from_numpy(image / image.max())


def _minimise(counts: Tensor, setting: Setting, model: Model, weight: float) -> Tensor:
    r = math.inf if model.is_poisson else setting.r
    noise = noise_level(counts, r)
    tau = torch.tensor(weight * noise_level(counts, setting.r) / noise**2 / _estimate_strength(model.alpha))
    if model.has_tau_map:
        pilot = nb.blur(counts, nb.gaussian_psf(17, 3.0)).clamp(min=0.1)
        tau = tau * noise / (pilot + pilot.square() / r).sqrt()
    return nb.NBADMM(setting.psf, r, iterations=200, alpha=model.alpha, tol=1e-3)(counts, tau=tau)


def _score_model(setting: Setting, model: Model) -> float:
    def score(clean: Tensor, seed: int, weight: float) -> float:
        image = _minimise(degrade(clean, setting.psf, setting.r, seed, "open"), setting, model, weight)
        return psnr(setting.scale(image), setting.scale(clean), setting.scale(clean).max().item())

    start = 0.8 if setting.psf is None else 0.4
    return float(
        np.mean([score(clean, 0, tuned(partial(score, clean, 1), start)) for clean in setting.scenes])
    )


def compare_models(options: Options) -> str:
    """Find where the NB likelihood, an α above 0 and a τ map help, with the objective minimised."""
    photographs = [PEAK * middle(photograph, 128) for photograph in options.load_photographs()]
    size = min(photographs[0].shape)
    seeds = range(len(photographs))
    wide_range = [1000 ** ((one - one.min()) / (one.max() - one.min())) for one in photographs]
    settings = {
        "Photographs": Setting(photographs, PSF, 10),
        "Photographs, r = 0.3": Setting(photographs, PSF, 0.3),
        "Squares, no blur": Setting([draw_shapes(size, seed, False) for seed in seeds], None, 10),
        "Discs, no blur": Setting([draw_shapes(size, seed, True) for seed in seeds], None, 10),
        "Wide range": Setting(wide_range, PSF, 10),
        "Wide range, PSNR of the logarithm": Setting(wide_range, PSF, 10, torch.log1p),
    }
    models = {
        "Poisson": Model(is_poisson=True),
        "NB": Model(),
        "NB, α = 0.7": Model(alpha=0.7),
        "NB, τ map": Model(has_tau_map=True),
    }
    chosen = list(settings)[-1:] if options.quick else settings
    rows = {name: [_score_model(settings[name], model) for model in models.values()] for name in chosen}
    return table("PSNR", list(models), rows)
