"""What training a layer gains."""

import itertools
import math

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import nbadmm_torch as nb
from benchmarks import scenes
from benchmarks.methods import Method
from benchmarks.options import Options
from benchmarks.photometry import photometry
from benchmarks.protocols import degrade, psnr, table
from nbadmm_torch._training.losses import supervised_loss

_CELLS_PSF = nb.gaussian_psf(13, 1.8)
_CELLS_R = 50
_CELLS_PEAK = 300


def _draw_cells(seeds: range) -> tuple[Tensor, Tensor]:
    """Return the counts and the scenes of simulated cells, each of shape (seeds, 96, 96)."""
    volumes = [scenes.specimen("cells", (30, 96, 96), np.random.default_rng(seed)) for seed in seeds]
    planes = torch.tensor(np.array(volumes), dtype=torch.float32)[:, 12:18].sum(1)
    clean = _CELLS_PEAK * planes / planes.amax((1, 2), keepdim=True)
    return nb.sample_counts(nb.blur(clean, _CELLS_PSF), _CELLS_R), clean


def _score_batch(images: Tensor, clean: Tensor) -> float:
    return float(
        np.mean([psnr(image, scene, _CELLS_PEAK) for image, scene in zip(images, clean, strict=True)])
    )


def draw_learned_schedules(options: Options) -> str:
    """Run the README's training loop on simulated cells, and draw the schedules that it learns."""
    torch.manual_seed(0)
    counts, clean = _draw_cells(range(8))
    test_counts, test_clean = _draw_cells(range(8, 16))
    layers = {name: nb.NBADMM(_CELLS_PSF, _CELLS_R) for name in ("Untrained", "Learned")}
    optimizer = torch.optim.Adam(layers["Learned"].parameters(), lr=0.03)
    with torch.enable_grad():
        for _ in range(1 if options.quick else 200):
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(layers["Learned"](counts), clean).backward()
            optimizer.step()

    figure = Figure(figsize=(12, 4.9), layout="constrained")
    pictures, curves = figure.subplots(2, 4, height_ratios=(3, 2))
    images = {"Scene": test_clean[0], "Counts": test_counts[0]}
    rows = {}
    for name, layer in layers.items():
        iterates = layer.iterates(test_counts)
        scores = [_score_batch(iterate, test_clean) for iterate in iterates]
        rows[name] = scores[-1:]
        images[f"{name}: {scores[-1]:.1f} dB"] = iterates[-1, 0]
        for axes, values in zip(curves, (*layer.schedule(test_counts[0]), scores), strict=True):
            axes.plot(range(1, len(scores) + 1), values, ".-", label=name)
    for axes, (title, image) in zip(pictures, images.items(), strict=True):
        axes.imshow(image.sqrt(), vmin=0, vmax=_CELLS_PEAK**0.5, cmap="magma")
        axes.set(title=title, xticks=[], yticks=[])
    for axes, title in zip(curves, ("τ", "α", "β", "PSNR, dB"), strict=True):
        axes.set(title=title, xlabel="Iteration", yscale="log" if title in "τβ" else "linear")
    curves[-1].legend()
    return table("Eight other scenes", ["PSNR"], rows) + "\n\n" + options.save_figure(figure, "schedules", 85)


def _choose_layers(options: Options, *usual: str) -> list[Method]:
    return [method for method in options.choose_methods(*usual) if method.is_layer]


def compare_losses(options: Options) -> str:
    """Train on simulated skies with the default loss and with a plainer one, and measure fluxes."""
    skies = [scenes.sky(seed) for seed in range(50, 51 if options.quick else 58)]
    quarters = [np.s_[top : top + 96, left : left + 96] for top in (0, 96) for left in (0, 96)]
    samples = [
        {"counts": sky.counts[part].astype("f"), "clean": sky.truth[part].astype("f"), "background": 100.0}
        for sky in skies
        for part in quarters
    ]
    losses = {"PSNR and total flux": supervised_loss, "the default loss": None}
    methods = _choose_layers(options, "plain:iterations=30", "guided")
    rows = {}
    for method, (name, loss) in itertools.product(methods, losses.items()):
        layer = method.build_layer(skies[0].psf, math.inf)
        with torch.enable_grad():
            nb.fit(layer, samples, steps=1 if options.quick else 200, batch_size=4, loss=loss)
        errors = []
        for seed in range(3, 4 if options.quick else 9):
            sky = scenes.sky(seed)
            image = layer(sky.counts.astype("f"), background=sky.background).numpy()
            errors.append(photometry(image, sky.truth, seed)[:5])
        rows[f"{method.label}, trained on {name}"] = np.mean(errors, 0).tolist()
    columns = ["Faint stars", "Middling", "Bright", "First galaxy", "Second galaxy"]
    return table("Mean error of flux", columns, rows, "+.0%")


def _score_photographs(layer: nb.NBADMM, clean: list[Tensor], psf: Tensor, r: float) -> float:
    images = [layer(degrade(scene, psf, r, seed, "open")) for seed, scene in enumerate(clean)]
    scores = [psnr(image, scene, scene.max().item()) for image, scene in zip(images, clean, strict=True)]
    return float(np.mean(scores))


def train_on_few_crops(options: Options) -> str:
    """Find what training without clean images gains in dB, when it has only sixteen 48×48 crops."""
    settings = [(1.5, 10, 80), (3, math.inf, 1000), (2, math.inf, 3)]  # The PSF's width, r and the peak.
    if options.quick:
        settings = settings[:1]
    photographs = options.load_photographs()
    rows: dict[str, list[float]] = {}
    for seed, (width, r, peak) in enumerate(settings, 10):
        torch.manual_seed(seed)
        psf = nb.gaussian_psf(2 * math.ceil(3 * width) + 1, width)
        crops = nb.ImageFolder(options.find("bsds/train"), nb.Degrade(psf, r, peak=peak, crop=48))
        counts = [crops[index]["counts"] for index in torch.randint(len(crops), (16,)).tolist()]
        clean = [peak * photograph for photograph in photographs]
        for method in _choose_layers(options, "plain", "guided"):
            layer = method.build_layer(psf, r)
            before = _score_photographs(layer, clean, psf, r)
            with torch.enable_grad():
                nb.fit(layer, counts, steps=1 if options.quick else 600)
            rows.setdefault(method.label, []).append(_score_photographs(layer, clean, psf, r) - before)
    return table("Blur, r, peak", [", ".join(map(str, setting)) for setting in settings], rows, "+.2f")
