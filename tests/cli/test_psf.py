from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import nbadmm_torch as nb
from nbadmm_torch._files import read_image
from nbadmm_torch._psf.window import stacked, trimmed
from tests.psf.test_beads import camera, error, field, spot

OIL = "--na 1.4 --refractive-index 1.515"
LENS = {"na": 1.4, "refractive_index": 1.515}
FLAT = np.ones((24, 24), np.float32)


def gaussian(size, sigma):
    return spot((size, size), [(size - 1) / 2] * 2, sigma).astype(np.float32)


def save(name, data, axes, pixel=0.1):
    metadata = {"axes": axes, "unit": "um", "spacing": 0.3}
    tifffile.imwrite(name, np.float32(data), imagej=True, resolution=(1 / pixel,) * 2, metadata=metadata)


def save_samplings(name, **cards):
    """σ is 0.09″, on pixels of 0.015″ and of 0.06″."""
    fine, coarse = fits.PrimaryHDU(gaussian(60, 6)), fits.ImageHDU(gaussian(15, 1.5), name="DET_SAMP")
    for hdu, n in ((fine, 4), (coarse, 1)):
        hdu.header.update({card: value(n) for card, value in cards.items()})
    fits.HDUList([fine, coarse]).writeto(name)


def save_sky(name, arcseconds):
    cards = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CD1_2": arcseconds / 3600,
        "CD2_1": arcseconds / 3600,
    }
    fits.writeto(name, FLAT, fits.Header(cards if arcseconds else {}))


def test_a_file_for_each_channel_of_any_size_and_base(chosen):
    save("in.tif", np.ones((3, 2, 24, 24)), "ZCYX")
    np.save("a.npy", gaussian(8, 1))
    np.save("b.npy", 1e4 * gaussian(21, 2) + 100)
    psf, said = chosen("in.tif --psf a.npy --psf b.npy")
    assert psf.shape[:2] == (1, 2) and "b.npy for channel 1" in said and "b.npy: the PSF stands on" in said
    np.testing.assert_array_equal(trimmed(psf[0, 0]), gaussian(8, 1))
    assert error(psf[0, 1] / 1e4, 2) < 0.01


@pytest.mark.parametrize(
    ("scale", "options", "sigma", "said"),
    [
        (0.06, "", 1.5, "[1]"),
        (0.015, "", None, "[0]"),
        (0.06, "--upsample 4", None, "[0]"),
        (0.06, "--upsample 2", 3, "resampled"),
        (0.1, "", 0.9, "resampled"),
        (0, "--pixel-size 0.06", 1.5, "[1]"),
    ],
)
def test_the_sampling_that_matches_is_chosen(chosen, scale, options, sigma, said):
    save_samplings("psf.fits", PIXELSCL=lambda n: 0.06 / n)
    save_sky("in.fits", scale)
    psf, output = chosen(f"in.fits --psf psf.fits {options}")
    assert said in output
    assert np.array_equal(psf, gaussian(60, 6)) if sigma is None else error(psf, sigma) < 1e-3


def test_without_a_scale_the_sampling_is_never_guessed_in_silence(nbadmm, chosen):
    save_sky("in.fits", 0)
    save_samplings("scaled.fits", PIXELSCL=lambda n: 0.06 / n)
    assert "scaled.fits[1] (0.06" in nbadmm("restore in.fits -o out.fits --psf scaled.fits", code=1).stderr
    assert error(chosen("in.fits --psf scaled.fits[DET_SAMP]")[0], 1.5) < 1e-6

    save_samplings("counted.fits", OVERSAMP=lambda n: n)
    psf, said = chosen("in.fits --psf counted.fits")
    assert error(psf, 1.5) < 1e-6 and "taken to be the detector's" in said

    save_samplings("bare.fits")
    assert "name bare.fits[1] if" in chosen("in.fits --psf bare.fits")[1]


def test_another_pixel_size_is_resampled_along_its_own_axes(chosen):
    save("in.tif", np.ones((5, 24, 24)), "ZYX")
    fine = spot((9, 31, 31), (4, 15, 15), (1, 3, 3))
    save("psf.tif", fine, "ZYX", pixel=0.04)
    np.save("psf.npy", fine)
    for options in ("psf.tif", "psf.npy --psf-pixel-size 0.04"):
        psf, said = chosen(f"in.tif --psf {options}")
        assert error(psf, (1, 1.2, 1.2)) < 1e-3 and "0.04 × 0.04" in said and "was resampled" in said


