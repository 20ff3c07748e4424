import struct
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import mrc
import mrcfile
import nd2
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._files import FileError, open_images, read_image
from tests.files.sets import every_image, planes

pytestmark = pytest.mark.filterwarnings("error")
MOSAIC = Path(__file__).parent / "fixtures" / "mosaic.czi"  # Written by Zeiss's pylibCZIrw.
VENDORS = ["nikon_cluster.nd2", "zeiss_lsm_2scenes.czi", "leica_lambda_sweep.lif"]
VENDORS += ["deltavision_toxo.dv", "emd_3197.mrc"]


def test_czi_scenes_mosaics_and_zstandard():
    """Its channels are packed as zstd0, and as zstd1 with and without the bytes apart."""
    tile = 301 * np.arange(48).reshape(6, 8) + np.arange(3)[:, None, None]
    stitched, covered = np.zeros((3, 8, 14)), np.zeros((3, 8, 14), bool)
    for at, values in ((np.s_[:, :6, :8], tile), (np.s_[:, 2:, 6:], tile + 10)):
        stitched[at], covered[at] = values, True
    first, second = every_image(MOSAIC)
    np.testing.assert_equal(
        [first.data, first.mask, second.data, second.mask], [stitched, covered, tile + 20, None]
    )
    assert (first.axes, first.channel_names) == ("CYX", ("DAPI", "GFP", "Cy5"))
    assert first.pixel_size == pytest.approx({"Y": 0.2, "X": 0.1})


def test_nd2_positions_and_frames_never_taken(tmp_path, monkeypatch):
    stored = planes(12, 0).reshape(3, 2, 2, 12, 16)

    class Interrupted:
        sizes, dtype = dict(zip("TPCYX", stored.shape, strict=True)), stored.dtype
        attributes, metadata = SimpleNamespace(sequenceCount=5), None
        points = (SimpleNamespace(name="A1"), SimpleNamespace(name="B2"))
        experiment = (SimpleNamespace(type="XYPosLoop", parameters=SimpleNamespace(points=points)),)

        def read_frame(self, number):
            return stored.reshape(6, 2, 12, 16)[number]

        def voxel_size(self):
            return 1, 1, 1

    monkeypatch.setattr(nd2, "ND2File", lambda path: nullcontext(Interrupted()))
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    first, second = every_image(tmp_path / "a.nd2")
    np.testing.assert_equal([first.data, second.data], [stored[:, 0], stored[:, 1]])
    assert (first.name, first.axes, first.pixel_size, first.mask) == ("A1", "TCYX", {}, None)
    assert second.mask.ravel().tolist() == [True, True, False]


def test_lif_channels_and_tiles(tmp_path):
    stored = planes(6, 0).reshape(3, 2, 12, 16)
    channel = (
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" Min="0" '
        'Max="1" Unit="" LUTName="{}" IsLUTInverted="0" BytesInc="{}" BitInc="0"/>'
    )
    axis = (
        '<DimensionDescription DimID="{}" NumberOfElements="{}" Origin="0" Length="{}" Unit="m" BitInc="0" '
        'BytesInc="{}"/>'
    )
    axes = [(1, 16, 3e-6, 2), (2, 12, 2.2e-6, 32), (10, 3, 2, 768)]
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="a"><Children><Element Name="wells"><Data><Image>'
        f"<ImageDescription><Channels>{channel.format('Green', 0)}{channel.format('Red', 384)}</Channels>"
        f"<Dimensions>{''.join(axis.format(*values) for values in axes)}</Dimensions></ImageDescription>"
        f'</Image></Data><Memory Size="{stored.nbytes}" MemoryBlockID="M"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    (tmp_path / "a.lif").write_bytes(
        struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml))
        + xml.encode("utf-16-le")
        + struct.pack("<IIBQBI2s", 0x70, 16, 0x2A, stored.nbytes, 0x2A, 1, b"M\0")
        + stored.tobytes()
    )
    tiles = every_image(tmp_path / "a.lif")
    assert_array_equal([tile.data for tile in tiles], stored)
    assert (tiles[2].name, tiles[2].axes, tiles[2].channel_names) == ("wells 2", "CYX", ("Green", "Red"))
    assert tiles[2].pixel_size == pytest.approx({"Y": 0.2, "X": 0.2})


