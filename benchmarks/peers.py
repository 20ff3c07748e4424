"""The methods of other libraries: scikit-image, deepinv, BM3D and RedLionfish.

"Oracle" marks a parameter that is chosen with the true image in hand. Constants were chosen on validation
photographs. Each method takes a case and one parameter, and returns the restored image in counts.
"""

import importlib.util
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import ndimage, stats
from skimage import filters, restoration
from torch import Tensor

from benchmarks import richardson_lucy
from benchmarks.comparison import Peer
from benchmarks.methods import Case
from benchmarks.options import Options
from benchmarks.protocols import PEAK, PSF, degrade, middle, noise_level, tuned

TunableMethod = Callable[[Case, float], Any]
MARGIN = 12  # A peer that wraps around gets the frame mirrored by this many pixels.
_STEP_SIZE = 4.0  # Of deepinv's ADMM.


def build_field_cases(photographs: Sequence[Tensor], r: float, psf: Tensor | None = PSF) -> list[Case]:
    """Return the field protocol: the paper's test problem, with a blur that mirrors the scene's edges."""
    kernel = None if psf is None else psf.numpy()
    scenes = [PEAK * photograph for photograph in photographs]
    return [
        Case(degrade(scene, psf, r, 0, "open").numpy(), scene.numpy(), kernel, r, data_range=PEAK)
        for scene in scenes
    ]


def measure_noise(case: Case) -> float:
    return noise_level(case.counts, case.r)


def _pad_psf(case: Case) -> np.ndarray:
    """Return the PSF in an odd window, since libraries disagree on the origin of an even one."""
    assert case.psf is not None
    return np.pad(case.psf, [(0, 1 - size % 2) for size in case.psf.shape])


def _run_mirrored(method: Callable[[np.ndarray], np.ndarray], image: np.ndarray) -> np.ndarray:
    return method(np.pad(image, MARGIN, "symmetric"))[(slice(MARGIN, -MARGIN),) * image.ndim]


def _recentre(case: Case, image: np.ndarray) -> np.ndarray:
    """Undo the half-pixel shift of an even PSF, for methods that do not know the PSF."""
    if case.psf is None:
        return image
    kernel = _pad_psf(case)
    shift = np.array(kernel.shape) // 2 - np.array(ndimage.center_of_mass(kernel))
    return ndimage.shift(image, shift, mode="reflect")


def _run_stabilised(case: Case, method: Callable[[np.ndarray, float], np.ndarray]) -> np.ndarray:
    """Run `method(image, noise)` between Anscombe's transform for NB counts and its unbiased inverse."""
    r = min(case.r, 1e6)
    top = float(case.counts.max()) + 1

    def transform(counts: np.ndarray) -> np.ndarray:
        return 2 * math.sqrt(r) * np.arcsinh(np.sqrt((counts + 3 / 8) / r))

    means = np.linspace(1e-3, top**0.5, 200) ** 2
    counts = np.arange(top + 10 * noise_level(np.array(top), r))
    chances = stats.nbinom.pmf(counts, r, r / (r + means[:, None]))
    transformed_means = chances @ transform(counts)
    transformed_variances = chances @ transform(counts) ** 2 - transformed_means**2
    noise = math.sqrt(np.interp(case.counts.mean(), means, transformed_variances))
    return np.interp(method(transform(case.counts), noise), transformed_means, means)


def run_gaussian_filter(case: Case, width: float) -> np.ndarray:
    return _recentre(case, filters.gaussian(case.counts, width, mode="reflect"))


def run_richardson_lucy(case: Case, iterations: float) -> np.ndarray:
    steps = max(round(iterations), 1)
    deconvolve = partial(restoration.richardson_lucy, psf=_pad_psf(case), num_iter=steps, clip=False)
    return _run_mirrored(deconvolve, case.counts)


def run_wiener_filter(case: Case, weight: float) -> np.ndarray:
    balance = weight * (measure_noise(case) / case.counts.mean()) ** 2
    deconvolve = partial(restoration.wiener, psf=_pad_psf(case), balance=balance, clip=False)
    return _run_mirrored(deconvolve, case.counts)


def run_total_variation(case: Case, weight: float) -> np.ndarray:
    return _recentre(case, restoration.denoise_tv_chambolle(case.counts, weight * measure_noise(case)))


