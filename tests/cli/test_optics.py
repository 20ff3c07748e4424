"""Optics on the command line: fitted to beads, stored, and taken from a file's metadata."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import nbadmm_torch as nb
from nbadmm_torch._cli.restore.panels import draw_restoration
from nbadmm_torch._files import read_image
from tests.cli.test_psf import save
from tests.psf.test_fitting import MILD, record_bead

WATER = "--na 1.2 --refractive-index 1.33 --wavelength 520"


def save_ome(name, channels, objective='LensNA="1.2" Immersion="Water" NominalMagnification="60"'):
    listed = "".join(f'<Channel ID="Channel:{i}" SamplesPerPixel="1" {c}/>' for i, c in enumerate(channels))
    xml = f"""<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
        <Instrument ID="Instrument:0">
            <Objective ID="Objective:0" LensNA="0.3" Immersion="Air"/>
            <Objective ID="Objective:1" {objective}/>
        </Instrument>
        <Image ID="Image:0"><ObjectiveSettings ID="Objective:1"/>
            <Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SizeX="24" SizeY="24" SizeZ="1"
                SizeT="1" SizeC="{len(channels)}" PhysicalSizeX="0.1" PhysicalSizeY="0.1">
                {listed}<TiffData/></Pixels>
        </Image></OME>"""
    pixels = np.ones((len(channels), 24, 24), np.uint16)
    tifffile.imwrite(name, pixels, description=xml, metadata=None, photometric="minisblack")


@pytest.mark.slow
def test_fitted_optics_are_drawn_for_each_image(nbadmm, chosen):
    np.save("beads.npy", record_bead())
    said = nbadmm(f"psf beads.npy {WATER} --pixel-size 0.25,0.1,0.1 -o optics.json --picture psf.png").stdout
    assert "1 of 1 spots, leaving" in said and "aberrations of 0.10" in said and "Z11 (spherical)" in said
    assert Image.open("psf.png").width == 2500

    save("in.tif", np.ones((20, 24, 24)), "ZYX", pixel=0.15)
    psf, _ = chosen("in.tif --psf optics.json")
    origin = json.loads(Path("optics.json").read_text())["channels"][0]["origin"]
    other = type(MILD)(pixel_size=(0.3, 0.15, 0.15), aberrations=MILD.aberrations)
    expected = other.image_point(psf.shape, np.array(psf.shape) // 2 - np.divide(origin, other.pixel_size))
    assert len(psf) == 39
    np.testing.assert_allclose(psf, expected / expected.sum(), atol=0.03 * psf.max())


def test_ome_metadata_gives_each_channel_its_optics_and_options_overrule_it(chosen):
    confocal = 'AcquisitionMode="SpinningDiskConfocal" PinholeSize="36.6" ExcitationWavelength="561"'
    wide = 'AcquisitionMode="WideField" ExcitationWavelength="405" EmissionWavelengthUnit="um"'
    save_ome("in.ome.tif", [f'{confocal} EmissionWavelength="600"', f'{wide} EmissionWavelength="0.6"'])
    lens = {"na": 1.2, "wavelength": 0.6, "refractive_index": 1.333, "pixel_size": 0.1}
    psf, said = chosen("in.ome.tif --optics-from-file")
    np.testing.assert_allclose(psf[0], nb.optical_psf(**lens, pinhole=1, excitation=0.561), atol=1e-6)
    np.testing.assert_allclose(psf[1], nb.optical_psf(**lens), atol=1e-6)
    assert "from the file: NA, refractive index, emission, excitation, pinhole" in said

    psf, said = chosen("in.ome.tif --optics-from-file --na 1.1 --pinhole 0.5")
    expected = nb.optical_psf(**lens | {"na": 1.1}, pinhole=0.5, excitation=0.405)
    np.testing.assert_allclose(psf[1], expected, atol=1e-6)
    assert "from the file: refractive index, emission, excitation)" in said


def test_what_the_file_lacks_is_asked_for(nbadmm):
    save_ome("in.ome.tif", ['AcquisitionMode="LaserScanningConfocalMicroscopy"'], 'LensNA="1.2"')
    said = nbadmm("psf --like in.ome.tif --optics-from-file -o psf.tif", code=1).stderr
    assert "give --refractive-index and --wavelength and --pinhole" in said


@pytest.mark.filterwarnings("ignore:.*holds the images")
@pytest.mark.parametrize(
    ("name", "channels", "first", "airy_units"),
    [
        ("nikon_cluster.nd2", 2, (0.95, 1, 525, 488), 0.947),
        ("zeiss_lsm_2scenes.czi", 1, (1.4, 1.518, 578.6, 561), 8.699),
        ("leica_lambda_sweep.lif", 20, (1.3, 1.46, 550, 543), 0.9076 * 580 / 550),
    ],
)
def test_the_optics_of_instrument_files(data, name, channels, first, airy_units):
    optics = read_image(data / "instruments" / name).optics
    assert (
        len(optics) == channels and optics[0][:4] == pytest.approx(first, rel=1e-4) and optics[0].is_confocal
    )
    assert optics[0].pinhole == pytest.approx(airy_units * 1.22e-3 * first[2] / first[0], rel=1e-3)


def test_the_picture_of_a_volume_has_side_views_through_its_brightest_voxel():
    class Result:
        image = np.zeros((2, 6, 10, 12))
        fitted = np.ones((2, 3, 5, 6))
        gain, offset, r, read_noise = 1.0, 0.0, np.inf, 0.0

    Result.image[1, 4, 2, 9] = 7
    counts = np.ones((2, 3, 5, 6))
    counts[1, 2, 1, 4] = 5
    rows = draw_restoration(counts, Result, (0.3, 0.1, 0.1), alike=False)
    assert [row[1].image.shape for row in rows] == [(10, 12), (10, 12), (6, 12), (6, 10)]
    assert all(row[0].image.max() == 5 and row[1].image.max() == 7 for row in rows)
    assert rows[2][1].stretched and rows[2][1].aspect == pytest.approx(3) and rows[3][2].image.max() == 4


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("psf -o out.tif --optics-from-file", "needs a file"),
        ("psf a.npy -o out.tif --bead-diameter 100", "needs both"),
        (f"psf a.npy -o out.tif {WATER} --bead-diameter 0.1", "nanometres"),
        (f"psf a.npy -o out.tif {WATER} --grid 2", "takes no optics"),
        (f"psf a.npy -o out.tif {WATER}", "--pixel-size"),
        ("psf a.npy -o out.json", "needs --na"),
        ("restore a.npy -o out.tif --psf a.json", "does not hold optics"),
        ("restore a.npy -o out.tif --psf a.json --psf a.npy", "neither with images"),
        ("restore a.npy -o out.tif --psf a.npy --optics-from-file", "not both"),
    ],
)
def test_trouble_is_named(nbadmm, line, cause):
    np.save("a.npy", np.ones((24, 24)))
    Path("a.json").write_text("[]")
    assert cause in nbadmm(line, code=1).stderr
