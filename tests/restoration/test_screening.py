"""Pixels that hold a number but no measurement: padding, cosmic rays, and what the array itself masks."""

import dask.array as da
import numpy as np
import pytest
import tifffile
import torch
from astropy.nddata import CCDData, NDData
from astropy.utils.masked import Masked
from scipy import ndimage

import nbadmm_torch as nb
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.pixels import screening
from nbadmm_torch._restoration.settings import FramePSF, Settings
from tests.scenes import PSF, measured, scene

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"regulariser": "learned", "tau": 0.03}
BLURRED = nb.blur(scene(96, 112), PSF).numpy()


def camera(photons, offset=100):
    chance = np.random.default_rng(0)
    return np.round(2 * chance.poisson(photons) + offset + chance.normal(0, 3, photons.shape))


def masked(image, psf=None, **maps):
    """The pixels that screening takes away."""
    psfs, notes = None if psf is None else FramePSF(torch.as_tensor(psf)[None, None], None, 1), []
    (frame,), _ = screening.screen_and_calibrate(
        [Frame(image, **maps)], Settings(image.ndim, psfs, given=frozenset(maps)), notes
    )
    gone = ~np.broadcast_to(np.asarray(frame.mask), image.shape)
    if psf is not None:
        assert bool(notes) == gone.any()
    return gone


def hits(shape, height=4000.0):
    """A pixel, two blobs, and tracks that are level, diagonal, oblique and thick."""
    rays, along = np.zeros(shape), np.arange(9)
    rays[8, 90] = rays[20:22, 8:10] = rays[6:9, 60:63] = rays[88, 10:24] = rays[70:80, 30:32] = height
    rays[8 + along, 20 + along] = rays[10 + along // 3, 70 + along] = height
    return rays * np.random.default_rng(1).uniform(0.7, 1.3, shape)


def star_field(sigma, size=160):
    """Stars of 30 to a million photons at any phase, a third of them with a close companion."""
    chance = np.random.default_rng(2)
    centres = chance.uniform(0, size - 1, (45, 2))
    centres = np.vstack([centres, (centres[:15] + chance.normal(0, 2, (15, 2))).clip(0, size - 1)])
    y, x = np.exp(-0.5 * ((np.arange(size) - centres.T[..., None]) / sigma) ** 2)
    return np.einsum("s,sy,sx->yx", 10 ** chance.uniform(1.5, 6, 60) / y.sum(1) / x.sum(1), y, x)


def rms(difference):
    return np.sqrt(np.mean(np.square(difference)))


@pytest.mark.parametrize("sky", [0, 1000])
def test_hits_and_tracks_are_masked_and_nothing_else(sky):
    rays = hits(BLURRED.shape)
    found = masked(camera(BLURRED + sky) + rays, PSF)
    assert found[rays > 0].all() and found[rays == 0].sum() <= 3


def test_the_faint_rim_of_a_hit_goes_with_it():
    rays = np.zeros(BLURRED.shape)
    rays[7:11, 7:11], rays[8:10, 8:10] = 120, 4000
    assert masked(camera(BLURRED) + rays, PSF)[rays > 0].all()


def test_without_a_psf_tracks_go_but_one_pixel_may_be_a_star():
    rays = hits(BLURRED.shape, 8000)
    found = masked(camera(BLURRED) + rays)
    assert found[88, 10:24].all() and found[20:22, 8:10].all() and found[range(8, 17), range(20, 29)].all()
    assert not found[8, 90] and found[rays == 0].sum() <= 3


def test_rays_so_many_that_they_would_pass_for_noise():
    rays = sum(np.roll(hits(BLURRED.shape), shift, (0, 1)) for shift in [(0, 0), (27, 9), (47, 5)])
    assert masked(camera(BLURRED) + rays, PSF)[rays > 0].mean() > 0.95


@pytest.mark.parametrize("sky", [0.2, 50])
@pytest.mark.parametrize("sigma", [0.4, 0.5, 0.7, 1.0, 2.0])
def test_stars_are_never_taken_for_hits(sigma, sky):
    image = camera(star_field(sigma) + sky)
    for psf in (nb.gaussian_psf(17, sigma), nb.gaussian_psf(16, sigma), None):
        assert not masked(image, psf).any()


@pytest.mark.parametrize(("sigma", "given"), [(0.45, 0.6), (0.5, 0.7), (0.6, 0.78), (0.7, 1.0), (0.9, 2.5)])
def test_stars_are_spared_when_the_psf_is_too_wide(sigma, given):
    assert not masked(camera(star_field(sigma) + 10), nb.gaussian_psf(17, given)).any()


@pytest.mark.parametrize("r", [2, 20])
def test_a_lone_star_is_spared_when_only_it_shows_the_overdispersion(r):
    star = np.zeros((64, 64))
    star[30, 33] = 2e5
    psf = nb.gaussian_psf(17, 1.7)
    mean = nb.blur(star, psf).numpy().clip(0)
    for seed in range(8):
        random = np.random.default_rng(seed)
        assert not masked(random.poisson(random.gamma(r, mean / r)), psf).any()


@pytest.mark.parametrize("r", [0.3, 1, 10])
def test_the_tail_of_dispersed_counts_is_no_hit(r):
    assert not masked(measured(r, height=200, width=200).numpy(), PSF).any()


def test_thin_lines_are_real_where_edges_are_as_sharp():
    drawing = np.full((96, 96), 5.0)
    drawing[20:60, 20:70] = drawing[80, 10:70] = 300
    assert not masked(camera(drawing)).any()


def test_a_volume_loses_its_hits_and_keeps_its_beads():
    psf = nb.optical_psf(na=1.4, wavelength=0.52, refractive_index=1.515, pixel_size=(0.3, 0.13, 0.13))
    beads, rays = np.zeros((2, 9, 96, 112))
    beads[4, 40, 40], beads[3, 42, 43], beads[6, 50, 90] = 1e7, 3e6, 1e4
    image, rays[5] = camera(nb.blur(beads, psf).numpy() + 10), hits((96, 112), 30_000)
    assert not masked(image, psf).any() and not masked(image).any()
    assert masked(image + rays, psf)[rays > 0].all()


def test_the_pattern_of_a_known_map_is_no_hit():
    pattern = np.where(hits(BLURRED.shape) > 0, 30.0, 1.0)
    assert not masked(camera(BLURRED * pattern), PSF, exposure=pattern).any()
    assert not masked(camera(BLURRED + 100 * pattern), PSF, background=200 * pattern).any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [np.asarray, lambda image: da.from_array(image, chunks=37)])
