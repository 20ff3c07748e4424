import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nbadmm_torch._files import FileError, read_image, write_image


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((8, 3), "YX"),
        ((3, 8, 9), "QYX"),
        ((3, 3, 3), "QYX"),
        ((8, 9, 3), "YXS"),
        ((8, 9, 4), "YXS"),
        ((2, 8, 9, 3), "QYXS"),
    ],
)
def test_axes(tmp_path, shape, axes):
    stored = np.asfortranarray(np.random.default_rng(0).random(shape).astype(">f4"))
    np.save(tmp_path / "a.npy", stored)
    picture = read_image(tmp_path / "a.npy")
    assert_array_equal(picture.data, stored)
    assert picture.axes == axes


def test_a_constant_fourth_sample_is_alpha(tmp_path):
    stored = np.random.default_rng(0).integers(0, 9, (8, 9, 4))
    stored[..., 3] = 255
    np.save(tmp_path / "a.npy", stored)
    picture = read_image(tmp_path / "a.npy")
    assert_array_equal(picture.data, stored[..., :3])
    write_image(tmp_path / "b.NPY", picture)
    assert_array_equal(np.load(tmp_path / "b.NPY"), stored)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.full((2, 2), None), "pickled"),
        (np.ones((2, 2), complex), "complex"),
        (np.ones((2, 2), "i4,f4"), "records"),
        (np.full((2, 2), "a"), "not real numbers"),
        (np.ones(5), "not an image"),
        (np.ones((0, 5)), "not an image"),
    ],
)
def test_other_arrays_are_refused(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(FileError, match=cause):
        read_image(tmp_path / "a.npy")
