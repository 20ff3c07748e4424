"""PSNR on simulated measurements, whose true scenes are known."""

import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import nbadmm_torch as nb
from benchmarks import peers, scenes
from benchmarks.comparison import compare_psnr
from benchmarks.methods import Case, Method
from benchmarks.options import Options
from benchmarks.protocols import DISPERSIONS, PEAK, middle, psnr, table
from benchmarks.scenes import Scene

_BRIGHT_PEAK = 1000.0


def _group_singly(named_scenes: Iterable[tuple[str, Scene]], options: Options) -> dict[str, list[Case]]:
    """Return a group for each scene. A quick run takes only the first."""
    chosen = itertools.islice(named_scenes, 1 if options.quick else None)
    return {name: [Case.from_scene(scene)] for name, scene in chosen}


def score_volumes(options: Options) -> str:
    """Score six wide-field volumes of spots, filaments and nuclei."""
    groups = _group_singly(scenes.volumes(small=options.quick), options)
    return compare_psnr(options, "Volumes", groups, peers.list_deconvolvers())


def score_stacks(options: Options) -> str:
    """Score real stacks with little noise, after a simulated blur and sampling."""
    groups = _group_singly(scenes.stacks(options.find("clean/stacks")), options)
    return compare_psnr(options, "Real stacks", groups, peers.list_deconvolvers())


def score_unfamiliar_volumes(options: Options) -> str:
    """Score six volumes of kinds that no model was trained on."""
    groups = _group_singly(scenes.unfamiliar(), options)
    return compare_psnr(options, "Other generators", groups, peers.list_deconvolvers(), ["general"])


def score_planes(options: Options) -> str:
    """Score twelve fluorescence planes."""
    groups = _group_singly(scenes.planes(), options)
    return compare_psnr(options, "Planes", groups, peers.list_deconvolvers(volumes=False), ["general"])


def score_blurred_photographs(options: Options) -> str:
    """Score the field protocol: five blurred photographs at five dispersions."""
    photographs = options.load_photographs()
    dispersions = [10] if options.quick else DISPERSIONS
    groups = {f"r = {r}": peers.build_field_cases(photographs, r) for r in dispersions}
    return compare_psnr(options, "Field protocol", groups, peers.list_deblurrers(options))


def score_sharp_photographs(options: Options) -> str:
    """Score the same photographs with Poisson noise and no blur."""
    groups = {"Poisson": peers.build_field_cases(options.load_photographs(), math.inf, psf=None)}
    return compare_psnr(options, "Denoising", groups, peers.list_denoisers(), ["guided", "general", "deep"])


def _compare_approaches(
    options: Options, title: str, restore: Callable[[Method, Tensor], dict[str, Tensor]]
) -> str:
    """Return the mean PSNR of each approach that `restore` takes to a batch of bright photographs."""
    clean = torch.stack([_BRIGHT_PEAK * middle(photograph, 160) for photograph in options.load_photographs()])
    layers = [method for method in options.choose_methods("plain", "general") if method.is_layer]
    rows: dict[str, list[float]] = {}
    for method in layers:
        torch.manual_seed(0)
        for approach, images in restore(method, clean).items():
            scores = [psnr(image, scene, _BRIGHT_PEAK) for image, scene in zip(images, clean, strict=True)]
            rows.setdefault(approach, []).append(float(np.mean(scores)))
    return table(title, [method.label for method in layers], rows)


def score_views(options: Options) -> str:
    """Score two views that are blurred along different axes, fused by a layer and in simpler ways."""
    psfs = torch.stack([nb.gaussian_psf(21, widths) for widths in ((3.0, 0.8), (0.8, 3.0))])

    def restore(method: Method, clean: Tensor) -> dict[str, Tensor]:
        counts = torch.poisson(torch.stack([nb.blur(clean, psf) for psf in psfs], 1))
        return {
            "`views=True`": method.build_layer(psfs, math.inf, views=True)(counts),
            "Summed": method.build_layer(psfs.mean(0), math.inf)(counts.sum(1)) / 2,
            "Restored, then averaged": method.build_layer(psfs, math.inf, ndim=2)(counts).mean(1),
        }

    return _compare_approaches(options, "Views", restore)


