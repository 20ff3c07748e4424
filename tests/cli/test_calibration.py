"""Pixel sizes, steps, intervals and units reach the output as the file or the options gave them."""

from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import nbadmm_torch as nb
from nbadmm_torch._files import read_image
from tests.files.sets import planes
from tests.psf.test_beads import error, spot

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
STACK, PLANE = planes(6, 0), planes(1, 0)[0]
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30.0, "CRVAL2": 5.0, "CRPIX1": 4, "CRPIX2": 3}
MATRICES = [
    {"CDELT1": -1e-4, "CDELT2": 1e-4, "CROTA2": 25.0},
    {"CD1_1": -6e-5, "CD1_2": 8e-5, "CD2_1": 8e-5, "CD2_2": 6e-5},
    {"CD001001": -6e-5, "CD001002": 8e-5, "CD002001": 8e-5, "CD002002": 6e-5},
    {"CD01_01": -1e-4, "CD02_02": 1e-4},
    {"PC001001": -1e-4, "PC002002": 1e-4},
    {"CDELT1": -0.36, "CDELT2": 0.36, "CUNIT1": "arcsec", "CUNIT2": "arcsec", "PC1_2": 0.0},
]


def save_imagej(name, data=STACK, axes="ZYX", pixel=0.2, **metadata):
    metadata = {"axes": axes, "unit": "micron"} | metadata
    tifffile.imwrite(name, data, imagej=True, resolution=(1 / pixel,) * 2, metadata=metadata)


@pytest.mark.parametrize(
    ("pixel", "metadata", "z", "x"),
    [
        (0.2, {}, 1, 0.2),
        (0.2, {"spacing": -0.5}, 0.5, 0.2),
        (0.5, {"unit": "mm"}, 1000, 500),
        (200, {"unit": "nm", "zunit": "\\u00B5m"}, 1, 0.2),
        (200, {"unit": "nm"}, None, 0.2),
        (4, {"unit": "\\u00C5", "spacing": 4}, 4e-4, 4e-4),
        (0.2, {"unit": "Micrometers", "zunit": "pixel"}, None, 0.2),
        (1 / 72, {"unit": "inch"}, None, None),
    ],
)
def test_imagej_steps_and_units(nbadmm, doubled, pixel, metadata, z, x):
    save_imagej("in.tif", pixel=pixel, **metadata)
    nbadmm("restore in.tif -o out.tif")
    for name in ("in.tif", "out.tif"):
        sizes = read_image(Path(name)).pixel_size
        assert (sizes.get("Z"), sizes.get("X")) == pytest.approx((z, x))


@pytest.mark.parametrize(
    ("unit", "seconds"), [("msec", 3e-3), ("\\u00B5s", 3e-6), ("minutes", 180), ("d", 259200)]
)
@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif", "out.fits", "out.zarr"])
def test_an_interval_reaches_every_format(nbadmm, doubled, name, unit, seconds):
    save_imagej("in.tif", axes="TYX", finterval=3, tunit=unit)
    nbadmm(f"restore in.tif -o {name}")
    assert read_image(Path(name)).frame_interval == pytest.approx(seconds)


def test_uneven_times_are_kept_plane_by_plane(nbadmm, doubled):
    times = [0.0, 1, 2000, 2001, 7000, 7001]
    metadata = {"axes": "TCYX", "Plane": {"DeltaT": times, "DeltaTUnit": ["ms"] * 6}}
    tifffile.imwrite("in.ome.tif", STACK.reshape(3, 2, 12, 16), metadata=metadata)
    assert "from 2 to 5 s apart" in nbadmm("restore in.ome.tif -o out.ome.tif").stderr
    pixels = ome_types.from_tiff("out.ome.tif").images[0].pixels
    assert {(plane.the_t, plane.delta_t) for plane in pixels.planes} == {(0, 0), (1, 2), (2, 7)}
    assert pixels.time_increment == 3.5