@pytest.mark.parametrize("planes", [3, 4])
def test_planes_that_a_writer_marked_as_colour_are_depth(chosen, planes):
    save("in.tif", np.ones((5, 24, 24)), "ZYX")
    stack = spot((planes, 9, 9), (planes // 2, 4, 4), (1, 1.2, 1.2)).astype(np.float32)
    tifffile.imwrite(
        "psf.tif", stack, photometric="rgb", planarconfig="separate", metadata=None, software="x"
    )
    psf, _ = chosen("in.tif --psf psf.tif")
    np.testing.assert_allclose(psf / psf.sum(), stack / stack.sum(), atol=1e-6)


def test_a_writers_default_pixel_size_is_not_believed(chosen):
    save("in.tif", FLAT, "YX")
    save("psf.tif", gaussian(9, 1), "YX", pixel=1)
    psf, said = chosen("in.tif --psf psf.tif")
    assert psf.shape == (9, 9) and "not resampled" in said


def test_the_optical_psf_takes_the_files_pixel_size(chosen):
    save("in.tif", np.ones((5, 2, 24, 24)), "ZCYX")
    psf, said = chosen(f"in.tif {OIL} --wavelength 460,600 --pinhole 1 --excitation 405,561")
    light = [{"wavelength": 0.46, "excitation": 0.405}, {"wavelength": 0.6, "excitation": 0.561}]
    expected = [
        nb.optical_psf(**LENS, **each, pixel_size=(0.3, 0.1, 0.1), pinhole=1).numpy() for each in light
    ]
    np.testing.assert_allclose(psf, stacked(expected), atol=1e-7)
    assert all(part in said for part in ("confocal", "NA 1.4", "460, 600 nm", "0.3 × 0.1 × 0.1 µm"))

    psf, _ = chosen(f"in.tif {OIL} --wavelength 520 --ndim 2 --upsample 2")
    np.testing.assert_allclose(psf, nb.optical_psf(**LENS, wavelength=0.52, pixel_size=0.05), atol=1e-7)


@pytest.mark.slow
def test_a_written_optical_psf_is_the_one_that_restore_builds(nbadmm, chosen):
    save("in.tif", np.ones((5, 2, 24, 24)), "ZCYX")
    optics = f"{OIL} --wavelength 460,600"
    assert (
        "width at half maximum" in nbadmm(f"psf -o psf.tif --like in.tif {optics} --picture psf.png").stdout
    )
    psf, said = chosen("in.tif --psf psf.tif")
    np.testing.assert_array_equal(psf, chosen(f"in.tif {optics}")[0])
    assert "warning" not in said and Image.open("psf.png").width == 1500


@pytest.mark.slow
def test_a_psf_for_each_channel_of_beads(nbadmm, chosen):
    sigmas = [(1.5, 1, 1), (2, 1.5, 1.5)]
    save("beads.tif", np.stack([camera(field(sigma, 1e5, (17,))) for sigma in sigmas], 1), "ZCYX")
    assert "16 of 16" in nbadmm("psf beads.tif -o psf.tif --size 13,15,15 --picture psf.png").stdout
    assert all(np.array(list(map(error, chosen("beads.tif --psf psf.tif")[0], sigmas))) < 0.03)
    nbadmm("psf beads.tif -o plane.fits --size 15 --ndim 2")
    assert error(fits.getdata("plane.fits")[1], 1.5) < 0.03


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("restore in.tif --psf a.npy --psf a.npy --psf a.npy", "3 channels, but the image has 2"),
        ("restore a.npy --psf a.npy --psf a.npy", "has none"),
        (f"restore in.tif --psf a.npy {OIL} --wavelength 520", "not both"),
        ("restore in.tif --na 1.4", "--wavelength and --refractive-index"),
        (f"restore in.tif {OIL} --wavelength 0.52", "nanometres"),
        (f"restore a.npy {OIL} --wavelength 520", "--pixel-size"),
        ("restore in.tif --psf a.npy --pixel-size 0", "--pixel-size"),
        ("restore in.tif --psf missing.fits", "missing.fits"),
        ("psf", "either"),
        ("psf in.tif", "no bead"),
        ("psf in.tif --size 2.5", "--size"),
        ("psf in.tif --picture in.tif --force", "is an input"),
    ],
)
def test_trouble_is_named(nbadmm, line, cause):
    save("in.tif", [FLAT, FLAT], "CYX")
    np.save("a.npy", gaussian(9, 1))
    assert cause in nbadmm(f"{line} -o out.tif", code=1).stderr


@pytest.mark.parametrize(
    ("image", "psfs", "said"),
    [
        ("counts.tif", ["psf_on_offset.tif"], "camera offset"),
        ("counts.fits", ["psf_two_samplings.fits"], "[DET_SAMP]"),
        ("two_channels.tif", ["psf_c0.tif", "psf_c1.tif"], "psf_c1.tif for channel 1"),
    ],
)
@pytest.mark.slow
def test_the_reported_psfs(nbadmm, data, image, psfs, said):
    Path("data").symlink_to(data / "reported")
    nbadmm(
        f"restore data/{image} -o out.npy --report out.json" + "".join(f" --psf data/{psf}" for psf in psfs)
    )
    assert said in Path("out.json").read_text()
    scene = tifffile.imread(data / "reported/scene.tif")
    raw, found = (
        np.sqrt(np.mean((x - scene) ** 2)) for x in (read_image(Path("data", image)).data, np.load("out.npy"))
    )
    assert found < 0.9 * raw
