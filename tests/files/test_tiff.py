import logging
import struct
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from ome_types import from_tiff
from PIL import Image

from nbadmm_torch._files import FileError, Picture, check_writable, read_image, write_image

pytestmark = pytest.mark.filterwarnings("error")
GREY = {"photometric": "minisblack"}


def counts(*shape, dtype="u2"):
    return np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape).astype(dtype)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.tif"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.tif"


@pytest.mark.parametrize(
    ("options", "mapped"),
    [
        ({}, True),
        ({"byteorder": ">"}, True),
        ({"bigtiff": True}, True),
        ({"compression": "lzw"}, False),
        ({"compression": "zlib", "predictor": True, "tile": (16, 16)}, False),
    ],
)
def test_storage_does_not_change_the_values(path, options, mapped):
    tifffile.imwrite(path, counts(5, 20, 30), **options)
    picture = read_image(path)
    assert_array_equal(picture.data, counts(5, 20, 30))
    assert (picture.axes, picture.pixel_size, picture.unit) == ("QYX", {}, None)
    assert isinstance(picture.data, np.memmap) == mapped


def test_imagej_calibration_survives(path, out):
    metadata = {"axes": "TZCYX", "unit": "nm", "spacing": 300, "finterval": 20, "tunit": "ms"}
    tifffile.imwrite(path, counts(2, 4, 3, 6, 7), imagej=True, resolution=(1 / 50, 1 / 80), metadata=metadata)
    picture = read_image(path)
    assert picture.pixel_size == pytest.approx({"Z": 0.3, "Y": 0.08, "X": 0.05})
    write_image(out, picture)
    with tifffile.TiffFile(out) as file:
        assert (file.series[0].axes, file.series[0].dtype) == ("TZCYX", np.float32)
        assert file.pages[0].resolution == pytest.approx((20, 12.5))
        written = [file.imagej_metadata[key] for key in ("unit", "spacing", "finterval")]
        assert written == ["micron", pytest.approx(0.3), 0.02]
        assert_array_equal(file.asarray(), counts(2, 4, 3, 6, 7))


def test_ome_calibration_survives(path, out):
    metadata = {"axes": "CZYX", "PhysicalSizeX": 65, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.065}
    metadata |= {"PhysicalSizeZ": 0.2, "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite(path, counts(2, 3, 6, 7), ome=True, metadata=metadata, **GREY)
    write_image(out, read_image(path))
    with tifffile.TiffFile(out) as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert file.series[0].axes == "CZYX"
    assert [pixels[f"PhysicalSize{axis}"] for axis in "ZYX"] == pytest.approx([0.2, 0.065, 0.065])
    assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI", "GFP"]


@pytest.mark.parametrize(
    ("density", "unit", "size"), [(300, "INCH", None), (1e5, "CENTIMETER", 0.1), (9, 1, None)]
)
def test_print_density_is_not_a_pixel_size(path, density, unit, size):
    tifffile.imwrite(path, counts(6, 7), resolution=(density, density), resolutionunit=unit)
    assert read_image(path).pixel_size.get("X") == pytest.approx(size)


@pytest.mark.parametrize("dtype", ["float32", "float64", "uint8"])
@pytest.mark.parametrize("flavour", [None, "imagej", "ome"])
@pytest.mark.parametrize(
    ("axes", "shape"),
    [
        ("YX", (5, 3)),
        ("ZYX", (3, 5, 4)),
        ("CTYX", (2, 3, 5, 6)),
        ("QQYX", (1, 3, 5, 6)),
        ("YXS", (5, 6, 3)),
        ("YXS", (5, 6, 4)),
        ("YXS", (5, 6, 2)),
        ("TSYX", (2, 3, 5, 6)),
        ("YXC", (5, 6, 2)),
    ],
)
def test_every_layout_reads_back(out, axes, shape, flavour, dtype):
    picture = Picture(counts(*shape, dtype="u1"), axes, {"Y": 25.0, "X": 0.5}, "um", 2.0, flavour=flavour)
    write_image(out, picture, dtype=dtype)
    with tifffile.TiffFile(out) as file:
        assert (file.series[0].axes, file.series[0].dtype) == (axes, dtype)
        assert_array_equal(file.asarray(), picture.data)
    again = read_image(out)
    assert_array_equal(again.data, picture.data)
    assert (again.pixel_size, again.frame_interval) == (pytest.approx(picture.pixel_size), 2.0)


@pytest.mark.parametrize(
    ("shape", "photometric", "planar", "axes"),
    [
        ((5, 6, 4), "rgb", "contig", "YXS"),
        ((4, 5, 6), "rgb", "separate", "SYX"),
        ((5, 6, 2), "minisblack", "contig", "YX"),
        ((2, 5, 6), "minisblack", "separate", "YX"),
    ],
)
def test_alpha_is_set_aside_and_put_back(path, out, shape, photometric, planar, axes):
    stored = counts(*shape)
    options = {"photometric": photometric, "planarconfig": planar, "extrasamples": ["unassalpha"]}
    tifffile.imwrite(path, stored, **options, metadata=None, software="an image editor")
    picture = read_image(path)
    assert picture.axes == axes
    write_image(out, replace(picture, data=picture.data * 0))
    np.moveaxis(stored, -1 if planar == "contig" else 0, 0)[:-1] = 0
    assert_array_equal(tifffile.imread(out), stored)
    assert read_image(out).axes == axes


def test_a_look_up_table_leaves_the_counts(path):
    green = np.outer([0, 257, 0], np.arange(256)).astype("u2")
    tifffile.imwrite(path, counts(5, 6, dtype="u1"), colormap=green)
    assert_array_equal(read_image(path).data, counts(5, 6, dtype="u1"))


def test_a_quantised_photograph_gives_its_colours(path):
    image = Image.fromarray(counts(9, 8, 3, dtype="u1")).quantize(16)
    image.save(path)
    with pytest.warns(UserWarning, match="palette"):
        assert_array_equal(read_image(path).data, image.convert("RGB"))


def test_jpeg_compression_warns(path):
    tifffile.imwrite(path, counts(16, 16, dtype="u1"), compression="jpeg")
    with pytest.warns(UserWarning, match="no longer counts"):
        read_image(path)


def test_the_largest_series_is_read_with_a_warning(path):
    tifffile.imwrite(path, counts(5, 5))
    tifffile.imwrite(path, counts(20, 30), append=True)
    with pytest.warns(UserWarning, match="images 0, 1, and only number 1"):
        assert_array_equal(read_image(path).data, counts(20, 30))


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True}, {"metadata": None}])
def test_a_cut_stack_is_refused_or_whole(path, options, compression, caplog):
    tifffile.imwrite(path, counts(5, 20, 30), compression=compression, **options)
    content = path.read_bytes()
    for length in range(6, len(content), 211):
        path.write_bytes(content[:length])
        try:
            assert_array_equal(read_image(path).data, counts(5, 20, 30))
        except FileError as error:
            assert "truncated" in error.args[1]
    assert not caplog.records


