"""`restore` under an exposure map, and on a finer grid."""

import math
import warnings

import dask.array as da
import numpy as np
import pytest
import torch
from scipy import ndimage

import nbadmm_torch as nb
from tests.scenes import PSF, psnr, scene

pytestmark = pytest.mark.filterwarnings("error")
TRUTH = scene(96, 112).numpy()
RAMP = np.linspace(0.2, 2, 112, dtype=np.float32) * np.ones((96, 1), np.float32)
KNOWN = {"r": math.inf, "gain": 1, "offset": 0}


def binned(image, n=2):
    return image.reshape(len(image) // n, n, -1, n).sum((1, 3))


def drawn(exposure=1.0, n=1, psf=PSF, background=0.0, r=math.inf, truth=TRUTH):
    mean = exposure * binned(nb.blur(truth, psf).numpy(), n) + background
    return nb.sample_counts(mean, r).numpy()


@pytest.mark.parametrize("psf", [PSF, None], ids=["blurred", "sharp"])
@pytest.mark.parametrize("regulariser", ["smooth", "deep"])
def test_exposure_beats_dividing_by_it(regulariser, psf):
    exposure = np.random.default_rng(0).permuted(RAMP, axis=1)
    exposure[40:43] = 0
    counts, options = drawn(exposure, psf=psf, background=2), {"regulariser": regulariser, **KNOWN}
    found = nb.restore(
        np.where(exposure > 0, counts, np.nan), psf, exposure=exposure, background=2, **options
    )
    safe = np.maximum(exposure, 0.1)
    with warnings.catch_warnings(action="ignore"):  # No one noise model fits those.
        divided = nb.restore((counts - 2).clip(0) / safe, psf, mask=exposure > 0, **options)
    assert psnr(found.image, TRUTH) > psnr(divided.image, TRUTH)
    assert found.image.sum() == pytest.approx(TRUTH.sum(), rel=0.02)
    if psf is not None:  # Without blur, a fit follows some of the noise.
        assert found.chi2 == pytest.approx(1, abs=0.2)
    np.testing.assert_allclose(found.fitted[40:43], 2)


@pytest.mark.parametrize(("r", "offset"), [(math.inf, 0), (math.inf, 100), (10, 0)])
def test_a_flat_field_is_not_taken_for_noise(r, offset):
    truth = np.linspace(5, 200, 192, dtype=np.float32) * np.ones((192, 1), np.float32)
    flat = np.random.default_rng(0).uniform(0.2, 1.8, truth.shape).astype(np.float32)
    image = 3 * drawn(flat, psf=None, r=r, truth=truth) + offset
    found = nb.restore(image, exposure=flat, regulariser="learned", tau=0.1)
    assert (found.gain, found.r) == pytest.approx((3, r), rel=0.1)
    assert found.offset == pytest.approx(offset, abs=10)


def test_the_unit_of_exposure_only_scales_the_result():
    counts, options = drawn(RAMP), {"regulariser": "deep", **KNOWN}
    first = nb.restore(counts, PSF, exposure=RAMP, **options)
    second = nb.restore(counts, PSF, exposure=1e10 * RAMP, tau=1e10 * first.tau, **options)
    np.testing.assert_allclose(1e10 * second.image, first.image, atol=0.05)


def test_frames_of_a_series_may_differ_in_exposure():
    times = np.array([0.5, 0, 4])[:, None, None]
    with pytest.warns(UserWarning, match="no observed pixel"):
        found = nb.restore(
            np.stack([drawn(t.item(), 2) for t in times]), PSF, exposure=times, upsample=2, time_axis=0,
            regulariser="deep", **KNOWN,
        )  # fmt: skip
    np.testing.assert_allclose(found.image.sum((1, 2)) / TRUTH.sum(), [1, 0, 1], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("regulariser", ["smooth", "deep"])
def test_a_finer_grid_beats_interpolating_and_keeps_the_flux(regulariser):
    image = 2 * drawn(n=2) + 40
    options = {"regulariser": regulariser, **KNOWN, "gain": np.full(image.shape, 2), "offset": 40}
    found = nb.restore(image, PSF, upsample=2, **options)
    coarse = (nb.restore(image, nb.gaussian_psf(5, 0.62), **options).image - 40) / 8
    interpolated = ndimage.zoom(coarse, 2, mode="reflect", grid_mode=True)
    assert found.fitted.shape == image.shape
    assert psnr((found.image - 10) / 2, TRUTH) > psnr(interpolated, TRUTH)
    assert found.image.sum() == pytest.approx(image.sum(), rel=0.01)


@pytest.mark.parametrize("lazy", [False, True])
def test_tiles_agree_with_the_whole(lazy):
    exposure = RAMP[::2, ::2]
    counts = drawn(exposure, 2)
    options = {"upsample": 2, "regulariser": "learned", "tau": np.full(counts.shape, 0.1), **KNOWN}
    whole = nb.restore(counts, PSF, exposure=exposure, **options)
    counts, exposure = (da.from_array(x, 20) if lazy else x for x in (counts, exposure))
    tiled = nb.restore(counts, PSF, exposure=exposure, tile=(48, 16), **options)
    assert psnr(np.asarray(tiled.image), whole.image) > 50


@pytest.mark.slow
def test_saturation_is_a_bound_under_both():
    exposure = RAMP[::2, ::2]
    counts, options = drawn(exposure, 2).clip(max=300), {"regulariser": "smooth", "tau": 0.1, **KNOWN}
    with pytest.warns(UserWarning, match="saturated"):
        found = nb.restore(counts, PSF, exposure=exposure, upsample=2, **options)
    clipped = nb.restore(counts, PSF, exposure=exposure, upsample=2, saturation=math.inf, **options)
    assert found.fitted[counts == 300].mean() > clipped.fitted[counts == 300].mean() + 5


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"exposure": -RAMP}, "exposure"),
        ({"exposure": RAMP * np.nan}, "exposure"),
        ({"exposure": RAMP[:5]}, "exposure"),
        ({"exposure": 0 * RAMP}, "exposure"),
        ({"upsample": 0}, "upsample"),
        ({"upsample": 2, "regulariser": nb.NBADMM(PSF, 10)}, "upsample"),
        ({"regulariser": nb.NBADMM(None, 10, operator=nb.Operator(torch.clone, (96, 112)))}, "operator"),
    ],
)
def test_bad_arguments_are_named(options, name):
    with pytest.raises(ValueError, match=name):
        nb.restore(TRUTH, **options)