def test_a_step_of_one_resamples_the_psf_and_a_missing_one_is_said(nbadmm, given):
    save_imagej("psf.tif", np.float32(spot((41, 9, 9), (20, 4, 4), (4, 1, 1))), spacing=0.25)
    save_imagej("one.tif")
    tifffile.imwrite("none.tif", STACK, resolution=(5e4, 5e4), resolutionunit="CENTIMETER", metadata=None)
    assert "was resampled" in nbadmm("restore one.tif -o a.tif --psf psf.tif").stderr
    said = nbadmm("restore none.tif -o b.tif --psf psf.tif").stderr
    assert "Z step is missing" in said and "--pixel-size Z,Y,X" in said
    assert "Z step is missing" in nbadmm("restore none.tif -o c.tif --psf-sigma 1,1,1").stderr
    assert (
        "missing" not in nbadmm("restore none.tif -o d.ome.tif --psf psf.tif --pixel-size 1,0.2,0.2").stderr
    )
    assert error(given[0]["psf"], 1) < 0.01 and error(given[3]["psf"], 1) < 0.01
    pixels = ome_types.from_tiff("d.ome.tif").images[0].pixels
    assert (pixels.size_z, pixels.physical_size_z) == (6, 1)


@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif", "out.fits", "out.zarr"])
@pytest.mark.parametrize("source", ["wrong.tif", "none.npy", "wrong.fits"])
def test_the_given_pixel_size_is_the_one_written(nbadmm, doubled, source, name):
    save_imagej("wrong.tif", PLANE, "YX", pixel=1)
    np.save("none.npy", PLANE)
    fits.writeto(
        "wrong.fits", PLANE, fits.Header({"CDELT1": 900, "CDELT2": 900, "CUNIT1": "nm", "CUNIT2": "nm"})
    )
    nbadmm(f"restore {source} -o {name} --pixel-size 0.065 --upsample 2")
    written = read_image(Path(name))
    assert (written.pixel_size, written.unit) == (pytest.approx({"Y": 0.0325, "X": 0.0325}), "um")


@pytest.mark.parametrize("cards", MATRICES)
@pytest.mark.parametrize(("options", "side"), [("", 0.36), ("--upsample 2", 0.18), ("--pixel-size 0.9", 0.9)])
def test_every_card_states_the_pixel_size(nbadmm, doubled, cards, options, side):
    steradians = (1 * units.arcsec**2).to_value("sr")
    stated = {"PIXELSCL": 0.36, "PIXSCALE": 0.36, "SECPIX2": 0.36, "PIXAR_A2": 0.36**2}
    header = fits.Header(SKY | cards | stated | {"PIXAR_SR": 0.36**2 * steradians})
    fits.writeto("in.fits", PLANE, header)
    assert read_image(Path("in.fits")).pixel_size == pytest.approx({"Y": 1e-4, "X": 1e-4})
    nbadmm(f"restore in.fits -o out.fits {options}")
    new = fits.getheader("out.fits")
    assert_allclose(WCS(new).pixel_scale_matrix * 0.36, WCS(header).pixel_scale_matrix * side, atol=1e-12)
    assert_allclose(3600 * proj_plane_pixel_scales(WCS(new)), side)
    assert_allclose([new[key] for key in stated], [side, side, side, side**2])
    assert new["PIXAR_SR"] == pytest.approx(side**2 * steradians, rel=1e-9, abs=0)


def test_the_primary_header_and_a_bare_one_follow(nbadmm, doubled):
    chips = [fits.ImageHDU(PLANE, name="SCI", ver=n) for n in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"PIXSCALE": 1.0})), *chips]).writeto("in.fits")
    nbadmm("restore in.fits -o a.fits --pixel-size 0.5 --upsample 2")
    assert {fits.getheader("a.fits", n).get("PIXSCALE", 0.25) for n in range(3)} == {0.25}
    fits.writeto("bare.fits", PLANE)
    nbadmm("restore bare.fits -o b.fits --pixel-size 0.5")
    assert fits.getheader("b.fits")["PIXSCALE"] == 0.5


@pytest.mark.parametrize(
    ("unit", "share"),
    [*((unit, 1) for unit in ("MJy/sr", "Jy/beam", "erg s-1 arcsec-2", "K", "mK_CMB", "MJy sr-1"))]
    + [(unit, 0.25) for unit in ("Jy/pixel", "ELECTRONS/S", "counts", "keV")],
)
def test_a_surface_brightness_keeps_its_values_on_a_finer_grid(nbadmm, doubled, unit, share):
    fits.writeto("in.fits", PLANE, fits.Header({"BUNIT": unit}))
    nbadmm("restore in.fits -o out.fits --upsample 2")
    assert_allclose(fits.getdata("out.fits")[::2, ::2], 2 * share * PLANE)