@pytest.mark.parametrize("name", ["a.mrc", "a.mrc.gz"])
def test_mrc(tmp_path, name):
    with mrcfile.new(tmp_path / name, planes(3, 0), compression="gzip" if "gz" in name else None) as file:
        file.voxel_size = 2, 3, 4
    picture = read_image(tmp_path / name)
    assert_array_equal(picture.data, planes(3, 0))
    assert (picture.axes, picture.pixel_size) == ("ZYX", pytest.approx({"X": 2e-4, "Y": 3e-4, "Z": 4e-4}))


def test_a_width_of_112_is_not_the_signature_of_lif(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", np.ones((42, 5, 112), "f4"))
    assert read_image(tmp_path / "a.mrc").data.shape == (42, 5, 112)


def test_mrc_variants(tmp_path):
    bright = planes(3, 4).astype("u1")
    with mrcfile.new(tmp_path / "a.mrc", bright.view("i1")) as file:
        file.set_image_stack()
        file.voxel_size = 2, 3, 4
        file.header.mapc, file.header.mapr, file.header.map = 2, 1, b""
        file.header.extra2 = bytes(40) + b"IMOD" + bytes(40)
    picture = read_image(tmp_path / "a.mrc")
    assert_array_equal(picture.data, bright)
    assert (picture.axes, picture.pixel_size) == ("QYX", pytest.approx({"X": 3e-4, "Y": 2e-4}))


def test_deltavision_time_lapse(tmp_path):
    stored = planes(12, 0).reshape(3, 2, 2, 12, 16)  # TCZ, which is sequence 2.
    header = dict.fromkeys(mrc._new.Header._fields, 0) | {"blank": b"", "dvid": -16224, "pixel_type": 6}
    header |= {
        "width": 16,
        "height": 12,
        "n_sections": 12,
        "nt": 3,
        "nc": 2,
        "img_seq": 2,
        "dx": 0.5,
        "dy": 0.5,
    }
    header |= {"wave1": 435, "wave2": 528, "n_ints": 8, "n_floats": 32, "ext_hdr_len": 12 * 160}
    extended = np.zeros((12, 40), "<f4")
    extended[:, 9] = 0.75 * np.arange(12)
    content = mrc._new.LE_HDR.pack(*header.values(), b"") + extended.tobytes() + stored.tobytes()
    (tmp_path / "a.dv").write_bytes(content)
    picture = read_image(tmp_path / "a.dv")
    assert_array_equal(picture.data, stored)
    assert (picture.axes, picture.channel_names, picture.frame_interval) == ("TCZYX", ("435 nm", "528 nm"), 3)


@pytest.mark.parametrize("name", VENDORS)
def test_a_lazy_image_is_the_whole_one(data, name):
    whole = every_image(data / "instruments" / name, mapped=False)[-1].data
    with open_images(data / "instruments" / name, lazy=True, max_bytes=whole.nbytes - 1) as images:
        lazy = images[-1].read().data
        assert is_lazy(lazy)
        assert_array_equal(lazy, whole)


def test_nd2_agrees_with_its_reader(data):
    path = data / "instruments" / VENDORS[0]
    assert_array_equal(read_image(path).data, nd2.imread(path))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kept", [0.01, 0.6, 0.9])
@pytest.mark.parametrize("name", VENDORS)
def test_a_cut_file_is_refused_or_whole(data, tmp_path, name, kept):
    content = (data / "instruments" / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(kept * len(content))])
    try:
        found = [picture.data for picture in every_image(tmp_path / name)]
    except FileError as error:
        assert "truncated" in str(error)
    else:
        np.testing.assert_equal(found, [picture.data for picture in every_image(data / "instruments" / name)])


@pytest.mark.parametrize(
    ("module", "name", "start"),
    [
        ("nd2", "a.nd2", b"\xda\xce\xbe\x0a"),
        ("czifile", "a.czi", b"ZISRAWFILE"),
        ("liffile", "a.lif", b"p\0\0\0....*....<\0"),
        ("mrc", "a.dv", bytes(96) + b"\xa0\xc0"),
        ("mrcfile", "a.mrc", bytes(208) + b"MAP "),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module, name, start):
    (tmp_path / name).write_bytes(start)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FileError, match=r"pip install '\.\[instruments\]'"):
        read_image(tmp_path / name)
