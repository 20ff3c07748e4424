"""`--read-noise` and `--variance`."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import nbadmm_torch as nb
from tests.files.sets import planes

IMAGE = planes(1, 0)[0]
VARIANCE = np.random.default_rng(0).uniform(20, 40, IMAGE.shape)
QUICK = "--regulariser uniform --tau 0.1"


def write_survey(name, uncertainty, extension="VAR", **cards):
    second = fits.ImageHDU(uncertainty, fits.Header(cards), name=extension)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(IMAGE, name="SCI"), second]).writeto(name)


def report():
    return json.loads(Path("r.json").read_text())


def test_the_read_noise_is_used_and_reported(nbadmm):
    np.save("a.npy", IMAGE)
    said = nbadmm(f"restore a.npy -o b.npy {QUICK} --gain 1 --offset 0 --read-noise 3 --report r.json").stdout
    assert "read noise 3)" in said and report()["read_noise"] == 3
    expected = nb.restore(IMAGE, regulariser="uniform", tau=0.1, gain=1, offset=0, read_noise=3)
    assert_allclose(np.load("b.npy"), expected.image, rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_a_variance_gives_what_it_does_in_python(nbadmm):
    write_survey("a.fits", VARIANCE)
    nbadmm(f"restore a.fits -o b.npy {QUICK} --variance a.fits[VAR] --report r.json --picture b.png")
    expected = nb.restore(IMAGE, regulariser="uniform", tau=0.1, variance=VARIANCE)
    assert_allclose(np.load("b.npy"), expected.image, rtol=1e-5)
    assert report()["read_noise"] == "map"
    assert report()["median_read_noise"] == pytest.approx(np.median(expected.read_noise))


@pytest.mark.parametrize(
    ("extension", "power", "cards"),
    [("VAR", 1, {}), ("ERR", 0.5, {}), ("IVAR", -1, {}), ("UNCERT", 1, {"UTYPE": "VarianceUncertainty"})],
)
def test_errors_and_weights_become_a_variance(nbadmm, given, extension, power, cards):
    write_survey("a.fits", VARIANCE**power, extension, **cards)
    said = nbadmm(f"restore a.fits[SCI] -o b.fits --variance a.fits[{extension}]").stderr
    assert_allclose(given[0]["variance"], VARIANCE)
    assert ("is taken to hold" in said) == (power != 1)


def test_each_input_may_bring_its_own_variance(nbadmm, given):
    Path("in").mkdir()
    write_survey("in/a.fits", VARIANCE)
    write_survey("in/b.fits", 2 * VARIANCE)
    nbadmm("restore in -o out --variance [VAR]")
    nbadmm("restore in -o scene.fits --views --variance [VAR]")
    assert_array_equal([call["variance"] for call in given[:2]], [VARIANCE, 2 * VARIANCE])
    assert_array_equal(given[2]["variance"], [VARIANCE, 2 * VARIANCE])
    assert nbadmm("restore in -o out --variance [VAR] --resume").stdout.count("kept") == 2
    assert "other settings" in nbadmm("restore in -o out --variance [SCI] --resume", code=1).stderr
    assert "a.fits: has no image in HDU X" in nbadmm("restore in -o other --variance [X]", code=1).stderr