def test_parts_agree_with_the_whole(monkeypatch, kind):
    image = camera(BLURRED) + hits(BLURRED.shape)
    image[:, -5:] = 0
    whole = masked(image, PSF)
    monkeypatch.setattr(screening, "_PART", (4, 32, 32))
    np.testing.assert_array_equal(masked(kind(image), PSF), whole)


@pytest.mark.slow
def test_a_series_in_tiles_is_restored_as_if_masked():
    movie = camera(np.stack([BLURRED] * 3), offset=500)
    spoiled = movie + np.stack([0 * BLURRED, 0 * BLURRED, hits(BLURRED.shape)])
    spoiled[1, :, :4] = spoiled[2, :3] = 0
    found = nb.restore(spoiled, PSF, time_axis=0, tile=64, **QUICK)
    expected = nb.restore(movie, PSF, time_axis=0, tile=64, mask=spoiled == movie, **QUICK)
    assert "border" in found.notes[0] and "cosmic rays" in found.notes[1]
    assert rms((found.image - expected.image)[spoiled != 0]) < 0.3
    assert not found.image[spoiled == 0].any()  # A border may go on beyond the frame, so it is not filled in.


@pytest.mark.parametrize("psf", [PSF, None])
@pytest.mark.parametrize("spoil", ["shift", "rotation", "missing tile", "one row", "one plane"])
def test_padding_on_an_offset_is_masked(spoil, psf):
    image = camera(BLURRED)
    if spoil == "shift":
        image = ndimage.shift(image, (3.4, -5.5), order=1, mode="grid-constant")
    elif spoil == "rotation":
        image = ndimage.rotate(image, 7, order=0)
    elif spoil == "one plane":
        image, psf = camera(np.stack([BLURRED] * 9)), None if psf is None else psf[None]
        image[0] = 0
    else:
        image[np.s_[40:, 50:] if spoil == "missing tile" else 0] = 0
    found, dim = masked(image, psf), image < 85
    assert found[dim].all() and found.sum() <= ndimage.binary_dilation(dim, np.ones((3,) * dim.ndim)).sum()


@pytest.mark.slow
def test_a_border_is_found_in_an_image_that_is_only_sampled():
    image = camera(np.tile(BLURRED, (12, 10)))
    image[:, -3:] = 0
    np.testing.assert_array_equal(masked(image), image == 0)


@pytest.mark.parametrize("gain", [1, 37.5])
@pytest.mark.parametrize("peak", [0.3, 5, 100, 1e5])
def test_measured_darkness_is_not_padding(peak, gain):
    shapes = peak * (scene(96, 112).numpy() > 40)
    for psf in (PSF, nb.gaussian_psf(7, 0.7)):
        counts = np.random.default_rng(0).poisson(nb.blur(shapes, psf).numpy().round(4))
        assert not masked(gain * counts, psf).any()


CONTAINERS = {
    "numpy": np.ma.masked_array,
    "dask": lambda image, bad: da.ma.masked_array(da.from_array(image), bad),
    "CCDData": lambda image, bad: CCDData(image, mask=bad, unit="adu"),
    "NDData": lambda image, bad: NDData(image, mask=bad),
    "Masked": Masked,
    "list": lambda image, bad: list(map(np.ma.masked_array, image, bad)),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_mask_that_the_array_carries_is_honoured(container):
    counts, bad = measured().numpy().astype(np.uint16), np.zeros((48, 56), bool)
    bad[10:20, 10:20] = True
    options = QUICK | {"r": 10, "gain": 1, "offset": 0}
    found = nb.restore(CONTAINERS[container](np.where(bad, 999, counts), bad), PSF, **options)
    np.testing.assert_allclose(found.image, nb.restore(counts, PSF, mask=~bad, **options).image, atol=1e-3)


@pytest.mark.parametrize("shape", [(20, 30, 3), (20, 30, 4), (2, 20, 30, 3)])
def test_colour_without_a_channel_axis_is_refused_by_name(shape):
    with pytest.raises(ValueError, match="channel_axis=-1"):
        nb.restore(np.ones(shape), PSF)


def test_the_reported_cosmic_rays(data):
    image, psf = (tifffile.imread(data / f"reported/{name}.tif") for name in ("cosmic_rays", "psf"))
    for found in (nb.restore(image, psf), nb.restore(image)):
        assert found.image.max() < 1.1 * 356 and "cosmic rays" in found.notes[0]


def test_the_reported_zero_border(data):
    image, psf = (tifffile.imread(data / f"reported/{name}.tif") for name in ("zero_border", "psf"))
    found = nb.restore(image, psf)
    assert "border" in found.notes[0]
    expected = nb.restore(image, psf, mask=image > 0).image
    np.testing.assert_array_equal(found.image[image > 0], expected[image > 0])
