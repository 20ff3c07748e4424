import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nbadmm_torch._files import (
    FileError,
    Picture,
    check_writable,
    default_output_name,
    read_image,
    write_image,
)

pytestmark = pytest.mark.filterwarnings("error")
PLANE = Picture(np.random.default_rng(0).integers(0, 60000, (60, 70)).astype(">u2")[::-1], "YX")
NAMES = ["a.tif", "a.ome.tif", "a.fits", "a.fits.gz", "a.fits.fz", "a.npy", "a.png", "a.csv"]


@pytest.fixture(params=NAMES)
def written(request, tmp_path):
    write_image(tmp_path / request.param, PLANE, dtype="uint16")
    return tmp_path / request.param


def test_round_trip(written):
    assert_array_equal(read_image(written).data, PLANE.data)
    assert list(written.parent.iterdir()) == [written]


def test_the_size_limit(written):
    with pytest.raises(FileError, match="--max-gib"):
        read_image(written, max_bytes=PLANE.data.nbytes - 1)


@pytest.mark.parametrize(("kept", "cause"), [(0, "empty"), (0.55, "truncated")])
def test_damage_is_one_quiet_line(written, kept, cause, capfd, caplog):
    content = written.read_bytes()
    written.write_bytes(content[: int(kept * len(content)) + 40 * bool(kept)])
    with pytest.raises(FileError) as error:
        read_image(written)
    message = str(pickle.loads(pickle.dumps(error.value)))
    assert message.startswith(f"{written}: ") and cause in error.value.args[1] and "\n" not in message
    assert not capfd.readouterr().err and not caplog.records


def test_replacing_needs_force(written):
    zeros = Picture(np.zeros((5, 6)), "YX")
    with pytest.raises(FileExistsError):
        write_image(written, zeros, dtype="uint8")
    write_image(written, zeros, dtype="uint8", force=True)
    assert_array_equal(read_image(written).data, zeros.data)


def test_content_outranks_the_name(tmp_path):
    write_image(tmp_path / "a.png", PLANE, dtype="uint16")
    assert_array_equal(read_image((tmp_path / "a.png").rename(tmp_path / "a.tif")).data, PLANE.data)


@pytest.mark.parametrize(("name", "cause"), [("a.xyz", "unsupported format"), ("a.tif", "not a TIFF file")])
def test_foreign_files(tmp_path, name, cause):
    with pytest.raises(FileError, match="No such file"):
        read_image(tmp_path / name)
    (tmp_path / name).write_bytes(b"%PDF-1.7")
    with pytest.raises(FileError, match=cause):
        read_image(tmp_path / name)


@pytest.mark.parametrize(
    ("value", "dtype", "cause"),
    [
        (255.6, "uint8", "do not fit"),
        (-0.6, "uint16", "do not fit"),
        (np.nan, "uint8", "NaN"),
        (1e40, "float32", "large"),
    ],
)
def test_values_are_never_clipped(tmp_path, value, dtype, cause):
    with pytest.raises(FileError, match=cause):
        write_image(tmp_path / "a.tif", Picture(np.array([[1, value]]), "YX"), dtype=dtype)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "picture", "dtype", "cause"),
    [
        ("a.jpg", PLANE, "uint8", "cannot write this format"),
        ("a.tif", PLANE, "int8", "cannot write int8"),
        ("a.png", PLANE, "float32", "PNG cannot hold float32"),
        ("a.png", Picture(np.ones((3, 5, 6)), "ZYX"), "uint8", "one grey or RGB image"),
        ("a.csv", Picture(np.ones((3, 5, 6)), "ZYX"), "float32", "one plane"),
        ("a.png", Picture(PLANE.data, "YX", alpha=PLANE.data), "uint8", "alpha"),
    ],
)
def test_what_a_format_cannot_hold(name, picture, dtype, cause):
    with pytest.raises(FileError, match=cause):
        check_writable(Path(name), picture, dtype)


def test_default_output_name():
    names = {"a.OME.TIF": "a.OME.TIF", "a.csv": "a.csv", "a.1.JPG": "a.1.tif", "a.lsm": "a.tif"}
    names |= {"a.czi": "a.ome.tif", "a.ome.zarr": "a.ome.zarr"}
    assert {name: default_output_name(Path("in", name)) for name in names} == names


@pytest.mark.parametrize(
    ("name", "axes", "shape", "mean", "size"),
    [
        ("formats/emccd_tirf.ome.tif", "YX", (1024, 1024), 673.4, 1.0),
        ("formats/imagej_bigendian_u16_stack.tif", "ZYX", (5, 512, 512), 500.8, None),
        ("formats/imagej_hyperstack_2ch.tif", "TCYX", (5, 2, 15, 6), 0.17, None),
        ("formats/lzw_rgba8.tif", "YXS", (76, 100, 3), 98.49, None),
        ("formats/lzw_u16.tif", "YX", (256, 256), 1103, None),
        ("formats/png16_noisy.png", "YX", (512, 512), 626.2, None),
        ("fermi/counts.fits.gz", "YX", (200, 400), None, 0.05),
        ("bead3d/data.tif", "QYX", (64, 64, 64), None, None),
        ("photon_counts/well1_cell4.tif", "TYX", (50, 256, 256), None, 1 / 2.774949),
        ("fmd/Confocal_MICE_raw1.png", "YX", (512, 512), None, None),
    ],
)
def test_files_from_real_software(data, tmp_path, name, axes, shape, mean, size):
    source = read_image(data / name)
    out = tmp_path / default_output_name(data / name)
    write_image(out, source)
    for picture in (source, read_image(out)):
        assert (picture.axes, picture.data.shape, picture.flavour) == (axes, shape, source.flavour)
        assert picture.pixel_size == pytest.approx({"Y": size, "X": size} if size else {})
        assert_array_equal(picture.data, source.data)
    if mean:
        assert source.join_alpha()[0].mean() == pytest.approx(mean, rel=5e-4, abs=5e-3)
