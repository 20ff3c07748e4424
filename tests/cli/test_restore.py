import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import nbadmm_torch as nb
from tests.scenes import PSF, measured

COUNTS = measured().numpy().astype(np.uint16)
FIXED = "--r 10 --gain 1 --offset 0 --tau 0.03 --alpha 0 --regulariser learned"
SAME = {"r": 10, "gain": 1, "offset": 0, "tau": 0.03, "alpha": 0, "regulariser": "learned"}


def save_stack(name, data, axes, pixel=0.1):
    metadata = {"axes": axes, "unit": "um", "spacing": 0.3}
    tifffile.imwrite(name, data, imagej=True, resolution=(1 / pixel, 1 / pixel), metadata=metadata)


@pytest.mark.slow
def test_the_report_reproduces_the_result(nbadmm):
    tifffile.imwrite("in.tif", COUNTS)
    np.save("psf.npy", PSF)
    nbadmm("restore in.tif -o a.tif --psf psf.npy --report a.json --picture a.png")
    report = json.loads(Path("a.json").read_text())
    flags = " ".join(f"--{name} {report[name]}" for name in ("r", "tau", "alpha", "gain", "offset"))
    nbadmm(f"restore in.tif -o b.tif --psf psf.npy {flags}")
    for name in ("a.tif", "b.tif"):
        np.testing.assert_array_equal(tifffile.imread(name), nb.restore(COUNTS, PSF).image)
    assert Image.open("a.png").width == 1500


def test_z_is_depth_and_channels_stay_apart(nbadmm):
    stack = np.stack([np.stack([COUNTS, COUNTS * 9])] * 3)
    psf = nb.gaussian_psf((3, 5, 5), 1).numpy()
    save_stack("in.tif", stack, "ZCYX")
    save_stack("psf.tif", psf, "ZYX")
    nbadmm(f"restore in.tif -o out.tif --psf psf.tif {FIXED}")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.imagej_metadata["spacing"]) == ("ZCYX", pytest.approx(0.3))
        expected = nb.restore(stack[:, 1], psf, spacing=(3, 1, 1), **SAME).image
        np.testing.assert_allclose(file.asarray()[:, 1], expected, atol=0.1)


def test_each_channel_may_have_its_own_psf(nbadmm):
    psfs = np.stack([nb.gaussian_psf(9, width) for width in (0.8, 1.6)])
    save_stack("in.tif", np.stack([COUNTS, COUNTS]), "CYX")
    save_stack("psf.tif", psfs, "CYX")
    nbadmm(f"restore in.tif -o out.tif --psf psf.tif {FIXED}")
    expected = [nb.restore(COUNTS, psf, **SAME).image for psf in psfs]
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=0.01)


def test_psf_planes_labelled_as_channels_are_depth_for_a_plain_stack(nbadmm):
    stack, psf = np.stack([COUNTS] * 4), nb.gaussian_psf((3, 5, 5), 1).numpy()
    save_stack("in.tif", stack, "ZYX")
    save_stack("psf.tif", psf, "CYX")
    assert "taken as depth" in nbadmm(f"restore in.tif -o out.tif --psf psf.tif {FIXED}").stderr
    expected = nb.restore(stack, psf, spacing=(3, 1, 1), **SAME).image
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=0.1)


def test_nan_in_a_mask_means_unobserved(nbadmm):
    np.save("in.npy", COUNTS)
    np.save("mask.npy", np.where(COUNTS % 5, 1, np.nan))
    nbadmm(f"restore in.npy -o out.npy --mask mask.npy --max-gib inf {FIXED}")
    np.testing.assert_array_equal(np.load("out.npy"), nb.restore(COUNTS, mask=COUNTS % 5 > 0, **SAME).image)


def test_colour_with_alpha_and_a_mask(nbadmm):
    rgba, mask = (
        np.stack([COUNTS, COUNTS // 2, COUNTS // 3, COUNTS * 0 + 9], -1).astype(np.uint8),
        COUNTS % 5 > 0,
    )
    Image.fromarray(rgba).save("in.png")
    Image.fromarray(mask.astype(np.uint8) * 255).save("mask.png")
    nbadmm(f"restore in.png -o out.tif --mask mask.png {FIXED}")
    expected = nb.restore(rgba[..., :3], channel_axis=-1, mask=mask, **SAME).image
    np.testing.assert_array_equal(tifffile.imread("out.tif"), np.dstack([expected, rgba[..., 3]]))


def test_fits_with_a_background_map(nbadmm):
    fits.writeto("in.fits.gz", COUNTS, fits.Header({"OBJECT": "test"}))
    fits.writeto("sky.fits", np.full(COUNTS.shape, 2.0))
    nbadmm(f"restore in.fits.gz -o out.fits --background sky.fits {FIXED}")
    assert fits.getheader("out.fits")["OBJECT"] == "test"
    np.testing.assert_allclose(
        fits.getdata("out.fits"), nb.restore(COUNTS, background=2, **SAME).image, atol=1e-3
    )


def test_one_bad_file_does_not_stop_a_folder(nbadmm):
    Path("in").mkdir()
    Path("in/a.tif").write_bytes(b"II*\0broken")
    tifffile.imwrite("in/b.tif", COUNTS)
    Image.fromarray(COUNTS).save("in/b.png")
    Path("in/c.xyz").touch()
    result = nbadmm(f"restore in -o out --report all.json {FIXED}", code=1)
    assert "c.xyz: unsupported format" in result.stderr
    assert result.stderr.count("error:") == 1
    assert sorted(path.name for path in Path("out").iterdir()) == ["b.png.tif", "b.tif"]
    assert ["error" in entry for entry in json.loads(Path("all.json").read_text())] == [True, False, False]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("in.tif -o in.tif", "--force"),
        ("in.tif -o nowhere/out.tif", "does not exist"),
        ("in.tif -o out.xyz", "out.xyz"),
        ("in.tif -o out.tif --report in.tif", "is an input"),
        ("in.tif -o out.tif --picture out.xyz", "out.xyz"),
        ("in.tif -o out.tif --max-gib 1e-7", "--max-gib"),
        ("in.tif -o out.tif --psf-sigma 1,1,1", "no Z axis"),
        ("in.tif -o out.tif --psf-sigma wide", "--psf-sigma"),
        ("in.tif -o out.tif --psf-sigma 1e6", "--psf-sigma"),
        ("in.tif -o out.png --picture out.png", "different files"),
        ("cut.tif -o in.tif --psf in.tif --force", "is an input"),
        ("cut.tif -o out.tif", "cut.tif"),
        ("missing.tif -o out.tif", "missing.tif"),
    ],
)
def test_trouble_is_one_line_before_any_work(nbadmm, monkeypatch, line, cause):
    tifffile.imwrite("in.tif", COUNTS)
    Path("cut.tif").write_bytes(Path("in.tif").read_bytes()[:900])
    monkeypatch.setattr(nb, "restore", None)
    (message,) = nbadmm(f"restore {line}", code=1).stderr.splitlines()
    assert cause in message
    assert sorted(path.name for path in Path().iterdir()) == ["cut.tif", "in.tif"]


