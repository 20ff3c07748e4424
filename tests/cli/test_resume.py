"""`--resume` goes by what files hold, and never restores an image twice."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from numpy.testing import assert_array_equal

import nbadmm_torch as nb
from nbadmm_torch._files import Picture, read_image, write_image
from tests.files.sets import every_image, planes, write_set

IMAGE, OTHER = planes(2, 0)
ENDINGS = ["tif", "ome.tif", "fits", "fits.gz", "fits.fz", "zarr", "npy", "png", "csv"]


def save(name, values):
    Path(name).parent.mkdir(exist_ok=True)
    write_image(Path(name), Picture(values, "YX"), force=True, dtype="uint16")


@pytest.mark.parametrize("ending", ENDINGS)
def test_another_input_of_the_same_name(nbadmm, doubled, ending):
    save("mon/a.tif", IMAGE)
    save("tue/a.tif", OTHER)
    save("copy/renamed.tif", IMAGE)
    output = Path(f"out.{ending}")
    options = f"-o {output} --dtype uint16 --resume"
    nbadmm(f"restore mon/a.tif {options}")
    assert nbadmm(f"restore copy/renamed.tif {options}").stdout.startswith("kept")
    assert "another input" in nbadmm(f"restore tue/a.tif {options}", code=1).stderr
    assert_array_equal(read_image(output).data, 2 * IMAGE)
    nbadmm(f"restore tue/a.tif {options} --force")
    assert_array_equal(read_image(output).data, 2 * OTHER)


@pytest.mark.parametrize(
    "option", ["psf", "gain", "offset", "read-noise", "variance", "background", "mask", "exposure"]
)
def test_a_file_of_an_option_counts_by_its_content(nbadmm, given, option):
    save("a.tif", IMAGE)
    save("map.tif", IMAGE)
    line = f"restore a.tif -o out.tif --resume --{option}"
    nbadmm(f"{line} map.tif")
    shutil.copy("map.tif", "moved.tif")
    assert "kept" in nbadmm(f"{line} moved.tif").stdout
    save("map.tif", OTHER)
    assert "other settings" in nbadmm(f"{line} map.tif", code=1).stderr
    assert len(given) == 1
    nbadmm(f"{line} map.tif --force")
    assert len(given) == 2


def test_a_model_and_repeated_frames_count_by_their_content(nbadmm, doubled):
    save("a.tif", IMAGE)
    np.save("frames.npy", planes(5, 0))
    nb.NBADMM(None, 10).save("model")
    line = "restore a.tif -o out.tif --model model --frames frames.npy --resume"
    nbadmm(line)
    assert "kept" in nbadmm(line).stdout
    np.save("frames.npy", planes(5, 1))
    assert "wrote" in nbadmm(f"{line} --force").stdout
    Path("model").unlink()
    nb.NBADMM(None, 20).save("model")
    assert "wrote" in nbadmm(f"{line} --force").stdout


def test_another_extension_of_the_same_file(nbadmm, doubled):
    fits.HDUList([fits.PrimaryHDU(IMAGE), fits.ImageHDU(OTHER)]).writeto("a.fits")
    nbadmm("restore a.fits[0] -o out.tif --gain a.fits[0]")
    nbadmm("restore a.fits[1] -o out.tif --gain a.fits[0] --resume", code=1)
    nbadmm("restore a.fits[0] -o out.tif --gain a.fits[1] --resume", code=1)
    nbadmm("restore a.fits[0] -o out.tif --gain a.fits[0] --resume")


def test_a_changed_chunk_of_a_store(nbadmm, doubled):
    save("a.zarr", IMAGE)
    nbadmm("restore a.zarr -o out.tif")
    assert "kept" in nbadmm("restore a.zarr -o out.tif --resume").stdout
    zarr.open_group("a.zarr")["0"][3, 4] = 999
    assert "another input" in nbadmm("restore a.zarr -o out.tif --resume", code=1).stderr


def test_a_changed_view(nbadmm, doubled):
    save("views/a.tif", IMAGE)
    save("views/b.tif", IMAGE)
    line = "restore views -o out.tif --views --resume"
    nbadmm(line)
    assert "kept" in nbadmm(line).stdout
    save("views/b.tif", OTHER)
    assert "another input" in nbadmm(line, code=1).stderr


def test_every_file_of_an_ome_set_counts(nbadmm, doubled):
    line = "restore a.ome.tif -o out.tif --resume --force"
    for seed in (0, 1):
        write_set(Path(), [[("a.ome.tif", planes(2, 0)), ("b.ome.tif", planes(2, seed))]], "companion")
        assert "wrote" in nbadmm(line).stdout
    assert "kept" in nbadmm(line).stdout
    metadata = Path("set.companion.ome")
    metadata.write_text(metadata.read_text().replace('PhysicalSizeX="1"', 'PhysicalSizeX="3"'))
    assert "wrote" in nbadmm(line).stdout


def test_only_the_last_line_of_a_fits_history_counts(nbadmm, doubled):
    save("a.fits", IMAGE)
    nbadmm("restore a.fits -o once.fits")
    nbadmm("restore once.fits -o twice.fits")
    assert "another input" in nbadmm("restore a.fits -o twice.fits --resume", code=1).stderr


def test_errors_and_a_report_of_another_run_are_not_adopted(nbadmm, doubled):
    save("mon/a.tif", IMAGE)
    save("tue/a.tif", OTHER)
    nbadmm("restore mon/a.tif -o mon.tif --bootstrap 3 --errors mon-errors.tif --report mon.json")
    nbadmm("restore tue/a.tif -o tue.tif --bootstrap 3 --errors tue-errors.tif")
    line = "restore tue/a.tif -o tue.tif --bootstrap 3 --errors mon-errors.tif --report mon.json --resume"
    assert "mon-errors.tif was made from another input" in nbadmm(line).stderr
    assert "gain" not in json.loads(Path("mon.json").read_text())


@pytest.mark.parametrize("ending", sorted(set(ENDINGS) - {"zarr", "csv"}))
def test_in_place_an_image_is_restored_once(nbadmm, doubled, ending):
    name = f"a.{ending}"
    save(name, IMAGE)
    line = f"restore {name} -o {name} --mask {name} --dtype uint16 --force --resume"
    assert "wrote" in nbadmm(line).stdout
    assert "kept" in nbadmm(line).stdout
    assert "is a result already" in nbadmm(f"{line} --tau 0.2", code=1).stderr
    assert_array_equal(read_image(Path(name)).data, 2 * IMAGE)


def test_in_place_text_is_left_alone(nbadmm, doubled):
    save("a.csv", IMAGE)
    assert "write another file" in nbadmm("restore a.csv -o a.csv --force --resume", code=1).stderr
    assert_array_equal(read_image(Path("a.csv")).data, IMAGE)


def test_in_place_each_extension_is_restored_once(nbadmm, doubled):
    chips = [fits.ImageHDU(values, name="SCI", ver=n) for n, values in enumerate([IMAGE, OTHER], 1)]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto("a.fits")
    nbadmm("restore a.fits[SCI,2] -o a.fits --force --resume")
    nbadmm("restore a.fits -o a.fits --force --resume", code=1)
    assert "wrote" in nbadmm("restore a.fits[SCI,1] -o a.fits --force --resume").stdout
    assert "kept" in nbadmm("restore a.fits[SCI,2] -o a.fits --force --resume").stdout
    assert_array_equal([picture.data for picture in every_image(Path("a.fits"))], [2 * IMAGE, 2 * OTHER])


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_in_place_a_file_of_several_images(nbadmm, given, name):
    with tifffile.TiffWriter(name) as file:
        file.write(IMAGE)
        file.write(OTHER[:, :12])
    nbadmm(f"restore {name} -o {name} --force --resume")
    assert "kept" in nbadmm(f"restore {name} -o {name} --force --resume").stdout
    assert len(given) == 2


def test_in_place_a_simulation_is_no_result(nbadmm, doubled):
    save("a.fits", IMAGE)
    nbadmm("restore a.fits -o clean.fits")
    nbadmm("simulate clean.fits -o counts.fits")
    assert "wrote" in nbadmm("restore counts.fits -o counts.fits --force --resume").stdout


def test_numpy_reads_a_result_that_has_a_history(nbadmm, doubled):
    save("a.tif", IMAGE)
    nbadmm("restore a.tif -o out.npy")
    assert_array_equal(np.load("out.npy", mmap_mode="r"), 2 * IMAGE)
    with Path("out.npy").open("rb") as file:
        assert_array_equal(np.load(file), 2 * IMAGE)
        assert b"restore a.tif" in np.load(file).item()
