import sys

import dask.array
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

from nbadmm_torch._files import FileError, Picture, images_in, open_images, read_image, write_image
from tests.files.sets import every_image, planes

pytestmark = pytest.mark.filterwarnings("error")
STACK = planes(6, 0).reshape(3, 2, 12, 16)


def add_image(group, data, **more):
    """As version 0.4 has it, with a coarser level and labels."""
    axes = [{"name": "t", "type": "time", "unit": "millisecond"}, {"name": "dye", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    datasets = []
    for level in (1, 2):
        part = data[..., ::level, ::level]
        group.create_array(f"s{level}", shape=part.shape, dtype=part.dtype, chunks=(1, 1, 8, 8))[...] = part
        scale = {"type": "scale", "scale": [1, 1, 100 * level, 50 * level]}
        datasets.append({"path": f"s{level}", "coordinateTransformations": [scale]})
    overall = [{"type": "scale", "scale": [20, 1, 2, 2]}]
    multiscale = {"version": "0.4", "axes": axes, "datasets": datasets, "coordinateTransformations": overall}
    group.attrs.update(multiscales=[multiscale], **more)
    group.create_group("labels/cells").attrs["multiscales"] = [multiscale]


@pytest.fixture
def store(tmp_path):
    omero = {"channels": [{"label": "DAPI", "color": "0000FF"}, {"label": "GFP", "color": "00FF00"}]}
    add_image(zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2), STACK, omero=omero)
    return tmp_path / "a.zarr"


def test_calibration_and_channels_survive(store, tmp_path):
    write_image(tmp_path / "b.ome.zarr", read_image(store))
    group = zarr.open_group(tmp_path / "b.ome.zarr", mode="r")
    (multiscale,), channels = group.attrs["ome"]["multiscales"], group.attrs["ome"]["omero"]["channels"]
    (dataset,) = multiscale["datasets"]
    assert_array_equal(group[dataset["path"]], STACK)
    assert group[dataset["path"]].metadata.dimension_names == tuple("tcyx")
    assert [axis.get("unit") for axis in multiscale["axes"]] == ["second", None, "micrometer", "micrometer"]
    assert dataset["coordinateTransformations"][0]["scale"] == pytest.approx([0.02, 1, 0.2, 0.1])
    assert [(c["label"], c["color"]) for c in channels] == [("DAPI", "0000FF"), ("GFP", "00FF00")]


def test_axes_take_the_standard_order(tmp_path):
    write_image(tmp_path / "a.zarr", Picture(STACK, "ZCYX"))
    picture = read_image(tmp_path / "a.zarr")
    assert (picture.axes, picture.pixel_size) == ("CZYX", {})
    assert_array_equal(picture.data, STACK.swapaxes(0, 1))
    with pytest.raises(FileError, match="one axis besides"):
        write_image(tmp_path / "b.zarr", Picture(STACK, "QCYX"))


def test_a_plate(tmp_path):
    root = zarr.open_group(tmp_path / "plate.zarr", mode="w", zarr_format=2)
    for n, field in enumerate(["A/2/0", "A/10/0"]):
        add_image(root.create_group(field), STACK + n)
    found = {picture.name: picture.data for picture in every_image(tmp_path / "plate.zarr")}
    np.testing.assert_equal(list(found.items()), [("A/2/0", STACK), ("A/10/0", STACK + 1)])
    assert images_in(tmp_path, recursive=True) == [tmp_path / "plate.zarr"]


def test_a_bare_array_is_refused(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(9, 9), dtype="u2")
    with pytest.raises(FileError, match="no OME multiscales"):
        read_image(tmp_path / "a.zarr")


def test_a_damaged_chunk_is_found_only_when_it_is_read(store):
    (store / "s1" / "2.1.0.0").write_bytes(b"damage")
    with open_images(store, lazy=True, max_bytes=STACK.nbytes - 1) as (image,):
        lazy = image.read().data
        assert_array_equal(lazy[:2], STACK[:2])
        with pytest.raises(FileError, match="corrupt"):
            lazy.compute()


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.tif"])
def test_a_lazy_picture_is_written_with_each_chunk_computed_once(tmp_path, name):
    seen, lazy = [], dask.array.from_array(STACK, chunks=((2, 1), 1, (5, 7), 9))
    lazy = lazy.map_blocks(lambda chunk: seen.append(chunk) or chunk, meta=STACK[:0])
    write_image(tmp_path / name, Picture(lazy, "TCYX"))
    written = tifffile.imread(tmp_path / name) if "tif" in name else zarr.open(tmp_path / name)["0"]
    assert_array_equal(written, STACK)
    assert (len(seen), written.dtype) == (lazy.npartitions, np.float32)


def test_a_store_is_replaced_whole_or_not_at_all(store, tmp_path):
    with pytest.raises(FileExistsError):
        write_image(store, Picture(STACK, "TCYX"))
    with pytest.raises(FileError, match="do not fit"):
        write_image(store, Picture(dask.array.from_array(STACK * 99), "TCYX"), force=True, dtype="uint8")
    assert_array_equal(read_image(store).data, STACK)
    write_image(store, Picture(STACK[0], "CYX"), force=True)
    assert sorted(path.name for path in store.iterdir()) == ["0", "zarr.json"]
    assert list(tmp_path.iterdir()) == [store]


def test_no_other_folder_is_replaced(tmp_path):
    (tmp_path / "work.zarr").mkdir()
    with pytest.raises(IsADirectoryError):
        write_image(tmp_path / "work.zarr", Picture(STACK, "TCYX"), force=True)


def test_a_missing_extra_is_named(store, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(FileError, match=r"\[instruments\]"):
        read_image(store)
    with pytest.raises(FileError, match=r"\[instruments\]"):
        write_image(tmp_path / "b.zarr", Picture(STACK, "TCYX"))


def space(unit, names="yx"):
    return [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name in names]


def write_version_6(path, data, systems, transformation, common=(), **options):
    group = zarr.open_group(path, mode="w")
    stored = group.create_array("0", shape=data.shape, dtype=data.dtype, **options)
    stored[...] = data
    multiscale = {
        "coordinateSystems": [{"name": name, "axes": axes} for name, axes in systems.items()],
        "datasets": [{"path": "0", "coordinateTransformations": [transformation]}],
        "coordinateTransformations": list(common),
    }
    group.attrs["ome"] = {"version": "0.6", "multiscales": [multiscale]}


SCALE = {"type": "scale", "scale": [0.25, 0.5]}
TO_OWN = {"input": {"path": "0"}, "output": {"name": "own"}}
SEQUENCE = {"type": "sequence", "transformations": [SCALE, {"type": "translation", "translation": [7, 9]}]}
TO_OTHER = {"type": "scale", "scale": [4, 4], "input": {"name": "own"}, "output": {"name": "other"}}


@pytest.mark.parametrize(
    ("own_axes", "transformation", "sizes"),
    [
        (space("micrometer"), SCALE | TO_OWN, [0.25, 0.5]),
        (space("micrometer"), SCALE | {"input": "0", "output": "own"}, [0.25, 0.5]),
        (space("micrometer"), SEQUENCE | TO_OWN, [0.25, 0.5]),
        (space("micrometer"), {"type": "identity"} | TO_OWN, [1, 1]),
        (space("nanometer", "ji"), {"type": "scale", "scale": [-250, 500]} | TO_OWN, [0.25, 0.5]),
        (space(None), SCALE | TO_OWN, [1000, 2000]),
    ],
)
def test_version_0_6(tmp_path, own_axes, transformation, sizes):
    systems = {"first": space("meter"), "own": own_axes, "other": space("millimeter")}
    write_version_6(tmp_path / "a.zarr", STACK[0, 0], systems, transformation, [TO_OTHER])
    picture = read_image(tmp_path / "a.zarr")
    assert_array_equal(picture.data, STACK[0, 0])
    assert picture.pixel_size == pytest.approx(dict(zip("YX", sizes, strict=True)))


def test_version_0_6_with_time_and_channels(tmp_path):
    axes = [{"name": "time", "type": "time", "unit": "millisecond"}, {"name": "dye", "type": "channel"}]
    scale = {"type": "scale", "scale": [20, 1, 0.25, 0.5]}
    write_version_6(tmp_path / "a.zarr", STACK, {"own": axes + space("micrometer")}, scale | TO_OWN)
    picture = read_image(tmp_path / "a.zarr")
    assert (picture.axes, picture.frame_interval) == ("TCYX", pytest.approx(0.02))
    write_version_6(tmp_path / "b.zarr", STACK, {"own": space("micrometer")}, SCALE | TO_OWN)
    with pytest.raises(FileError, match="does not name each of the 4 axes"):
        read_image(tmp_path / "b.zarr")


@pytest.mark.parametrize("fill", [0, 100, np.nan])
@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {}, {"shards": (12, 16)}], ids=["2", "3", "shards"])
@pytest.mark.parametrize("lazy", [False, True])
def test_chunks_that_were_never_written(tmp_path, monkeypatch, fill, layout, lazy):
    monkeypatch.setattr("nbadmm_torch._files.lazy._LAZY_FROM", 10)
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=layout.get("zarr_format", 3))
    options = {"shards": layout.get("shards"), "config": {"write_empty_chunks": True}}
    stored = group.create_array("0", shape=(11, 16), dtype="f4", chunks=(4, 8), fill_value=fill, **options)
    expected = np.full((11, 16), fill, "f4")
    expected[:4] = STACK[0, 0, :4]
    expected[0, 0] = 0
    stored[:8] = expected[:8]  # The second row of chunks is written, with nothing but the fill value.
    group.attrs["multiscales"] = [{"axes": space(None), "datasets": [{"path": "0"}]}]
    with open_images(tmp_path / "a.zarr", lazy=lazy) as (image,):
        picture = image.read()
    assert_array_equal(picture.data, expected)
    if fill == 0:
        assert picture.mask is None
    else:
        assert_array_equal(picture.mask, np.indices((11, 16))[0] < 8)