def test_force_replaces(nbadmm):
    tifffile.imwrite("in.tif", COUNTS)
    nbadmm(f"restore in.tif -o in.tif --force {FIXED}")
    np.testing.assert_array_equal(tifffile.imread("in.tif"), nb.restore(COUNTS, **SAME).image)


def test_a_replaced_file_keeps_its_permissions_and_its_links(nbadmm):
    tifffile.imwrite("in.tif", COUNTS)
    Path("kept.tif").touch(0o600)
    Path("link.tif").symlink_to("kept.tif")
    nbadmm(f"restore in.tif -o link.tif --force {FIXED}")
    assert Path("link.tif").is_symlink()
    assert Path("kept.tif").stat().st_mode & 0o777 == 0o600
    assert tifffile.imread("kept.tif").shape == COUNTS.shape


@pytest.mark.slow
def test_a_files_time_points_share_their_estimates(nbadmm):
    frames = np.stack([measured(seed=seed).numpy() for seed in range(4)])
    tifffile.imwrite("movie.tif", frames, imagej=True, metadata={"axes": "TYX"})
    nbadmm("restore movie.tif -o out.tif --psf-sigma 1.2 --report values.json")
    report = json.loads(Path("values.json").read_text())
    assert len(set(report["r"])) == len(set(report["tau"])) == 1
    assert report["chi2"] == pytest.approx([1] * 4, abs=0.2)


@pytest.mark.slow
def test_exposure_and_a_finer_grid(nbadmm):
    exposure = np.linspace(0.5, 2, COUNTS.size).reshape(COUNTS.shape)
    cards = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRPIX1": 10,
        "CRPIX2": 4,
        "CDELT1": -0.2,
        "CDELT2": 0.2,
    }
    fits.writeto("in.fits", COUNTS, fits.Header(cards))
    fits.writeto("exposure.fits", exposure)
    np.save("psf.npy", PSF)
    options = f"--psf psf.npy --exposure exposure.fits --upsample 2 {FIXED}"
    nbadmm(f"restore in.fits -o out.fits --picture out.png {options}")
    image, header = fits.getdata("out.fits", header=True)
    expected = nb.restore(COUNTS, PSF, exposure=exposure, upsample=2, **SAME).image
    np.testing.assert_allclose(image, expected, atol=1e-3)
    assert [header[key] for key in ("CRPIX1", "CRPIX2", "CDELT1")] == [19.5, 7.5, -0.1]

    save_stack("in.tif", np.stack([COUNTS] * 2), "ZYX")
    nbadmm(f"restore in.tif -o out.tif {options}")
    with tifffile.TiffFile("out.tif") as file:
        assert file.pages[0].resolution == pytest.approx((20, 20))
        assert (file.series[0].shape, file.imagej_metadata["spacing"]) == ((2, 96, 112), pytest.approx(0.3))


@pytest.mark.slow
def test_the_terminal_names_the_regulariser_and_the_range_of_each_estimate(nbadmm):
    tifffile.imwrite("one.tif", COUNTS)
    assert "(deep, r 10, tau " in nbadmm("restore one.tif -o a.tif --r 10 --regulariser deep").stdout
    save_stack("two.tif", np.stack([COUNTS, 3 * COUNTS]), "CYX")
    told = nbadmm("restore two.tif -o b.tif --r 10 --offset 0 --regulariser deep").stdout
    assert "(deep, r 10, tau " in told
    assert "gain 1 to 3, offset 0, read noise 0)" in told


def test_a_blank_plane_adds_nothing_to_what_the_terminal_says(nbadmm):
    save_stack("in.tif", np.stack([COUNTS, np.nan * COUNTS]).astype(np.float32), "CYX")
    told = nbadmm("restore in.tif -o a.tif --r 10 --offset 0 --regulariser deep").stdout
    assert "(deep, r 10, tau " in told
    assert " to " not in told