@pytest.mark.parametrize(("zero", "slope"), [(-32768, 1), (-3.5, 0.25)])
def test_imagej_values_are_calibrated(nbadmm, doubled, zero, slope):
    save_imagej("in.tif", PLANE, "YX", cf=0, c0=zero, c1=slope, vunit="photons", min=0, max=40)
    nbadmm("restore in.tif -o out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert_allclose(file.asarray(), 2 * (zero + slope * PLANE.astype(float)))
        found = [file.imagej_metadata.get(key) for key in ("cf", "vunit", "min", "max")]
    assert found == [None, "photons", zero, zero + 40 * slope]


def test_imagej_origins_follow_the_grid(nbadmm, doubled):
    save_imagej("in.tif", xorigin=3, zorigin=2)
    nbadmm("restore in.tif -o out.tif --upsample 2")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.imagej_metadata["xorigin"], file.imagej_metadata["zorigin"]) == (6, 2)


def test_a_curved_calibration_is_not_dropped_in_silence(nbadmm, doubled):
    save_imagej("in.tif", PLANE, "YX", cf=21, vunit="OD")
    assert "not linear" in nbadmm("restore in.tif -o out.tif").stderr
    assert_array_equal(tifffile.imread("out.tif"), 2 * PLANE)


def software(name):
    with tifffile.TiffFile(name) as file:
        return file.pages.first.software


def imagej_info(name):
    with tifffile.TiffFile(name) as file:
        return file.imagej_metadata["Info"].removeprefix("taken on Monday\n")


@pytest.mark.parametrize("command", ["restore", "simulate"])
@pytest.mark.parametrize(
    ("name", "history"),
    [
        ("out.tif", software),
        ("out.tif", imagej_info),
        ("out.ome.tif", lambda name: ome_types.from_tiff(name).images[0].description),
        ("out.fits", lambda name: " ".join(fits.getheader(name)["HISTORY"])),
        ("out.zarr", lambda name: zarr.open(name).attrs["history"]),
        ("out.png", lambda name: Image.open(name).text["Software"]),
    ],
)
@pytest.mark.slow
def test_an_output_records_the_version_and_the_settings(nbadmm, doubled, command, name, history):
    save_imagej("é<&.tif", PLANE, "YX", Info="taken on Monday")
    nbadmm(f"{command} é<&.tif -o {name} --psf-sigma 1.5 --r 7" + " --dtype uint16" * (command == "restore"))
    told = history(name)
    assert told.startswith(f"nbadmm_torch {nb.__version__}: {command} \\xe9<&.tif --psf-sigma 1.5 --r 7.0")
    assert ("gain 1, offset 0" in told) == (command == "restore")


def test_a_psf_records_its_optics(nbadmm):
    optics = "--na 1.4 --wavelength 520 --refractive-index 1.515 --specimen-index 1.33 --depth 5.0"
    nbadmm(f"psf -o a.tif {optics} --pixel-size 0.3,0.1,0.1 --size 20")
    said = nbadmm(f"psf -o b.tif {optics} --pixel-size 0.3,0.1,0.1 --size 20 --towards-coverslip").stderr
    assert optics in software("a.tif") and "warning" not in said
    lens = {"na": 1.4, "wavelength": 0.52, "refractive_index": 1.515, "specimen_index": 1.33, "depth": 5}
    assert_allclose(
        tifffile.imread("a.tif"), nb.optical_psf(**lens, pixel_size=(0.3, 0.1, 0.1), size=20), 1e-5
    )
    away, towards = tifffile.imread("a.tif")[:0:-1], tifffile.imread("b.tif")[1:]
    assert_allclose(towards / towards.sum(), away / away.sum(), atol=1e-8)


@pytest.mark.parametrize(
    ("name", "seconds"),
    [
        ("instruments/nikon_cluster.nd2", 10.648),
        ("reported/more/no_integers.dv", 2.5),
        ("reported/more/big_endian.dv", 2.5),
    ],
)
def test_the_intervals_of_microscope_files(nbadmm, shared, doubled, name, seconds):
    nbadmm(f"restore {name} -o out.ome.tif")
    assert ome_types.from_tiff("out.ome.tif").images[0].pixels.time_increment == pytest.approx(seconds, 1e-4)