def test_missing_pages_are_noticed_when_the_log_is_silenced(path, caplog):
    caplog.set_level(logging.CRITICAL, "tifffile")
    tifffile.imwrite(path, counts(5, 20, 30), compression="lzw", metadata=None)
    with tifffile.TiffFile(path) as file:
        end = file.pages[3].offset
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(FileError, match="truncated"):
        read_image(path)


def test_a_broken_private_tag_is_no_obstacle(path):
    tifffile.imwrite(path, counts(5, 6), extratags=[(65000, "s", 0, "vendor notes", True)])
    with tifffile.TiffFile(path) as file:
        at = file.pages[0].tags[65000].offset + 8
    content = path.read_bytes()
    path.write_bytes(content[:at] + struct.pack("<I", 10**9) + content[at + 4 :])
    assert_array_equal(read_image(path).data, counts(5, 6))


def test_a_huge_claim_is_refused(path):
    tifffile.imwrite(path, counts(5, 6), metadata=None, compression="lzw")
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(10**6)
    with pytest.raises(FileError, match=r"1000000×1000000 .* --max-gib"):
        read_image(path)


def test_an_ome_name_asks_for_ome(tmp_path):
    write_image(tmp_path / "a.ome.tif", Picture(counts(2, 5, 6), "ZYX"))
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as file:
        assert file.is_ome
    with pytest.raises(FileError, match="cannot hold the axes QTZCYX"):
        check_writable(tmp_path / "b.ome.tif", Picture(counts(2, 2, 2, 2, 5, 6), "QTZCYX"))


@pytest.mark.parametrize("axes", ["QYX", "QZYX", "TQYX", "TCQZYX", "QTCYX"])
def test_ome_holds_unnamed_axes(tmp_path, axes):
    stack = counts(*range(2, len(axes)), 5, 6)
    write_image(tmp_path / "a.ome.tif", Picture(stack, axes))
    picture = read_image(tmp_path / "a.ome.tif")
    assert (picture.axes, picture.flavour) == (axes, "ome")
    assert_array_equal(picture.data, stack)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"ome": True}])
@pytest.mark.parametrize("shape", [(3, 6, 7), (4, 6, 7), (2, 4, 6, 7), (3, 3, 3), (7, 3, 3), (4, 4, 4)])
def test_planes_are_not_colour_by_default(path, out, shape, options):
    planar = "contig" if shape[-1] < 5 else "separate"  # As tifffile chooses when it is told nothing.
    tifffile.imwrite(path, counts(*shape), photometric="rgb", planarconfig=planar, **options)
    picture = read_image(path)
    assert "S" not in picture.axes and picture.axes.endswith("YX") and picture.alpha is None
    write_image(out, picture)
    with tifffile.TiffFile(out) as file:
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.MINISBLACK
        assert_array_equal(file.asarray(), counts(*shape))


