import itertools

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage, special

import nbadmm_torch as nb
from benchmarks import pupils
from nbadmm_torch._psf.beads import average_of_beads
from nbadmm_torch._psf.window import displacement, is_off_centre, widths


def spot(shape, centre, sigma):
    """A Gaussian of unit flux, integrated over each pixel."""
    sigma = np.broadcast_to(sigma, len(shape))
    lines = [
        np.diff(special.ndtr((np.arange(n + 1) - 0.5 - c) / s))
        for n, c, s in zip(shape, centre, sigma, strict=True)
    ]
    return np.prod(np.broadcast_arrays(*np.ix_(*lines)), axis=0)


def field(sigma, flux=2e4, depth=(), pitch=40):
    """Sixteen beads at any phase, in photons."""
    chance, shape = np.random.default_rng(0), (*depth, 4 * pitch, 4 * pitch)
    places = itertools.product(*[[n / 2] for n in depth], *[pitch * (np.arange(4) + 0.5)] * 2)
    return sum(
        flux * chance.uniform(0.5, 2) * spot(shape, place + chance.uniform(-1, 1, len(shape)), sigma)
        for place in places
    )


def camera(photons):
    chance = np.random.default_rng(1)
    return np.round(2 * chance.poisson(photons + 10) + 100 + chance.normal(0, 3, photons.shape))