def run_stabilised_total_variation(case: Case, weight: float) -> np.ndarray:
    image = _run_stabilised(
        case, lambda image, noise: restoration.denoise_tv_chambolle(image, weight * noise)
    )
    return _recentre(case, image)


def run_bm3d(case: Case, factor: float) -> np.ndarray:
    """Run BM3D on stabilised counts, and tell it of `factor` times their noise."""
    vars(np).setdefault("trapz", np.trapezoid)  # BM3D uses the name that NumPy has dropped.
    import bm3d

    profile = bm3d.BM3DProfile()
    profile.num_threads = torch.get_num_threads()

    def denoise(image: np.ndarray, noise: float) -> np.ndarray:
        top = image.max()  # BM3D's default profile expects an image between 0 and 1.
        return bm3d.bm3d(image / top, factor * noise / top, profile) * top

    def deblur(image: np.ndarray, noise: float) -> np.ndarray:
        # BM3D's first inverse has the Tikhonov weight 4e-4·noise²·pixels, which also dims the mean.
        # So take the mean out, and scale the image to make that weight 0.1.
        scale = math.sqrt(0.1 / 4e-4 / image.size) / noise
        centred = (image - image.mean())[..., None] * scale
        return bm3d.bm3d_deblurring(centred, noise * scale, _pad_psf(case), profile) / scale + image.mean()

    def deblur_mirrored(image: np.ndarray, noise: float) -> np.ndarray:
        return _run_mirrored(partial(deblur, noise=factor * noise), image)

    return _run_stabilised(case, denoise if case.psf is None else deblur_mirrored)


def run_redlionfish(case: Case, iterations: float) -> np.ndarray:
    """Run RedLionfish's CPU path. It takes no background, so that is subtracted first."""
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

    def deconvolve(light: np.ndarray) -> np.ndarray:
        return doRLDeconvolutionFromNpArrays(light, case.psf, niter=max(round(iterations), 1), method="cpu")

    background = 0 if case.background is None else case.background
    return _run_mirrored(deconvolve, (case.counts - background).clip(1e-3))


def run_best_richardson_lucy(case: Case) -> np.ndarray:
    """Run our own Richardson–Lucy with momentum, and return its best iterate."""
    return richardson_lucy.oracle(richardson_lucy.iterate_case(case), case.score)[0].numpy()


def build_deepinv_admm(
    weight: Any, step_size: Any = _STEP_SIZE, iterations: int = 20, inner: int = 20, **more: Any
) -> Any:
    """Return deepinv's ADMM for least squares with total variation. The weight is in units of the noise."""
    import deepinv

    prior = deepinv.optim.TVPrior(n_it_max=inner)
    settings = {"max_iter": iterations, "custom_init": _start_with_zero_dual} | more
    return deepinv.optim.ADMM(deepinv.optim.L2(), prior, weight, step_size, **settings)


def _start_with_zero_dual(counts: Tensor, physics: Any) -> tuple[Tensor, Tensor]:
    """deepinv starts the dual at Aᵀy too, and spends its first iterations undoing that."""
    return physics.A_adjoint(counts), torch.zeros_like(counts)


def run_deepinv(model: Any, cases: Sequence[Case]) -> Tensor:
    """Return the restored images of cases of one size, which run as a batch."""
    import deepinv

    noise = torch.tensor([measure_noise(case) for case in cases]).view(-1, 1, 1)
    counts = torch.from_numpy(np.stack([np.pad(case.counts, MARGIN, "symmetric") for case in cases])) / noise
    if (psf := cases[0].psf) is None:
        physics = deepinv.physics.Denoising()
    else:
        physics = deepinv.physics.BlurFFT((1, *counts.shape[1:]), torch.from_numpy(psf)[None, None])
    model.prior[0].TVModel.restart = True  # Or it would start from the previous call's image.
    return model(counts[:, None], physics)[:, 0, MARGIN:-MARGIN, MARGIN:-MARGIN] * noise


def _choose_weight(case: Case) -> float:
    return 1.0 if case.psf is None else 0.22 + 0.6 / case.r**0.5


def run_deepinv_admm(case: Case, factor: float) -> Tensor:
    return run_deepinv(build_deepinv_admm(factor * _choose_weight(case)), [case])[0]


