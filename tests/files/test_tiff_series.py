import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from nbadmm_torch._files import FileError, read_image
from tests.files.sets import every_image, planes, write_set

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("style", ["whole", "no uuids", "same uuid", "companion", "master", "also shaped"])
def test_each_position_comes_from_its_own_file(tmp_path, style):
    stacks = {"a.ome.tif": planes(2, 0), "b.ome.tif": planes(3, 1)}
    write_set(tmp_path, [[item] for item in stacks.items()], style)
    for number, (name, stack) in enumerate(stacks.items()):
        (picture,) = every_image(tmp_path / name)
        assert_array_equal(picture.data, stack)
        assert (picture.axes, picture.channel_names) == ("TYX", (f"dye {number}",))
        assert picture.pixel_size["X"] == number + 1


def test_a_position_needs_no_other_and_may_be_renamed(tmp_path):
    write_set(tmp_path, [[("a.ome.tif", planes(2, 0))], [("b.ome.tif", planes(2, 1))]])
    (tmp_path / "a.ome.tif").unlink()
    picture = read_image((tmp_path / "b.ome.tif").rename(tmp_path / "c.tif"))
    assert_array_equal(picture.data, planes(2, 1))
    assert picture.channel_names == ("dye 1",)


def test_a_renamed_file_that_nothing_identifies_is_refused(tmp_path):
    write_set(tmp_path, [[("a.ome.tif", planes(2, 0))], [("b.ome.tif", planes(2, 1))]], "no uuids")
    with pytest.raises(FileError, match=r"a\.ome\.tif, b\.ome\.tif\); restore its name"):
        read_image((tmp_path / "b.ome.tif").rename(tmp_path / "c.tif"))


def test_a_missing_companion_leaves_the_pages(tmp_path):
    write_set(tmp_path, [[("a.ome.tif", planes(2, 0))]], "companion")
    (tmp_path / "set.companion.ome").unlink()
    with pytest.warns(UserWarning, match="unknown without set.companion.ome"):
        assert_array_equal(read_image(tmp_path / "a.ome.tif").data, planes(2, 0))


@pytest.mark.parametrize("style", ["whole", "companion", "master"])
def test_an_image_spread_over_files_is_read_whole_from_any(tmp_path, style):
    stack = planes(5, 0)
    write_set(tmp_path, [[("a.ome.tif", stack[:3]), ("b.ome.tif", stack[3:])]], style)
    for name in "ab":
        assert_array_equal(read_image(tmp_path / f"{name}.ome.tif").data, stack)
    (tmp_path / "b.ome.tif").unlink()
    with pytest.raises(FileError, match=r"b\.ome\.tif"):
        read_image(tmp_path / "a.ome.tif")


