import math

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data as photographs

import nbadmm_torch as nb
from tests.scenes import PSF, measured, psnr, scene

SIZE = {"height": 96, "width": 112}
CLEAN = scene(**SIZE).numpy()
KNOWN = {"gain": 1, "offset": 0, "r": 10}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def counts():
    return measured(**SIZE).numpy()


@pytest.fixture(scope="module")
def result(counts):
    return nb.restore(counts, PSF)


def test_it_finds_the_noise_and_beats_any_gaussian_filter(counts, result):
    assert (result.gain, result.offset, result.converged) == (1, 0, True)
    assert result.r == pytest.approx(10, rel=0.15)
    assert (result.image.dtype, result.image.shape) == (np.float32, counts.shape)
    best = max(psnr(ndimage.gaussian_filter(counts, s), CLEAN) for s in (1, 1.5, 2, 3))
    assert psnr(result.image, CLEAN) > best + 1
    assert result.fitted.sum() == pytest.approx(counts.sum(), rel=0.02)


@pytest.mark.slow
def test_tau_is_near_the_oracles():
    clean = torch.tensor(photographs.camera()[100:356, 100:356] * (80 / 255), dtype=torch.float32)
    counts = nb.sample_counts(nb.blur(clean, PSF), 10, generator=torch.Generator().manual_seed(0))
    found = nb.restore(counts, PSF)
    others = [nb.restore(counts, PSF, tau=found.tau * k).image for k in (0.3, 0.6, 1.6, 3)]
    assert psnr(found.image, clean) > max(psnr(image, clean) for image in others) - 0.3


@pytest.mark.slow
@pytest.mark.parametrize("psf", [PSF, None])
def test_reported_values_reproduce_the_image_without_touching_global_random_state(counts, psf):
    stack = np.stack([counts, counts * 3 + 7], -1)
    state = torch.get_rng_state()
    first = nb.restore(stack, psf, channel_axis=-1)
    values = {name: getattr(first, name) for name in ("r", "tau", "alpha", "gain", "offset", "read_noise")}
    np.testing.assert_array_equal(nb.restore(stack, psf, channel_axis=-1, **values).image, first.image)
    assert first.gain.shape == (1, 1, 2)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(("gain", "offset"), [(1 / 255, 0), (4, 100), (500, -3000)])
def test_other_units(counts, result, gain, offset):
    image = nb.restore(counts * gain + offset, PSF).image
    assert psnr((image - offset) / gain, CLEAN) == pytest.approx(psnr(result.image, CLEAN), abs=0.2)


def test_sixteen_bits_and_channel_ratios_survive():
    image = np.stack([measured(math.inf, peak=peak, **SIZE).numpy() for peak in (60000, 600)]).astype(
        np.uint16
    )
    restored = nb.restore(image, PSF).image
    np.testing.assert_allclose(restored.mean((1, 2)), image.mean((1, 2)), rtol=0.01)


@pytest.mark.parametrize("form", ["big-endian", "read-only", "reversed", "tensor", "float64"])
def test_any_kind_of_array(counts, result, form):
    image = {
        "big-endian": counts.astype(">u2"),
        "read-only": np.broadcast_to(counts, counts.shape),
        "reversed": counts[::-1].copy()[::-1],
        "tensor": torch.tensor(counts),
        "float64": counts.astype(float),
    }[form]
    restored = nb.restore(image, PSF.numpy().astype(">f4")[::-1]).image
    assert type(restored) is type(image)
    assert restored.itemsize == (8 if form == "float64" else 4)
    np.testing.assert_allclose(np.asarray(restored), result.image, atol=0.05)


def test_an_even_unnormalised_psf_causes_no_shift():
    psf, stars = np.zeros((6, 6)), np.ones((48, 48))
    psf[1:, 1:], stars[20, 30] = nb.gaussian_psf(5, 1).numpy() * 900, 3000
    counts = np.random.default_rng(0).poisson(ndimage.convolve(stars, psf / psf.sum()))
    image = nb.restore(counts, psf, gain=1, offset=0, r=math.inf).image
    assert ndimage.center_of_mass(image**2) == pytest.approx((20, 30), abs=0.15)
    assert image.max() > 1.3 * counts.max()


def test_borders_do_not_ring(counts, result):
    error = np.abs(result.image - CLEAN)
    assert error[:, :3].mean() < 1.5  # The dark edge, opposite a bright one.


def test_a_psf_deeper_than_the_stack_and_anisotropic_voxels():
    clean = scene(40, 40).expand(5, -1, -1) * torch.tensor([1, 1, 0.5, 0.5, 0.5])[:, None, None]
    psf = nb.gaussian_psf((11, 5, 5), (0.6, 1, 1))
    counts = nb.sample_counts(nb.blur(clean, psf), 10)
    options = KNOWN | {"tau": 0.015, "alpha": 0, "regulariser": "uniform"}
    even, long = (nb.restore(counts, psf, spacing=s, **options).image for s in (None, (5, 1, 1)))
    assert psnr(even, clean) > psnr(counts, clean) + 4
    assert long.diff(dim=0).abs().mean() > 1.1 * even.diff(dim=0).abs().mean()