@pytest.mark.parametrize(
    ("dtype", "opaque", "samples"), [("u1", False, 3), ("u2", True, 3), ("u2", False, 4)]
)
def test_a_fourth_sample_by_default_is_alpha_only_if_it_looks_so(path, dtype, opaque, samples):
    stored = counts(6, 7, 4, dtype=dtype)
    stored[..., 3] |= np.iinfo(dtype).max * opaque
    tifffile.imwrite(path, stored, photometric="rgb")
    assert_array_equal(read_image(path).data, stored[..., :samples])


RAMPS = [np.outer(colour, np.arange(256)).astype("u1") for colour in ([0, 1, 0], [1, 0, 1])]


@pytest.mark.parametrize("dtype", ["float32", "uint8"])
def test_imagej_display_survives(path, out, dtype):
    shown = {"LUTs": RAMPS, "Labels": list("αbcdef"), "Ranges": (0.0, 9.0, 1.0, 80.0), "Info": "a = 1"}
    shown |= {"mode": "composite", "Overlays": [b"Iout1", b"Iout2"], "Properties": {"by": "Ada"}}
    tifffile.imwrite(path, counts(3, 2, 5, 6, dtype="u1"), imagej=True, metadata={"axes": "ZCYX", **shown})
    write_image(out, read_image(path), dtype=dtype)
    with tifffile.TiffFile(path) as before, tifffile.TiffFile(out) as after:
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)
    with pytest.warns(UserWarning, match="colour tables and labels are left out"):
        write_image(out, read_image(path), dtype="float64", force=True)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_lone_channels_colour_table_survives(path, out, dtype):
    green = RAMPS[0].astype("u2") << 8
    tifffile.imwrite(path, counts(5, 6, dtype=dtype), imagej=True, colormap=green, metadata={"Labels": ["a"]})
    write_image(out, read_image(path))
    with tifffile.TiffFile(out) as file:
        assert_array_equal(file.pages[0].colormap, green)
        assert_array_equal(file.asarray(), counts(5, 6, dtype=dtype))
        assert file.imagej_metadata["Labels"] == "a"


def test_imagej_channels_carry_over_to_ome(path, tmp_path):
    metadata = {"axes": "CYX", "LUTs": RAMPS, "Labels": ["GFP", "mCherry"]}
    tifffile.imwrite(path, counts(2, 5, 6), imagej=True, metadata=metadata)
    write_image(tmp_path / "a.ome.tif", read_image(path))
    channels = from_tiff(tmp_path / "a.ome.tif").images[0].pixels.channels
    assert [(c.name, c.color.as_named()) for c in channels] == [("GFP", "lime"), ("mCherry", "magenta")]
    assert read_image(tmp_path / "a.ome.tif").channel_colours == ("00FF00", "FF00FF")


def test_writing_copies_no_stack(out):
    stack = np.ones((16, 4, 256, 256), "f4").swapaxes(0, 1)
    tracemalloc.start()
    write_image(out, Picture(stack, "ZCYX", flavour="imagej"))
    read_image(out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stack.nbytes / 8


@pytest.mark.parametrize("stamps", [[-5.0, -3.0, -1.0, 1.0], [-8.0, -6.0, -4.0, -2.0], [-2.0, 0.0, 2.0, 4.0]])
def test_negative_time_stamps(tmp_path, stamps):
    metadata = {"axes": "TYX", "Plane": {"DeltaT": stamps}}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.ones((4, 8, 9), "u2"), metadata=metadata)
    write_image(tmp_path / "b.ome.tif", read_image(tmp_path / "a.ome.tif"))
    for name in ("a.ome.tif", "b.ome.tif"):
        picture = read_image(tmp_path / name)
        assert (picture.frame_interval, list(picture.frame_times)) == (2, stamps)


@pytest.mark.parametrize(
    ("length", "micrometres", "time", "seconds"),
    [("Mm", 1e12, "Ms", 1e6), ("mm", 1e3, "ms", 1e-3), ("Pm", 1e21, "ks", 1e3), ("NM", 1e-3, "Sec", 1)],
)
def test_units_keep_their_case(tmp_path, length, micrometres, time, seconds):
    metadata = {
        "PhysicalSizeX": 1,
        "PhysicalSizeXUnit": length,
        "TimeIncrement": 1,
        "TimeIncrementUnit": time,
    }
    tifffile.imwrite(tmp_path / "a.ome.tif", np.ones((2, 8, 9), "u2"), metadata=metadata | {"axes": "TYX"})
    picture = read_image(tmp_path / "a.ome.tif")
    assert (picture.pixel_size["X"], picture.frame_interval) == pytest.approx((micrometres, seconds))