def _build_widening_psf(count: int, side: int) -> nb.VaryingPSF:
    """Return `count` Gaussians, interpolated so that the width grows from 0.8 to 3 across the columns."""
    place = torch.linspace(0, count - 1, side)
    psfs = [nb.gaussian_psf(21, width) for width in torch.linspace(0.8, 3, count)]
    return nb.VaryingPSF(psfs, [(1 - (place - index).abs()).relu() for index in range(count)])


def score_varying_psf(options: Options) -> str:
    """Score a PSF that widens across the frame, modelled by four PSFs and by the best single one."""

    def restore(method: Method, clean: Tensor) -> dict[str, Tensor]:
        side = clean.shape[-1]
        counts = torch.poisson(nb.blur(clean, _build_widening_psf(24, side)))
        psfs = [nb.gaussian_psf(21, width) for width in (0.8, 1.1, 1.4, 1.7, 2.0)]
        singles = [method.build_layer(psf, math.inf)(counts) for psf in psfs]
        best = min(singles, key=lambda images: (images - clean).square().mean((1, 2)).log().sum().item())
        varying = method.build_layer(_build_widening_psf(4, side), math.inf)(counts)
        return {"`VaryingPSF`": varying, "The best single PSF": best}

    return _compare_approaches(options, "Varying PSF", restore)


def _restore_under_exposure(
    blurred: Tensor, psf: Tensor, generator: torch.Generator
) -> dict[str, np.ndarray]:
    ramp = torch.linspace(0.2, 2, blurred.shape[-1]).expand_as(blurred)
    ramp = ramp * blurred.sum() / (ramp * blurred).sum()  # So the frame has as many photons as without it.
    counts = nb.sample_counts(ramp * blurred, math.inf, generator=generator).numpy()
    exposure = ramp.numpy()
    return {
        "`exposure`": nb.restore(counts, psf, exposure=exposure).image,
        "Divided by it before": nb.restore(counts / exposure, psf).image,
        "Divided by it after": nb.restore(counts, psf).image / exposure,
    }


def _restore_binned(counts: Tensor, psf: Tensor, width: float) -> dict[str, np.ndarray]:
    def enlarge(image: np.ndarray) -> np.ndarray:
        return ndimage.zoom(image / 4, 2, mode="reflect", grid_mode=True)

    binned = 4 * torch.nn.functional.avg_pool2d(counts[None], 2)[0].numpy()
    coarse_psf = nb.gaussian_psf(7, math.sqrt(width**2 + 0.25) / 2)  # It includes the width of a bin.
    return {
        "`upsample=2`": nb.restore(binned, psf, upsample=2).image,
        # Interpolation hides the noise, so here it is given.
        "Interpolated before": nb.restore(enlarge(binned), psf, r=math.inf, gain=1, offset=0).image,
        "Interpolated after": enlarge(nb.restore(binned, coarse_psf).image),
    }


def score_exposure_and_binning(options: Options) -> str:
    """Score `restore` with an exposure map and on binned pixels, beside undoing each by hand."""
    width = 1.5
    psf = nb.gaussian_psf(13, width)
    scores: dict[str, list[float]] = {}
    for seed, photograph in enumerate(options.load_photographs()):
        clean = PEAK * middle(photograph, 192)
        blurred = nb.blur(clean, psf)
        generator = torch.Generator().manual_seed(seed)
        counts = nb.sample_counts(blurred, math.inf, generator=generator)
        images = _restore_under_exposure(blurred, psf, generator) | _restore_binned(counts, psf, width)
        for name, image in images.items():
            scores.setdefault(name, []).append(psnr(image, clean, PEAK))
    return table("Sampling", ["restore"], {name: [float(np.mean(found))] for name, found in scores.items()})
