"""Regularisers that follow the scene. Each redraws its maps from the estimate as the run goes on.

"smooth" and "points" put Huber's penalty on the gradient's length, with its knee at a multiple of the local
brightness f. Below the knee that is |∇f|²/f, Good's roughness: it judges contrast, not slope, so a faint
halo and a bright core are smoothed alike, peaks stay round, and nothing turns into stairs or rectangles.
At the knee it becomes isotropic total variation, which holds the dark at zero.
"""

import torch
from torch import Tensor
from torch.nn import functional

from nbadmm_torch._iteration.admm import State
from nbadmm_torch._iteration.problem import Problem, per_image
from nbadmm_torch._iteration.scale import Scale

_KNEE = 3.0  # Only a lone pixel is steeper. At 1, bright spots get flat tops and lose 8 dB.
_DARKEST = 0.05  # Of the mean count. It is added to the fit, whose noise would otherwise reach zero.
_HAZE = 0.2  # Of the background's noise. Much more would take the faintest stars too.
DILUTE = 1.1  # The dilution from which the background is taken as given.
_BLOCK = 32  # Pixels: far wider than a star.
_FREE = 36.0  # On the variance of a sky that f ≥ 0 does not hold, so that six times the haze is flattened.
_COMPACT = 1.3  # A scene this far above its own blur is a point. A galaxy's cusp stays below.
_FAINTEST = 0.04  # The excess that halves a point's τ, over the noise in its flux.


def uniform(state: State, problem: Problem, scale: Scale) -> Problem:
    """AITV with one τ: the objective as the paper states it."""
    return problem


def local(state: State, problem: Problem, scale: Scale) -> Problem:
    """AITV with τ over the local noise, which equalises the smoothing between dark and bright."""
    return problem._replace(tau=problem.tau / local_noise(cells(state.blurred.relu()), problem, scale))


def smooth(state: State, problem: Problem, scale: Scale) -> Problem:
    """For resolved objects. The root of the noise is a compromise: spots want its full power, nuclei none."""
    noise = local_noise(cells(state.blurred.relu()), problem, scale)
    return problem._replace(tau=noise.rsqrt_().mul_(problem.tau), knee=_knee(state.scene(), problem))


def points(state: State, problem: Problem, scale: Scale) -> Problem:
    """For stars. τ falls away where a source stands above its own blur, so that it keeps its flux.

    What does not, noise and nebulae alike, keeps the full τ. If no background was given, the sky is
    part of the scene, and the knee counts brightness from its level.
    """
    scene, blurred = state.scene(), state.blurred.relu()
    noise = local_noise(cells(blurred), problem, scale)
    free = per_image(scale.dilution < DILUTE, scene)
    glow = _glow(blurred) * free if free.any() else 0.0
    flux_noise = noise * per_image(scale.noise / scale.sharpness, scene)
    excess = cells(scene.sub(blurred, alpha=_COMPACT).relu_()).div_(flux_noise).div_(_FAINTEST)
    knee = _knee(scene.sub_(glow).relu_(), problem._replace(background=problem.background + _FREE * glow))
    return problem._replace(tau=problem.tau / excess.add_(1).mul_(noise), knee=knee)


def compact_share(state: State) -> float:
    """The light that `points` would take for unresolved, over that by which the scene varies."""
    scene = state.scene()
    compact = scene.sub(state.blurred.relu(), alpha=_COMPACT).relu_().sum()
    return (compact / scene.sub_(scene.median()).abs_().sum()).nan_to_num().item()


def _knee(scene: Tensor, problem: Problem) -> Tensor:
    """Over a background, f ≥ 0 keeps upward noise and rejects downward noise, which would leave a haze.

    So the knee falls away where the scene is that faint, and total variation flattens the noise.
    """
    haze = _HAZE * problem.variance(problem.background).sqrt()
    scene = cells(scene)
    return scene.square().div_(scene.add_(haze + torch.finfo(scene.dtype).eps)).mul_(_KNEE)


def local_noise(blurred: Tensor, problem: Problem, scale: Scale) -> Tensor:
    """The noise level at each pixel, over that of the image."""
    mean = blurred + (problem.background + _DARKEST * per_image(scale.level, blurred))
    return problem.variance(mean).sqrt_().div_(per_image(scale.noise, blurred))


def cells(image: Tensor) -> Tensor:
    """The mean of each square or cube of neighbours, which is where its forward differences lie."""
    for axis in range(1, image.ndim):
        image = image.roll(-1, axis).add_(image)
    return image.mul_(0.5 ** (image.ndim - 1))


def _glow(image: Tensor) -> Tensor:
    """The level between the sources: the medians of blocks in each plane, joined smoothly."""
    planes, size = image.flatten(0, -3)[:, None], image.shape[-2:]
    rows, columns = (max(n // _BLOCK, 1) for n in size)
    samples = functional.interpolate(planes, (rows * 8, columns * 8), mode="nearest-exact")
    medians = functional.pixel_unshuffle(samples, 8).median(1, keepdim=True).values
    return functional.interpolate(medians, size, mode="bilinear").view_as(image)