def test_nan_pixels_are_unobserved(counts):
    holes = np.where(np.random.default_rng(0).random(counts.shape) < 0.2, np.nan, counts)
    with pytest.warns(UserWarning, match="NaN"):
        found = nb.restore(holes, PSF)
    np.testing.assert_array_equal(found.image, nb.restore(counts, PSF, mask=~np.isnan(holes)).image)
    assert found.r == pytest.approx(10, rel=0.2)


def test_pixels_below_the_offset_are_not_clipped():
    rng, clean = np.random.default_rng(0), (CLEAN - CLEAN.min()) / 16
    image = 2 * rng.poisson(clean) + rng.normal(0, 3, clean.shape)
    for given in ({"gain": 2, "offset": 0}, {}):
        assert nb.restore(image, **given).image.mean() == pytest.approx(2 * clean.mean(), rel=0.04)


def test_a_negative_offset_gives_no_negative_pixels_to_an_image_without_any():
    stars = torch.zeros(64, 64)
    stars[10::15, 10::15] = 3000
    image = torch.poisson(nb.blur(stars, PSF).relu())
    with pytest.warns(
        UserWarning, match="vary far less"
    ):  # That offset claims read noise, and there is none.
        assert nb.restore(image, PSF, gain=1, offset=-20, r=math.inf).image.min() == 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_image_gains_no_flux(seed):
    stars, psf = torch.zeros(96, 96), nb.gaussian_psf(11, 2)
    stars[10::15, 10::15] = 300
    counts = nb.sample_counts(nb.blur(stars, psf), math.inf, generator=torch.Generator().manual_seed(seed))
    assert 0.9 < nb.restore(counts, psf).fitted.sum() / counts.sum() < 1.02


def test_background_and_maps(counts):
    rng = np.random.default_rng(0)
    gain, offset, glow = (
        rng.uniform(1, 3, CLEAN.shape),
        rng.uniform(90, 110, CLEAN.shape),
        np.full(CLEAN.shape, 30.0),
    )
    image = gain * rng.poisson(nb.blur(CLEAN, PSF).numpy() + glow) + offset
    found = nb.restore(image, PSF, gain=gain, offset=offset, background=gain * glow)
    assert found.fitted.sum() == pytest.approx(image.sum(), rel=0.005)
    assert found.gain is gain
    assert psnr((found.image - offset) / gain, CLEAN) > 28


def test_a_constant_tau_map_is_that_tau(counts):
    a, b = (nb.restore(counts, PSF, tau=tau, **KNOWN).image for tau in (0.02, np.full(counts.shape, 0.02)))
    np.testing.assert_allclose(a, b, atol=0.05)


def test_saturated_pixels_are_lower_bounds():
    y, x = np.mgrid[-32:32, -32:32]
    mean = 20 + 500 * np.exp(-(x**2 + y**2) / 50)
    image = np.random.default_rng(0).poisson(mean).clip(0, 255).astype(np.uint8)
    with pytest.warns(UserWarning, match="saturated at 255"):
        found = nb.restore(image, nb.gaussian_psf(21, 4), r=math.inf, gain=1, offset=0)
    assert found.fitted[32, 32] > 300


@pytest.mark.parametrize(
    ("spoil", "message"), [(lambda p: p - 1e-3, "negative"), (lambda p: p.roll(2, 0), "centre")]
)
def test_a_doubtful_psf_is_reported(counts, spoil, message):
    with pytest.warns(UserWarning, match=message):
        assert nb.restore(counts, spoil(nb.gaussian_psf(11, 1.2)), **KNOWN).image.min() >= 0


@pytest.mark.parametrize("image", [np.zeros((20, 20)), np.full((20, 20), 7.5), np.ones((1, 1))])
def test_images_without_noise_come_back(image):
    with pytest.warns(UserWarning, match="simpler model"):
        np.testing.assert_allclose(nb.restore(image, PSF).image, image, rtol=0.01)


@pytest.mark.parametrize(
    "change",
    [
        {"image": np.ones((0, 3))}, {"image": np.ones(3)}, {"image": np.full((9, 9), np.nan)},
        {"image": "cat"},
        {"psf": np.zeros((3, 3))}, {"psf": np.ones((2, 2, 2))}, {"gain": 0}, {"offset": math.nan}, {"r": -1},
        {"tau": 0}, {"alpha": 2}, {"mask": np.ones((2, 2), bool)}, {"background": -1}, {"channel_axis": 5},
        {"spacing": (1, 2, 3)}, {"regulariser": "best"}, {"tile": 0}, {"frames": np.ones((9, 9))},
    ],
)  # fmt: skip
def test_bad_input_is_named(change):
    with pytest.raises((ValueError, TypeError), match=next(iter(change))):
        nb.restore(**{"image": np.ones((9, 9))} | change)
