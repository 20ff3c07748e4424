import struct
import zlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from nbadmm_torch._files import FileError, Picture, read_image, write_image

pytestmark = pytest.mark.filterwarnings("error")
RGBA = np.random.default_rng(0).integers(0, 256, (6, 7, 4)).astype("u1")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.png"


def png(width, height, depth, colour_type, rows, *, interlace=0, extra=()):
    header = struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, interlace)
    pixels = zlib.compress(b"".join(b"\0" + row for row in rows))
    chunks = [b"IHDR" + header, *extra, b"IDAT" + pixels, b"IEND"]
    framed = (
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def test_16_bit_colour_keeps_every_bit(path):
    rgb = (RGBA[..., :3].astype("u2") * 251).astype(">u2")
    path.write_bytes(
        png(7, 6, 16, 2, [row.tobytes() for row in rgb], extra=[b"gAMA" + struct.pack(">I", 45455)])
    )
    picture = read_image(path)
    assert_array_equal(picture.data, rgb)
    write_image(path, picture, dtype="uint16", force=True)
    assert_array_equal(read_image(path).data, rgb)


@pytest.mark.parametrize(
    ("depth", "values"), [(1, [0, 0, 0, 1, 1, 0, 1, 1]), (2, [0, 1, 2, 3]), (4, [1, 11])]
)
def test_few_bits_are_not_stretched(path, depth, values):
    path.write_bytes(png(8 // depth, 1, depth, 0, [bytes([0b00011011])]))
    assert_array_equal(read_image(path).data, [values])


def test_interlacing_is_read_quietly(path, capfd, caplog):
    path.write_bytes(png(2, 2, 8, 0, [b"\1", b"\2", b"\3\4"], interlace=1, extra=[b"tEXt"]))
    assert_array_equal(read_image(path).data, [[1, 2], [3, 4]])
    assert not capfd.readouterr().err and not caplog.records


@pytest.mark.parametrize(("stored", "axes"), [(RGBA, "YXS"), (RGBA[..., :2], "YX")])
def test_alpha_is_set_aside_and_put_back(path, stored, axes):
    Image.fromarray(stored).save(path)
    picture = read_image(path)
    assert picture.axes == axes
    assert_array_equal(picture.data, stored[..., :-1].squeeze())
    write_image(path, picture, dtype="uint8", force=True)
    with Image.open(path) as image:
        assert_array_equal(image, stored)


def test_a_transparent_colour_adds_no_plane(path):
    Image.fromarray(RGBA[..., 0]).save(path, transparency=3)
    picture = read_image(path)
    assert_array_equal(picture.data, RGBA[..., 0])
    assert picture.alpha is None


def test_palettes(path):
    grey = Image.fromarray(RGBA[..., 0]).quantize(4)
    grey.save(path)
    assert_array_equal(read_image(path).data, grey.convert("L"))
    colour = Image.fromarray(RGBA[..., :3]).quantize(4)
    colour.save(path)
    with pytest.warns(UserWarning, match="palette"):
        assert_array_equal(read_image(path).data, colour.convert("RGB"))


def test_animation_warns(path):
    Image.fromarray(RGBA[..., 0]).save(path, save_all=True, append_images=[Image.fromarray(RGBA[..., 1])])
    with pytest.warns(UserWarning, match="first frame"):
        assert_array_equal(read_image(path).data, RGBA[..., 0])


def test_16_bit_grey_is_written_unscaled(path):
    write_image(path, Picture(np.array([[0.4, 300.6, 65535.2]]), "YX"), dtype="uint16")
    with Image.open(path) as image:
        assert_array_equal(image, [[0, 301, 65535]])


def test_a_huge_claim_is_refused(path):
    path.write_bytes(png(10**6, 10**6, 8, 0, [b"\0"]))
    with pytest.raises(FileError, match="--max-gib"):
        read_image(path)


@pytest.mark.parametrize(("stored", "axes"), [(RGBA[..., :3], "YXS"), (RGBA[..., 0], "YX")])
def test_jpeg(tmp_path, stored, axes):
    path = tmp_path / "a.jpg"
    Image.fromarray(stored).save(path)
    with pytest.warns(UserWarning, match="no longer counts"), Image.open(path) as image:
        picture = read_image(path)
        assert_array_equal(picture.data, image)
    assert picture.axes == axes
    with pytest.raises(FileError, match="--max-gib"):
        read_image(path, max_bytes=10)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(FileError, match="truncated JPEG"):
        read_image(path)
