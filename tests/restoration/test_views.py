"""Several views of one scene, and a PSF that varies across the frame."""

import math

import dask.array as da
import numpy as np
import pytest
import torch

import nbadmm_torch as nb
from tests.scenes import PSF, psnr, scene

TRUTH = scene(64, 72, peak=300).numpy()
PSFS = torch.stack([nb.gaussian_psf(19, (0.8, 3.0)), nb.gaussian_psf(19, (3.0, 0.8))])
POISSON = {"gain": 1, "offset": 0, "r": math.inf}


def views(exposure=1.0, background=0.0):
    mean = exposure * nb.blur(np.stack([TRUTH] * 2), PSFS, ndim=2).numpy() + background
    return np.random.default_rng(0).poisson(mean).astype(np.float32)


@pytest.mark.parametrize("model", ["general", "deep"])
def test_views_get_the_layer_s_own_tau(model):
    found = nb.restore(views(), PSFS, view_axis=0, regulariser=model, background=0, **POISSON)
    with torch.no_grad():
        expected = nb.NBADMM.pretrained(PSFS, math.inf, model, views=True)(views())
    np.testing.assert_allclose(found.image, expected, atol=0.1)


def test_views_with_their_own_exposures_and_masks_get_the_layer_s_result():
    mask, exposure = np.ones((2, *TRUTH.shape), bool), np.array([1.0, 20.0])[:, None, None]
    mask[1, :, 9:] = False
    counts, maps = views(exposure), {"mask": mask, "exposure": exposure, "background": 0}
    found = nb.restore(counts, PSFS, view_axis=0, regulariser="general", **maps, **POISSON)
    with torch.no_grad():
        expected = nb.NBADMM.pretrained(PSFS, math.inf, "general", views=True)(counts, **maps)
    np.testing.assert_allclose(found.image, expected, atol=0.3)


@pytest.mark.parametrize("total", [0.01, 100])
def test_a_varying_psf_s_weights_may_have_any_sum(total):
    ramp, options = torch.linspace(0, 1, TRUTH.shape[1]), {"background": 0, **POISSON}
    usual, scaled = (nb.VaryingPSF(PSFS, [k * ramp, k * (1 - ramp)]) for k in (1, total))
    counts = np.random.default_rng(0).poisson(nb.blur(TRUTH, usual).numpy()).astype(np.float32)
    expected, found = (nb.restore(counts, psf, **options) for psf in (usual, scaled))
    np.testing.assert_allclose(total * found.image, expected.image, atol=0.1)
    assert found.tau == pytest.approx(total * expected.tau, rel=1e-3)


@pytest.mark.slow
def test_two_views_beat_their_sum_and_the_mean_of_their_restorations():
    found = nb.restore(views(), PSFS, view_axis=0)
    summed = nb.restore(views().sum(0), PSFS.sum(0)).image / 2
    averaged = nb.restore(views(), PSFS, ndim=2).image.mean(0)
    assert (found.image.shape, found.fitted.shape, found.gain) == (TRUTH.shape, (2, *TRUTH.shape), 1)
    assert psnr(found.image, TRUTH) > max(psnr(summed, TRUTH) + 0.1, psnr(averaged, TRUTH) + 0.3)


@pytest.mark.slow
def test_each_view_has_its_own_exposure_background_and_gain():
    exposure, background, gain = np.array([[1, 4], [5, 30], [2, 3]])[..., None, None]
    given = {"exposure": exposure, "background": gain * background, "gain": gain, "offset": 100}
    image = gain * views(exposure, background) + 100
    found = nb.restore(image, PSFS, view_axis=0, **given)
    assert (found.image - 100).sum() == pytest.approx(2 * TRUTH.sum(), rel=0.01)
    np.testing.assert_allclose(found.fitted.sum((1, 2)), image.sum((1, 2)), rtol=0.005)
    assert found.gain is gain


@pytest.mark.slow
def test_the_view_axis_may_lie_anywhere_among_other_axes():
    expected = nb.restore(views(), PSFS, view_axis=0, **POISSON).image
    found = nb.restore(
        np.stack([views()] * 3).transpose(2, 3, 0, 1), PSFS, view_axis=-1, channel_axis=2, **POISSON
    )
    assert found.chi2.shape == (1, 1, 3, 1)
    np.testing.assert_allclose(found.image, np.stack([expected] * 3, -1), atol=0.01)


def test_a_blank_view_is_left_out():
    counts = views()
    counts[1] = math.nan
    with pytest.warns(UserWarning, match="NaN"):
        found = nb.restore(counts, PSFS, view_axis=0, regulariser="general", **POISSON)
    assert psnr(found.image, TRUTH) > psnr(counts[0], TRUTH) + 2


def widening():
    widths, position = (0.8, 1.5, 2.2, 3.0), np.linspace(0, 3, TRUTH.shape[1])
    weights = [np.interp(position, range(4), np.eye(4)[k]) for k in range(4)]
    psf = nb.VaryingPSF([nb.gaussian_psf(19, width) for width in widths], weights)
    return psf, np.random.default_rng(0).poisson(nb.blur(TRUTH, psf).numpy()).astype(np.float32)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_varying_psf_beats_the_best_single_one():
    psf, counts = widening()
    single = max(psnr(nb.restore(counts, one).image, TRUTH) for one in psf.psfs)
    assert psnr(nb.restore(counts, psf).image, TRUTH) > single + 0.7


@pytest.mark.slow
@pytest.mark.parametrize("kind", [np.asarray, da.from_array])
def test_tiles_agree_with_the_whole(kind):
    varying, counts = widening()
    options = {"regulariser": "learned", "tile": (64, 16), **POISSON}
    for image, psf, axis in ((counts, varying, None), (views(), PSFS, 0)):
        whole = nb.restore(image, psf, view_axis=axis, **options | {"tile": None})
        tiled = nb.restore(kind(image), psf, view_axis=axis, **options)
        assert psnr(np.asarray(tiled.image), whole.image) > 45
        assert psnr(np.asarray(tiled.fitted), whole.fitted) > 45


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"view_axis": 3}, "view_axis"),
        ({"view_axis": 0, "time_axis": 0}, "view_axis"),
        ({"view_axis": 0, "psf": torch.stack([PSF] * 3)}, "psf"),
        ({"psf": nb.VaryingPSF([PSF, PSF], np.ones((2, 5)))}, "weights"),
        ({"psf": nb.VaryingPSF([PSF, PSF], np.ones((2, 2, 1, 1)))}, "weights"),
    ],
)
def test_bad_arguments_are_named(options, name):
    with pytest.raises(ValueError, match=name):
        nb.restore(views(), **options)
