"""The experiment of Lu, Bui and Marcia with Algorithm 1: negative binomial against Poisson.

τ is an oracle choice for each image and r, made on a noise draw apart from those that are scored.
"""

import math
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

import nbadmm_torch as nb
from benchmarks import protocols
from benchmarks.protocols import DISPERSIONS, PEAK, PSF, degrade, noise_level, psnr, ssim, table, tuned

# The paper gives none of these. β and σ were chosen on validation photographs.
ALPHA, SIGMA = 0.1, 1.15
BETA_PER_TAU = {1: 8.0, 10: 4.0, 25: 4.0, 100: 4.0, 1000: 4.0}  # For each r, over the noise level.
ALPHAS = (0.0, 0.3, 0.6, 0.9)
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


def solved(counts: Tensor, r: float, model_r: float, tau: float, alpha: float = ALPHA) -> Tensor:
    """Algorithm 1 under the dispersion `model_r`, on counts drawn with the dispersion `r`."""
    beta = BETA_PER_TAU[int(r)] * tau * _strength(alpha) / noise_level(counts, r)
    return nb.solve(counts, PSF, r=model_r, tau=tau, alpha=alpha, beta=beta, sigma=SIGMA).image


def _strength(alpha: float) -> float:
    """Roughly what α leaves of the penalty."""
    return 1 - 0.8 * alpha


def oracle_tau(clean: Tensor, r: float, model_r: float, start: float, alpha: float = ALPHA) -> float:
    counts = degrade(clean, PSF, r, TUNING_SEED, "periodic")
    return tuned(lambda tau: psnr(solved(counts, r, model_r, tau, alpha), clean, PEAK), start)


def trial(clean: Tensor, r: float, draws: int, pictures: Path) -> dict[str, Any]:
    """The τ of each model and its scores, as [draw][model][PSNR, SSIM]. Saves the first draw's images."""
    print(f"measuring {pictures.stem}", file=sys.stderr)
    noise = noise_level(clean, r)
    tau = oracle_tau(clean, r, r, (0.22 + 0.5 / r**0.5) / noise)
    poisson_tau = oracle_tau(clean, r, math.inf, tau * (noise / noise_level(clean, math.inf)) ** 2)
    settings, scores = [(r, tau), (math.inf, tau), (math.inf, poisson_tau)], []
    for seed in range(draws):
        counts = degrade(clean, PSF, r, seed, "periodic")
        images = [solved(counts, r, *setting) for setting in settings]
        scores.append([[psnr(image, clean, PEAK), ssim(image, clean, PEAK)] for image in images])
        if seed == 0:
            np.save(pictures, np.stack([counts, *images]))
    return {"tau": tau, "poisson_tau": poisson_tau, "scores": scores}


def with_alpha(clean: Tensor, r: float, alpha: float, tau: float) -> float:
    """NB's PSNR on the first draw, after tuning τ again from `tau`, the best at `ALPHA`."""
    tau = oracle_tau(clean, r, r, tau * _strength(ALPHA) / _strength(alpha), alpha)
    return psnr(solved(degrade(clean, PSF, r, 0, "periodic"), r, r, tau, alpha), clean, PEAK)


def draw(columns: dict[str, np.ndarray], scores: np.ndarray, path: Path) -> None:
    """One column for each r; the rows are the counts and the models. `scores` is [r][model]."""
    rows, height, width = next(iter(columns.values())).shape
    figure = Figure((3 * len(columns), (3 * height / width + 0.1) * rows + 0.3), layout="constrained")
    grid = figure.subplots(rows, len(columns), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for axes, (title, images), column in zip(grid.T, columns.items(), scores, strict=True):
        axes[0].set_title(title)
        for axis, image in zip(axes, images, strict=True):
            axis.imshow(image, cmap="gray", vmin=0, vmax=PEAK)
        for axis, score in zip(axes[1:], column, strict=True):
            axis.text(0.02, 0.04, f"{score:.1f} dB", transform=axis.transAxes, backgroundcolor="white")
    for axis, label in zip(grid[:, 0], ("Noisy", *MODELS), strict=True):
        axis.set_ylabel(label)
    figure.savefig(path, dpi=110)


def score_tables(scores: np.ndarray, names: Sequence[str], columns: Sequence[str]) -> list[str]:
    """The tables of `scores`, which is [image][r][draw][model][metric]."""
    tables = []
    for metric, (title, form) in enumerate((("PSNR", ".2f"), ("SSIM", ".3f"))):
        ours = scores[..., metric].mean(2)
        means = {model: ours[..., m].mean(0) for m, model in enumerate(MODELS)}
        for model, values in PUBLISHED.items():
            means[f"Published, {model}"] = np.mean(values, 0).reshape(2, -1)[metric, : len(columns)]
        each = {f"{n}: {model}": ours[i, :, m] for i, n in enumerate(names) for m, model in enumerate(MODELS)}
        tables += [table(f"Mean {title}", columns, means, form), table(title, columns, each, form)]
    spread = dict(zip(MODELS, scores[..., 0].mean(0).std(1, ddof=1).T, strict=True))
    return [*tables, table("Standard deviation of the mean PSNR between draws", columns, spread, ".3f")]


def main(arguments: Sequence[str] | None = None) -> None:
    options = protocols.command_line(__doc__).parse_args(arguments)
    images, folder = protocols.scenes(options.folder, options.quick), options.output / "paper"
    dispersions, draws = (DISPERSIONS[:2], 2) if options.quick else (DISPERSIONS, 10)
    swept, alphas = (dispersions[:1], ALPHAS[::3]) if options.quick else (DISPERSIONS[::2], ALPHAS)
    results = protocols.Results(folder, images.values(), (draws, ALPHA, SIGMA, BETA_PER_TAU))
    columns = [f"r = {r}" for r in dispersions]

    trials = {}
    for name, clean in images.items():
        paths = [results.path(f"{name} r={r}", ".npy") for r in dispersions]
        for r, path in zip(dispersions, paths, strict=True):
            trials[name, r] = results.get(path.stem, partial(trial, clean, r, draws, path))
        first = np.array([trials[name, r]["scores"][0] for r in dispersions])[..., 0]
        draw(dict(zip(columns, map(np.load, paths), strict=True)), first, folder / f"{name}.png")

    def mean_with(alpha: float, r: int) -> float:
        runs = {n: partial(with_alpha, clean, r, alpha, trials[n, r]["tau"]) for n, clean in images.items()}
        return float(np.mean([results.get(f"{n} r={r} alpha={alpha}", run) for n, run in runs.items()]))

    def gathered(key: str) -> np.ndarray:
        return np.array([[trials[name, r][key] for r in dispersions] for name in images])

    taus = {"NB": np.median(gathered("tau"), 0), "Poisson": np.median(gathered("poisson_tau"), 0)}
    sweep = {f"α = {alpha:g}": [mean_with(alpha, r) for r in swept] for alpha in alphas}
    tables = score_tables(gathered("scores"), list(images), columns)
    tables.append(table("Median oracle τ", columns, taus, ".3f"))
    tables.append(table("Mean PSNR of NB, one draw", [f"r = {r}" for r in swept], sweep))
    protocols.report(folder, tables)


if __name__ == "__main__":
    main()
