import sys
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales
from numpy.testing import assert_array_equal

from nbadmm_torch._files import FileError, Picture, check_writable, read_image, write_image

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = np.random.default_rng(0).integers(0, 200, (40, 50)).astype("i2")
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.6, "CRVAL2": 22.0, "CRPIX1": 3, "CRPIX2": 4}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.fits"


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "u4", "i8", "u8", "f4", "f8"])
@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_values(tmp_path, name, dtype):
    fits.writeto(tmp_path / name, COUNTS.astype(dtype))
    picture = read_image(tmp_path / name)
    assert_array_equal(picture.data, COUNTS.astype(dtype))
    assert picture.data.dtype.name == np.dtype("f4" if dtype == "i1" else dtype).name


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(("scale", "zero"), [(1, 0), (0.5, 10), (1, 32768)])
def test_scaling_and_blanks_are_applied_once(path, tmp_path, kind, scale, zero):
    hdu = kind(COUNTS.copy())
    hdu.header.update(BSCALE=scale, BZERO=zero, BLANK=0)
    hdu.writeto(path, checksum=True)
    expected = np.where(COUNTS == 0, np.nan, COUNTS * float(scale) + zero)
    assert_array_equal(read_image(path).data, expected)
    write_image(tmp_path / "out.fits", read_image(path))
    assert_array_equal(fits.getdata(tmp_path / "out.fits"), expected)
    assert not {"BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM"} & set(
        fits.getheader(tmp_path / "out.fits")
    )


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": -0.1, "CDELT2": 0.2},
        {"CDELT1": -0.1, "CDELT2": 0.2, "CROTA2": 30},
        {"CDELT1": -1.0, "CDELT2": 2.0, "CUNIT1": "arcsec", "CUNIT2": "arcsec"},
        {"CD1_1": -0.03, "CD1_2": 0.08, "CD2_1": 0.04, "CD2_2": 0.06},
        {"CDELT1": -0.1, "CDELT2": 0.2, "PC1_1": 0.6, "PC1_2": -0.8, "PC2_1": 0.8, "PC2_2": 0.6},
    ],
)
def test_pixel_size_agrees_with_wcslib(path, cards):
    header = fits.Header(SKY | cards)
    fits.writeto(path, COUNTS, header)
    x, y = proj_plane_pixel_scales(WCS(header))
    picture = read_image(path)
    assert (picture.pixel_size, picture.unit) == (pytest.approx({"X": x, "Y": y}), "deg")


@pytest.mark.parametrize("name", ["out.fits", "out.FITS.GZ", "out.fits.fz"])
def test_headers_survive(path, tmp_path, name):
    header = fits.Header(SKY | {"CDELT1": -0.1, "CDELT2": 0.1, "HISTORY": "flat-fielded"})
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "Fermi"}))
    fits.HDUList([primary, fits.ImageHDU(COUNTS, header, name="SCI")]).writeto(path)
    restored = np.float32(COUNTS / 7)
    restored.flags.writeable = False
    write_image(tmp_path / name, replace(read_image(path), data=restored))
    data, written = fits.getdata(tmp_path / name, header=True)
    assert_array_equal(data, restored)
    assert (written["TELESCOP"], list(written["HISTORY"])) == ("Fermi", ["flat-fielded"])
    assert_array_equal(WCS(written).wcs_pix2world(5, 6, 0), WCS(header).wcs_pix2world(5, 6, 0))


def test_choosing_an_hdu(path):
    table = fits.BinTableHDU.from_columns([fits.Column("e", "E", array=[1.0])])
    images = [fits.ImageHDU(COUNTS, name="SCI"), fits.ImageHDU(COUNTS + 1, name="ERR")]
    fits.HDUList([fits.PrimaryHDU(), table, *images]).writeto(path)
    with pytest.warns(UserWarning, match=r"2 \(SCI\), 3 \(ERR\)"):
        assert_array_equal(read_image(path).data, COUNTS)
    for hdu in (3, "3", "err"):
        assert_array_equal(read_image(path, hdu=hdu).data, COUNTS + 1)
    for hdu in (0, 1, 9, "DQ"):
        with pytest.raises(FileError, match=f"no image in HDU {hdu}; --hdu can be 2"):
            read_image(path, hdu=hdu)


@pytest.mark.parametrize(("kind", "axes"), [("", "QYX"), ("ENERGY", "CYX"), ("TIME", "TYX")])
def test_cube_axes(path, kind, axes):
    fits.writeto(path, np.ones((2, 5, 6)), fits.Header({"CTYPE3": kind}))
    assert read_image(path).axes == axes


def test_a_microscope_stack_keeps_its_axes(path):
    stack = np.arange(180).reshape(2, 5, 6, 3)
    write_image(path, Picture(stack, "ZYXS", {"Z": 0.3, "Y": 0.1, "X": 0.1}, "um"), dtype="uint16")
    assert_array_equal(fits.getdata(path), stack.transpose(0, 3, 1, 2))
    picture = read_image(path)
    assert (picture.axes, picture.pixel_size, picture.unit) == ("ZSYX", {"Z": 0.3, "Y": 0.1, "X": 0.1}, "um")


def test_a_non_standard_card_is_no_obstacle(path, tmp_path):
    fits.writeto(path, COUNTS, fits.Header({"OBSERVER": "Leavitt", "CDELT1": 1234.5}))
    path.write_bytes(path.read_bytes().replace(b"'Leavitt '", b"Leavitt   ").replace(b"1234.5", b"12,4.5"))
    write_image(tmp_path / "out.fits", read_image(path))
    assert fits.getheader(tmp_path / "out.fits")["OBSERVER"] == "Leavitt"


def test_a_bad_gzip_checksum_is_refused(tmp_path):
    path = tmp_path / "a.fits.gz"
    fits.writeto(path, COUNTS)
    content = path.read_bytes()
    path.write_bytes(content[:-8] + bytes(4) + content[-4:])
    with pytest.raises(FileError, match="CRC"):
        read_image(path)


def test_a_huge_claim_is_refused(path):
    header = fits.PrimaryHDU(COUNTS).header
    header.update(NAXIS1=10**6, NAXIS2=10**6)
    path.write_text(header.tostring())
    with pytest.raises(FileError, match="--max-gib"):
        read_image(path)


def test_a_missing_extra_is_named(path, monkeypatch):
    fits.writeto(path, COUNTS)
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(FileError, match=r"\[fits\]"):
        read_image(path)
    with pytest.raises(FileError, match=r"\[fits\]"):
        check_writable(path, Picture(COUNTS, "YX"))
