"""The flux step, which gives a restored scene back the light that smoothing took from it or added to it.

It is one Richardson–Lucy step on smoothed images. Under a window G about as wide as the PSF,

    f ← f + f · AᵀG ( G(counts − background − Af) / G(Af) ),

which makes the fit's flux that of the counts around every place. Left at that, it would also bring back the
noise of empty regions. So a *gate* lets it act only where the misfit, or the scene's own contrast, stands
above the noise. What the gate held back is returned for the image as a whole.

Without blur, each count measures its own pixel. There the scene first moves to the counts wherever it is
further from them than noise explains.
"""

import torch
from torch import Tensor

from nbadmm_torch._admm.backend import Updates
from nbadmm_torch._admm.problem import Likelihood, Problem
from nbadmm_torch._measurement.measurement import per_image, sum_per_image
from nbadmm_torch._ops.adjoint import Filtered

_LEAST_WIDTH = 1.5  # In detector pixels. The window is this Gaussian, blurred by the PSF.
_GATE = 3.0  # Standard deviations of the smoothed noise, at which the gate is half open.
_SEED_LIGHT = 0.3  # Of the smoothed noise. It is added to f, so that a source which was erased can return.
_LARGEST_CHANGE = 2.0  # Times the smoothed noise. The common factor moves no place by more.
_LARGEST_LOSS = 0.003  # The share of its light that this factor may take from a place whose gate is open.
_UNSUPPORTED = 2.0  # Where there is no count, the ratio stays below the inverse of this.
_TINY = 1e-6  # Counts.
_PIXEL_GATE = 4.5  # Standard deviations by which one unblurred count may differ from the scene.
_POWER_OF_NOISE = 0.7  # exp(mean log(1 + z²)) − 1 for a standard normal z.
_PATCH_GATE = 1.0  # The share by which the squared residuals of a patch may exceed the noise's variance.


def restore_flux(
    scene: Tensor, problem: Problem, correlation_area: Tensor, sky: Tensor | None, updates: Updates
) -> Tensor:
    """Return the scene, on the grid, after the flux step. Under an operator it is returned as it is.

    The scene is what lies above any `sky`. Without blur, the counts may show that a pixel is below that.
    """
    model = problem.model
    if not model.is_local:
        return scene
    likelihood = problem.likelihood
    grid = model.grid
    filtered = updates.filtered
    window = (-0.5 * (_LEAST_WIDTH * model.upsample) ** 2 * model.laplacian).exp()
    otf = model.convolution().otf
    lowest = scene.new_zeros(())
    if otf is not None:
        window = window * (otf.real.square() + otf.imag.square() + _TINY).sqrt()
    elif model.upsample == 1:
        lowest = lowest if sky is None else -per_image(sky, scene)
        scene = _restore_detail(scene, problem, window, correlation_area, filtered).clamp(min=lowest)

    detected = model.detect(model.blur(scene, filtered))
    residual, informative = likelihood.residual(detected)
    informative = informative.to(residual.dtype)
    (missing,) = filtered(likelihood.times_exposure(residual), grid, window)
    (light,) = filtered(likelihood.times_exposure(detected * informative), grid, window)
    (contrast,) = filtered(detected, grid, window - window.square().square())
    del detected, residual

    views = light[0].numel() // scene[0].numel()
    share = grid.filter_norm(window.square()).square() * per_image(views * correlation_area, light)
    ratio, seed, gain = updates.fused(_corrections)(
        missing, light, contrast, informative, likelihood, share, sky is not None
    )
    (ratio,) = filtered(ratio, grid, window if otf is None else window * otf.conj())
    scaled = torch.addcmul(scene, scene, model.to_scene(gain))
    scene = torch.addcmul(scaled, scene.relu() + model.to_scene(seed), model.to_scene(ratio))
    return scene.clamp(min=lowest)


def _corrections(
    missing: Tensor,
    light: Tensor,
    contrast: Tensor,
    informative: Tensor,
    likelihood: Likelihood,
    share: Tensor,
    above_sky: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gated ratio, the seed light that it also acts on, and the gain that returns the rest.

    The first three arguments are the residual, the fit and its detail under the window. That averages
    1/`share` independent counts, and its noise is at least that of one photon. If the fit is only what lies
    `above_sky`, a surplus may come from the estimate of that sky, which every place shares.
    """
    light = light.relu()
    contrast = likelihood.times_exposure(contrast)
    expected = light + likelihood.background
    variance = torch.addcmul(share.square(), likelihood.variance(expected + missing.relu()), share)
    noise = variance.sqrt()
    evidence = torch.addcmul(missing.square(), contrast, contrast) / (_GATE**2 * variance)
    held_share = (1 + evidence.square()).reciprocal()
    held_back = missing * held_share
    returned = missing - held_back
    seed = _SEED_LIGHT * noise
    # Far from any count, a noisy PSF's wings leave no light to divide by.
    ratio = returned / torch.addcmul(light + seed, returned.abs(), 1 - informative, value=_UNSUPPORTED)

    # The likeliest common factor on the scene. Light far below the background says little about it.
    weight = (light + _TINY) / (expected + _TINY)
    gain = per_image(sum_per_image(held_back * weight) / (sum_per_image(light * weight) + 1), light)
    # A source is measured far better than that factor, and must not pay for a misfit elsewhere.
    significance = light / noise
    gain = gain / (gain.abs() / _LARGEST_CHANGE * significance).clamp(min=1.0)
    if not above_sky:  # Smoothing takes light from sources and gives them none, so a surplus is not theirs.
        gain = torch.maximum(gain, gain * held_share - _LARGEST_LOSS)
    # Over a background, f ≥ 0 keeps upward noise as a haze. Any surplus that is left comes out of that.
    haze = held_share / (1 + significance)
    surplus = sum_per_image(gain * light) - sum_per_image(held_back)
    cleared_share = (surplus / (sum_per_image(light * haze) + 1)).clamp(0.0, _GATE)
    return ratio, seed, torch.addcmul(gain, per_image(-cleared_share, haze), haze)


def _restore_detail(
    scene: Tensor, problem: Problem, window: Tensor, correlation_area: Tensor, filtered: Filtered
) -> Tensor:
    """Return an unblurred scene, moved towards the counts as far as noise cannot explain their difference.

    This is James and Stein's shrinkage, for single pixels and for patches under the window. Where even the
    finest detail is far above the noise, a sound denoiser removes little, so less difference is allowed.
    """
    likelihood = problem.likelihood
    grid = problem.model.grid
    residual, informative = likelihood.residual(scene)
    squares = residual.square()
    variance = likelihood.variance(scene + residual.relu() + likelihood.background) * informative + 1
    (patch_squares,) = filtered(squares, grid, window)
    (patch_variance,) = filtered(variance, grid, window)
    allowed = patch_variance.clamp(min=1.0) * per_image(1 + _PATCH_GATE * correlation_area.sqrt(), scene)

    # The power of the counts' finest detail over that of the noise. A mean of logarithms overlooks edges.
    high_pass = problem.model.laplacian.square()
    (finest,) = filtered(
        scene + residual, grid, high_pass / grid.filter_norm(high_pass.square()).clamp(min=1.0)
    )
    (log_power,) = filtered((finest.square() / variance).log1p() * informative, grid, window**4)
    allowed = allowed / (log_power.expm1() / _POWER_OF_NOISE).clamp(min=1.0)

    excess = torch.maximum(squares / (_PIXEL_GATE**2 * variance), patch_squares / allowed)
    return torch.addcmul(scene, residual, 1 - excess.clamp(min=1.0).reciprocal())