def test_another_files_description_is_not_believed(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", planes(5, 0), ome=True, metadata={"axes": "ZYX"})
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        tifffile.imwrite(tmp_path / "b.tif", planes(1, 1)[0], description=file.ome_metadata)
    with pytest.warns(UserWarning, match="OME metadata is not used"):
        assert_array_equal(read_image(tmp_path / "b.tif").data, planes(1, 1)[0])


@pytest.mark.parametrize(
    "options",
    [
        lambda n: {},
        lambda n: {"metadata": None},
        lambda n: {"metadata": {"frame": n}, "compression": "zlib" if n % 2 else None},
        lambda n: {"metadata": None if n else {}},
        lambda n: {"imagej": True} if n == 0 else {"metadata": None, "append": "force"},
    ],
)
def test_appended_pages_are_one_stack(tmp_path, options):
    for n, plane in enumerate(planes(5, 0)):
        tifffile.imwrite(tmp_path / "a.tif", plane, **{"append": n > 0} | options(n))
    picture = read_image(tmp_path / "a.tif")
    assert picture.axes == "QYX"
    assert_array_equal(picture.data, planes(5, 0))


def test_appended_time_points_keep_their_axis(tmp_path):
    for plane in planes(3, 0):
        tifffile.imwrite(tmp_path / "a.tif", plane[None], append=True, metadata={"axes": "TYX"})
    picture = read_image(tmp_path / "a.tif")
    assert (picture.axes, picture.data.shape) == ("TYX", planes(3, 0).shape)


@pytest.mark.parametrize("metadata", [{}, None])
def test_smaller_pages_are_images_unless_they_are_marked_as_previews(tmp_path, metadata):
    (plane,) = planes(1, 0)
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(plane, metadata=metadata)
        file.write(plane[::2, ::2] + 1, metadata=metadata)
        file.write(plane[:3, :5], metadata=metadata, subfiletype=1)
    found = [picture.data for picture in every_image(tmp_path / "a.tif")]
    np.testing.assert_equal(found, [plane, plane[::2, ::2] + 1])


def test_pages_beyond_the_metadata_are_not_dropped_in_silence(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", planes(2, 0), ome=True)
    tifffile.imwrite(tmp_path / "a.tif", planes(1, 1), append="force", metadata=None)
    with pytest.warns(UserWarning, match="leaves out 1 of its pages"):
        read_image(tmp_path / "a.tif")


def test_micro_manager_without_its_ome_metadata(data, tmp_path):
    whole = data / "instruments" / "micromanager_2positions.ome.tif"
    (tmp_path / "a.tif").write_bytes(whole.read_bytes().replace(b"</OME>", b"      "))
    picture = read_image(tmp_path / "a.tif")
    assert (picture.axes, picture.pixel_size["X"]) == ("TQYX", pytest.approx(5.2304, rel=1e-3))
    assert_array_equal(picture.data.swapaxes(0, 1), [position.data for position in every_image(whole)])


@pytest.mark.parametrize("style", ["whole", "companion"])
def test_a_file_under_anothers_name_is_refused(tmp_path, style):
    write_set(tmp_path, [[(f"{n}.ome.tif", planes(2, n))] for n in (1, 2, 3)], style)
    for n in (1, 2, 3):
        (tmp_path / f"{n}.ome.tif").rename(tmp_path / f"{n - 1}.ome.tif")
    assert read_image(tmp_path / "0.ome.tif").channel_names == ("dye 0",)
    for n in (1, 2):
        with pytest.raises(FileError, match=f"by its UUID this is {n + 1}.ome.tif"):
            read_image(tmp_path / f"{n}.ome.tif")


def test_a_companion_says_what_it_is(tmp_path):
    write_set(tmp_path, [[("a.ome.tif", planes(2, 0))]], "companion")
    with pytest.raises(FileError, match="only the metadata"):
        read_image(tmp_path / "set.companion.ome")


@pytest.mark.parametrize("odd", [planes(1, 1)[0, :8, :9], planes(1, 1)[0].astype("i2") - 70])
def test_one_odd_page_among_many_is_its_own_image(tmp_path, odd):
    stack = planes(11, 0)
    for page in [*stack[:3], odd, *stack[3:]]:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True, metadata=None)
    np.testing.assert_equal([picture.data for picture in every_image(tmp_path / "a.tif")], [stack, odd])


@pytest.mark.parametrize("metadata", [{}, None])
def test_pages_keep_their_own_pixel_size(tmp_path, metadata):
    stack = planes(9, 0)
    for n, page in enumerate(stack):
        size = {"resolution": (1e4 if n < 7 else 5e3,) * 2, "resolutionunit": "CENTIMETER"}
        tifffile.imwrite(tmp_path / "a.tif", page, append=True, metadata=metadata, **size)
    found = [(picture.data, picture.pixel_size["X"]) for picture in every_image(tmp_path / "a.tif")]
    np.testing.assert_equal(found, [(stack[:7], 1), (stack[7:], 2)])


@pytest.mark.parametrize(
    ("name", "dtype", "metadata"), [("a.tif", "u1", None), ("a.ome.tif", "u2", {"Name": "thumbnail"})]
)
def test_a_thumbnail_is_no_second_image(tmp_path, name, dtype, metadata):
    (plane,) = planes(1, 0)
    with tifffile.TiffWriter(tmp_path / name) as file:
        file.write(plane[::4, ::4].astype(dtype), metadata=metadata)
        file.write(plane, metadata=metadata and {})
    with pytest.warns(UserWarning, match="3×4 is passed over"):
        np.testing.assert_equal([picture.data for picture in every_image(tmp_path / name)], [plane])