def error(psf, sigma):
    """The largest in the transfer function, which is 1 at frequency 0."""
    psf = np.asarray(psf)
    return np.abs(np.fft.fftn(psf - spot(psf.shape, np.array(psf.shape) // 2, sigma))).max()


@pytest.mark.parametrize(("sigma", "pitch"), [(1, 40), (1.5, 40), ((1, 2), 50), (5, 120)])
def test_the_mean_of_beads_is_their_psf(sigma, pitch):
    psf = nb.psf_from_beads(camera(field(sigma, 1e4 * np.max(sigma) ** 2, pitch=pitch))).numpy()
    assert error(psf, sigma) < 0.03 and psf.min() >= 0 and psf.sum() == pytest.approx(1)
    assert np.abs(displacement(psf)).max() < 0.03


def test_a_volume_on_a_sloping_background():
    image = camera(field((2, 1.2, 1.2), 1e5, (21,)) + np.linspace(0, 30, 160))
    psf = nb.psf_from_beads(image.astype(np.uint16), size=(15, 16, 17))
    assert psf.shape == (15, 16, 17) and error(psf, (2, 1.2, 1.2)) < 0.03


def test_the_cone_of_a_wide_field_microscope_is_no_base():
    optics = {"na": 0.8, "wavelength": 0.52, "refractive_index": 1.0, "pixel_size": (0.4, 0.13, 0.13)}
    beads = np.zeros((21, 128, 128))
    beads[10, 32::64, 32::64] = 3e6
    image = camera(nb.blur(beads, nb.optical_psf(**optics, size=(21, 61, 61))).numpy())
    psf, expected = nb.psf_from_beads(image, size=(15, 41, 41)), nb.optical_psf(**optics, size=(15, 41, 41))
    assert np.abs(np.fft.fftn((psf - expected).numpy())).max() < 0.03


def test_what_is_no_lone_bead_is_left_out():
    photons, shape = field(1.5), (160, 160)
    photons += 3e4 * spot(shape, (20, 29), 1.5) + 3e4 * spot(shape, (61, 62.5), 1.5)  # A neighbour, a clump.
    photons += 3e5 * spot(shape, (100, 100), 4) + 3e6 * spot(
        shape, (140, 20), 1.5
    )  # A galaxy, a bright star.
    image = camera(photons).clip(max=20_000)
    image[5::13, 7::40], image[141, 141] = 15_000, np.nan  # Hot pixels, and a dead one.
    average = average_of_beads(image, 21, None)
    assert error(average.psf, 1.5) < 0.03 and len(average.centres) == 11
    assert average.rejected.pop("saturated") > 0  # The corners of a flat top count as a spot each.
    assert average.rejected == {"cut off": 1, "crowded": 2, "unlike the rest": 2}


@pytest.mark.parametrize("seed", range(4))
def test_four_aberrated_beads_are_all_used_and_their_mean_is_centred(seed):
    """The side lobes of such a bead are maxima of their own, and its centroid is not at its top."""
    shape = (17, 64, 64)
    instrument = pupils.Instrument(aberrations=pupils.draw_aberrations(0.15, seed))
    image = pupils.record(2000 * instrument.image_beads(shape, pupils.scatter_beads(shape, (2, 2), seed)))
    average = average_of_beads(image, None, None)
    assert len(average.centres) == 4 and np.abs(displacement(average.psf)).max() < 0.2


def test_a_dense_field_gets_a_window_that_its_beads_have_room_for():
    average = average_of_beads(camera(field(2, 1e5, pitch=18)), None, None)
    assert len(average.centres) >= 15 and error(average.psf, 2) < 0.03


def test_a_psf_is_centred_by_its_peak_or_by_its_centroid():
    comet = spot((21, 21), (10, 10), 1) + spot((21, 21), (10, 14), 2)
    verdicts = [is_off_centre(np.roll(comet, shift, 1)) for shift in (1, 0, -2, -3)]
    assert verdicts == [True, False, False, True]


def deep_field(seed):
    """Five stars, two of them saturated without a flat top, among 44 galaxies, with cosmic rays."""
    chance, shape = np.random.default_rng(seed), (280, 280)
    places = chance.permutation(list(itertools.product(range(20, 280, 40), repeat=2))) + chance.random(
        (49, 2)
    )
    photons = sum(
        flux * spot(shape, at, 1.1) for flux, at in zip([3e6, 2e6, 2e5, 6e4, 3e4], places, strict=False)
    )
    for at in places[5:]:
        photons += 10 ** chance.uniform(3.7, 5.5) * spot(
            shape, at, np.hypot(1.1, chance.uniform(0.8, 2.5, 2))
        )
    image = camera(photons + 1000).clip(max=1e5 * chance.normal(1, 0.03, shape))
    image[40::40, 40], image[40::40, 41] = 3e4, 2e4
    return image


@pytest.mark.filterwarnings("ignore:the PSF rests on")
@pytest.mark.parametrize("seed", range(6))
def test_a_few_stars_are_found_among_many_galaxies(seed):
    psf = nb.psf_from_beads(deep_field(seed), size=21).numpy()
    assert psf[10, 10] == pytest.approx(spot((21, 21), (10, 10), 1.1)[10, 10], rel=0.1)


@pytest.mark.filterwarnings("ignore:the PSF rests on", "ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("turns", range(4))
@pytest.mark.slow
def test_a_real_sky_gives_the_profile_of_its_stars(data, turns):
    fitted = fits.getdata(data / "sky/ntt_psf.fits")
    psf = nb.psf_from_beads(np.rot90(fits.getdata(data / "sky/ntt.fits"), turns)).numpy()
    assert (
        psf.max() == psf[len(psf) // 2, len(psf) // 2] == pytest.approx(fitted.max() / fitted.sum(), rel=0.15)
    )
    assert ndimage.label(psf > 0.1 * psf.max())[1] == 1


def test_undersampled_stars_come_out_a_little_wide_and_it_is_said():
    with pytest.warns(UserWarning, match="a tenth too wide"):
        psf = nb.psf_from_beads(camera(field(0.6)), size=9).numpy()
    assert widths(psf) == pytest.approx(widths(spot((9, 9), (4, 4), 0.6)), rel=0.12)


def test_scattered_bad_pixels_cost_only_the_beads_that_they_hit():
    image = camera(field(1.2))
    bad = np.random.default_rng(2).random(image.shape) < 0.01
    assert error(nb.psf_from_beads(np.ma.masked_array(np.where(bad, 9e3, image), bad)), 1.2) < 0.03


def test_faint_spots_get_a_warning():
    with pytest.warns(UserWarning, match="too faint"):
        nb.psf_from_beads(camera(field(1.5, 400))[:80, :80], size=15)


def test_one_bead_serves_with_a_warning():
    with pytest.warns(UserWarning, match="only 1 of 1"):
        assert error(nb.psf_from_beads(camera(1e5 * spot((40, 40), (20.3, 19.6), 1.5))), 1.5) < 0.03


@pytest.mark.parametrize(
    ("image", "size", "cause"),
    [
        (camera(np.zeros((64, 64))), None, "no bead"),
        (np.zeros((64, 64)), None, "no bead"),
        (np.zeros((2, 2, 9, 9)), None, "one plane or one volume"),
        (camera(field(1.5)), 99, "smaller size"),
        (camera(np.stack([field(1.5)] * 3)), None, "along Z"),
    ],
)
def test_trouble_is_named(image, size, cause):
    with pytest.raises(ValueError, match=cause):
        nb.psf_from_beads(image, size=size)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_half_the_measured_beads_sharpen_one_of_the_rest(data):
    stack = tifffile.imread(data / "instruments/beads_200nm_stack.tif")
    psf = nb.psf_from_beads(stack[:, :, :256], size=(15, 25, 25))
    crop = stack[8:26, 294:334, 380:420]
    scene = nb.restore(crop, psf, spacing=(0.3, 0.108, 0.108), regulariser="smooth").image
    assert (widths(scene - np.median(scene)) < 0.8 * widths(crop - np.median(crop))).all()
