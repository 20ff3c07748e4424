import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nbadmm_torch._files import FileError, Picture, images_in, open_images, read_image, write_image
from nbadmm_torch._files.errors import NotAnImage

pytestmark = pytest.mark.filterwarnings("error")
MATRIX = [[5, 2.5, 1200], [7, 0, -3]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return read_image(tmp_path / "a.csv", **options).data

    return read


@pytest.mark.parametrize(
    "text",
    [
        "5,2.5,1200\n7,0,-3",
        "5, 2.5, 1200,\r\n\r\n7, 0, -3,\r\n,,,\r\n",
        "5\t2.5\t1200\r7\t0\t-3\r",
        "5,\t2.5,\t1200\n7,\t0,\t-3\n",
        "# saved by NumPy\n  5.0e0  2.5 1.2E+03\n  7  0  -3\n",
        "5 2,5 1200\n7 0 -3\n",
        "sep=;\n5;2,5;1.200\n7;0;−3\n",
        "5;2,5;1\u00a0200\n7;0;-3\n",
        '"5","2.5","1,200"\n"7","0","-3"\n',
        '5,"2,5",1200\n7,0,-3\n',
        " ,X0,X1,X2\n1,5,2.5,1200\n2,7,0,-3\n",
        " \tLabel\tX0\tX1\tX2\n1\tcell\t5\t2.5\t1200\n2\tcell\t7\t0\t-3\n",
        " ,X0,X1,X2,Note\nno.,adu,adu,adu,-\n1.0,5,2.5,1200,good\n2.0,7,0,-3,good\n",
        "X10,X8,X9\n1200,5,2.5\n-3,7,0\n",
        "X0,X1,X2\n5,2.5,1200\n7,0,-3\n",
        ",0,1,2\n0,5,2.5,1200\n1,7,0,-3\n",
        '"V1" "V2" "V3"\n"1" 5 2.5 1200\n"2" 7 0 -3\n',
        "Cell 4; raw,,\nExposure,100,\n,,\n5,2.5,1200\n7,0,-3\nEnd of export\n",
        "Exported on 3 May 2024 at 10\n5 2.5 1200\n7 0 -3\n",
        "Y0,5,2.5,1200\nY1,7,0,-3\n",
        "Row 1,5,2.5,1 200\nRow 2,7,0,-3\n",
        "5,0 2,5 1200,0\n7,0 0,0 -3,0\n",
        "5,0;2,5;1 200,0\n7,0;0,0;-3,0\n",
        ",,,\n,5,2.5,1200\n,7,0,-3\n",
    ],
)
def test_spellings_of_one_matrix(read, text):
    assert_array_equal(read(text), MATRIX)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert_array_equal(read("Größe in µm\n5;2,5;1200\n7;0;-3\n", encoding), MATRIX)


def test_missing_cells_are_nan(read):
    nan = np.nan
    assert_array_equal(
        read(",4,NaN\n#N/A,6,\nNA,1,2\n8,,3"), [[nan, 4, nan], [nan, 6, nan], [nan, 1, 2], [8, nan, 3]]
    )


def test_the_decimal_mark_can_be_given(read):
    assert_array_equal(read("1,234;5\n6;7", decimal=","), [[1.234, 5], [6, 7]])
    assert_array_equal(read("1,234;5\n6;7", decimal="."), [[1234, 5], [6, 7]])
    assert_array_equal(read("1.234\t5.000\n6.000\t7.000"), [[1.234, 5], [6, 7]])


def test_column_numbers_without_an_index(read):
    with pytest.warns(UserWarning, match="line 1 was taken as column numbers"):
        assert_array_equal(read("0,1,2\n5,2.5,1200\n7,0,-3"), MATRIX)
    assert_array_equal(read("0,1,2\n3,4,5"), [[0, 1, 2], [3, 4, 5]])
    assert_array_equal(read("0.0,1,2\n9,4,5"), [[0, 1, 2], [9, 4, 5]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("5;6\n1,234;7", "line 2: '1,234' .* --decimal"),
        ("5\t6\n1.234\t7", "line 2: '1.234' .* --decimal"),
        ("1,5;6\n2.5;7", "line 2: '2.5' .*--decimal"),
        ("0,1,2\n9,4,5", "line 1: 0, 1, 2 could be column numbers"),
        ("5,oops,7\n1,2,3", "line 1: 'oops' is not a number"),
        ("5,6,7\n#DIV/0!,2,3", "line 2: '#DIV/0!' is not a number"),
        ("5,6,7\n1,2", "line 2 has 2 values but line 1 has 3"),
        ("5,6\n,\n1,2", "line 2 has only empty cells"),
        ("Notes on the experiment\n", "no matrix"),
        ("\n \n", "no matrix"),
        ("PK\3\4\0\0", "binary"),
    ],
)
def test_doubt_is_an_error(read, text, cause):
    with pytest.raises(FileError, match=cause):
        read(text)


def lines(rows, delimiter=","):
    return "".join(delimiter.join(f"{cell:.6g}" for cell in row) + "\n" for row in rows)


RANDOM = np.random.default_rng(0).random((40, 12)) * 90
GRID = [(x, y, 7 * x + y) for y in range(6) for x in range(8)]
STARS = RANDOM[:12, :8] * [5, 5, 90, 0.01, 0.02, 0.01, 0.01, 1] + [0, 0, 900, 0, 18, 150, 2, 0]
TABLES = {
    "grid": lines(GRID),
    "headed grid": "x\ty\tvalue\n" + lines(GRID, "\t"),
    "commented grid": "# x y z\n" + lines(GRID, " "),
    "grid as rows": lines(np.transpose(GRID)),
    "stars": lines(RANDOM[:, :3]),
    "few stars": "X,Y,Flux\n" + lines(RANDOM[:4, :3]),
    "spectrum": lines(RANDOM[:, :2], ";"),
    "results": " ,Area,Mean,StdDev,Min,Max,X,Y,XM,YM\n" + lines(np.c_[1:13, RANDOM[:12, :9]]),
    "catalogue": lines(np.c_[101:141, RANDOM]),
    "numbered": lines(np.c_[1:13, RANDOM[:12, :9]]),
    "commented": "# x y z vx vy vz mass radius\n" + lines(RANDOM[:9, :8]),
    "photometry": lines(STARS),
    "photometry as rows": lines(STARS.T),
    "five quantities": lines(STARS[:8, :5]),
}
NOTES = {
    "prose": "Imaged on Tuesday.\nThe 40x objective was dirty.\n",
    "settings": "exposure 100\ngain 2\noffset 100\nbinning 1\nframes 20\nwells 6\n",
    "date": "Session notes\n2024 05 03\nall went well\n",
    "lasers": "ch1 405 460\nch2 488 525\nch3 561 600\n",
    "ragged": "wells\n1 2 3\n4 5\n",
    "log": "".join(f"10:0{n} moved to well {n} of 9\n" for n in range(9)),
    "positions": lines(RANDOM[:14, :6]),
    "column": lines(RANDOM[:, :1]),
    "empty": "",
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_not_even_a_psf(read, name):
    with pytest.raises(FileError, match="is a table and not an image"):
        read(TABLES[name])


def test_notes_and_tables_are_not_images(tmp_path):
    for name, text in (TABLES | NOTES).items():
        (tmp_path / f"{name}.txt").write_text(text)
        with pytest.raises(NotAnImage), open_images(tmp_path / f"{name}.txt") as (image,):
            image.read()
    (tmp_path / "image.csv").write_text(lines(RANDOM))
    (tmp_path / "damaged.csv").write_text(lines(RANDOM)[:-40])
    assert [path.name for path in images_in(tmp_path)] == ["damaged.csv", "image.csv"]


@pytest.mark.parametrize(
    ("heading", "matrix"),
    [
        ("", [[1, 2, 1]]),
        ("", RANDOM[:5, :5]),
        ("", np.pad(RANDOM[:8, :8], 1)),
        ("", np.add.outer(np.arange(2, 22), np.arange(9) * 3)),
        ("", np.rint(RANDOM) / 2),
        ("", np.add.outer(np.arange(20), np.arange(9))),
        ("", RANDOM[:, :9] + 200 * np.array([0, 1, 3, 9, 20, 9, 3, 1, 0])),
        ("", RANDOM.T + 900 * (1 + np.sin(np.arange(40) / 2))),
        ("", RANDOM + 200 * (np.arange(12) % 2)),
        ("# one frame of the cell before the dye\n", RANDOM[:9, :8]),
        ("A,B,C,D,E,F,G,H,I,J,K,L\n", RANDOM),
        ("".join(f"{n * 0.5} µm," for n in range(12)) + "\n", RANDOM),
    ],
)
def test_images_that_resemble_tables(read, heading, matrix):
    np.testing.assert_allclose(read(heading + lines(matrix)), matrix, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("name", "delimiter"), [("a.csv", ","), ("a.txt", "\t")])
def test_floats_round_trip(tmp_path, name, delimiter, dtype):
    data = np.exp(np.random.default_rng(0).normal(0, 12, (9, 10))).astype(dtype)
    data[0], data[-1] = np.arange(10), np.nan
    write_image(tmp_path / name, Picture(data, "YX"), dtype=dtype)
    assert_array_equal(np.loadtxt(tmp_path / name, dtype, delimiter=delimiter), data)
    assert_array_equal(read_image(tmp_path / name).data.astype(dtype), data)


def test_a_strip_is_an_image(tmp_path):
    (tmp_path / "a.csv").write_text(lines(RANDOM.T[:6]))
    with open_images(*images_in(tmp_path)) as (image,):
        assert image.read().data.shape == (6, 40)


@pytest.mark.parametrize("shape", [(2, 3), (3, 3), (4, 4), (4, 6)])
def test_a_tiny_matrix_is_an_image_only_when_it_is_named(tmp_path, shape):
    (tmp_path / "a.csv").write_text(lines(RANDOM[: shape[0], : shape[1]]))
    with pytest.warns(UserWarning, match="could be a list"), open_images(tmp_path / "a.csv") as (image,):
        assert image.read().data.shape == shape
    with pytest.raises(FileError, match="holds no image"):
        images_in(tmp_path)


def test_full_width_digits(tmp_path):
    (tmp_path / "a.csv").write_text("１．５,2\n3,４\n", encoding="utf-8")
    assert read_image(tmp_path / "a.csv").data.tolist() == [[1.5, 2], [3, 4]]


def test_commas_that_could_be_decimal_marks_or_separators(read):
    text = "123,5 567,5\n234,5 678,5\n"
    with pytest.raises(FileError, match=r"line 1: .* could be decimal marks or separators; .* --decimal"):
        read(text)
    assert_array_equal(read(text, decimal=","), np.loadtxt(text.replace(",", ".").splitlines()))
    assert_array_equal(read(text, decimal="."), [[123, 5567, 5], [234, 5678, 5]])


@pytest.mark.parametrize(
    ("title", "encoding"),
    [("細胞の画像", "shift_jis"), ("细胞图像", "gbk"), ("Клетка", "cp1251"), ("Intensité", "mac_roman")],
)
def test_titles_in_other_code_pages(read, title, encoding):
    assert_array_equal(read(f"{title}\n5,2.5,1200\n7,0,-3\n", encoding), MATRIX)