@torch.enable_grad()
def train_unfolded_admm(cases: Sequence[Case], steps: int) -> Any:
    """Return ten iterations of deepinv's ADMM, with their weights, step sizes and relaxations learned."""
    rng = np.random.default_rng(0)
    size = min(72, *(length for case in cases for length in case.frame.shape))
    start = {"lambda": _choose_weight(cases[0]), "stepsize": _STEP_SIZE, "beta": 1.0}
    unfolding: dict[str, Any] = {"beta": [1.0] * 10, "unfold": True, "trainable_params": list(start)}
    model = build_deepinv_admm([start["lambda"]] * 10, [_STEP_SIZE] * 10, 10, 10, **unfolding)
    groups = [{"params": list(model.params_algo[name]), "lr": 0.06 * value} for name, value in start.items()]
    optimiser = torch.optim.Adam(groups)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    def crop(case: Case) -> Case:
        corner = rng.integers(np.array(case.truth.shape) - size + 1)
        window = tuple(slice(first, first + size) for first in corner)
        return replace(case, frame=case.frame[window], truth=case.truth[window])

    for _ in range(steps):
        batch = [crop(cases[index]) for index in rng.integers(len(cases), size=6)]
        error = run_deepinv(model, batch) - torch.from_numpy(np.stack([case.truth for case in batch]))
        optimiser.zero_grad()
        error.square().mean().log().backward()
        optimiser.step()
        decay.step()
        for value in model.parameters():
            value.data.clamp_(min=0.01)
    return model


def _score_unfolded_admm(options: Options, cases: Sequence[Case]) -> list[float]:
    training = build_field_cases(options.load_photographs("bsds/train"), cases[0].r)
    model = train_unfolded_admm(training, steps=1 if options.quick else 50)  # More steps did worse.
    return [case.score(run_deepinv(model, [case])[0]) for case in cases]


def score_untuned(method: Callable[[Case], Any]) -> Peer:
    return lambda cases: [case.score(method(case)) for case in cases]


def score_oracle(method: TunableMethod, start: float, ratio: float = 1.4) -> Peer:
    """Return a peer that tunes the method's parameter for each case."""

    def find_best_score(case: Case) -> float:
        seen: list[float] = []

        def score(value: float) -> float:
            seen.append(case.score(method(case, value)))
            return seen[-1]

        score(tuned(score, start, ratio))
        return max(seen)

    return lambda cases: [find_best_score(case) for case in cases]


def _score_bm3d(cases: Sequence[Case]) -> list[float]:
    """BM3D is slow, so it gets one parameter for all the cases, which is tuned on their middles."""
    size = 176 // math.isqrt(len(cases))
    crops = [replace(case, frame=middle(case.frame, size), truth=middle(case.truth, size)) for case in cases]

    def score_crops(factor: float) -> float:
        return float(np.mean([crop.score(run_bm3d(crop, factor)) for crop in crops]))

    factor = tuned(score_crops, 1.0, 1.15, 4)
    return [case.score(run_bm3d(case, factor)) for case in cases]


def list_denoisers() -> dict[str, Peer]:
    """Return the peers for planes without a PSF."""
    peers = {
        "Raw frame": score_untuned(lambda case: case.counts),
        "scikit-image Gaussian filter, oracle": score_oracle(run_gaussian_filter, 1.5),
        "scikit-image TV, oracle": score_oracle(run_total_variation, 1.2),
        "scikit-image TV after Anscombe, oracle": score_oracle(run_stabilised_total_variation, 1.2),
        "deepinv TV by ADMM, oracle": score_oracle(run_deepinv_admm, 1.0),
    }
    if importlib.util.find_spec("bm3d"):
        peers["BM3D after Anscombe, oracle on crops"] = _score_bm3d
    return peers


def list_deblurrers(options: Options) -> dict[str, Peer]:
    """Return the peers for the field protocol."""
    return list_denoisers() | {
        "scikit-image Richardson–Lucy, oracle": score_oracle(run_richardson_lucy, 2.0, 1.5),
        "scikit-image Wiener, oracle": score_oracle(run_wiener_filter, 10.0, 2.0),
        "deepinv unfolded, trained": partial(_score_unfolded_admm, options),
    }


def list_deconvolvers(volumes: bool = True) -> dict[str, Peer]:
    """Return the peers for fluorescence with a PSF and a background."""
    peers = {"Richardson–Lucy, oracle": score_untuned(run_best_richardson_lucy)}
    if volumes and importlib.util.find_spec("RedLionfishDeconv"):
        peers["RedLionfish, oracle"] = score_oracle(run_redlionfish, 20, 1.6)
    return peers
