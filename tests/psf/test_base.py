import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.modeling.models import Moffat2D

import nbadmm_torch as nb
from nbadmm_torch._psf.base import without_base
from nbadmm_torch._psf.window import stacked

OIL = {"na": 1.4, "wavelength": 0.52, "refractive_index": 1.515}
SHAPES = {
    "gaussian": nb.gaussian_psf(21, 1.5),
    "tight": nb.gaussian_psf(10, 2),
    "long": nb.gaussian_psf(21, (1, 4)),
    "moffat": Moffat2D(1, 12, 12, 3, 2.5)(*np.indices((25, 25))),
    "airy": nb.optical_psf(**OIL, pixel_size=0.065),
    "cone": nb.optical_psf(**OIL, pixel_size=(0.2, 0.1, 0.1), size=(11, 41, 41)),
}
WINGS = {
    "lorentzian": Moffat2D(1, 15, 15, 2, 1)(*np.indices((31, 31))),
    "halo": nb.gaussian_psf(21, 1.2) + nb.gaussian_psf(21, 10),
    "cut short": nb.gaussian_psf(9, 10),
    "box": np.ones((9, 9)),
    "padded box": np.pad(np.ones((9, 9)), 4),
    "narrow cone": nb.optical_psf(**OIL, pixel_size=(0.2, 0.1, 0.1), size=(31, 15, 15)),
}


def recorded(psf, peak, base, noise):
    psf = np.asarray(psf, float)
    return peak * psf / psf.max() + base + np.random.default_rng(0).normal(0, noise, psf.shape)


def error(psf, expected):
    """The largest in the transfer function, which is 1 at frequency 0."""
    psf, expected = stacked([np.asarray(x) / np.asarray(x).sum() for x in (psf, expected)])
    return np.abs(np.fft.fftn(psf - expected)).max()


@pytest.mark.parametrize(("peak", "base", "noise"), [(1000, 200, 0), (2000, 500, 4), (5000, 1000, 10)])
@pytest.mark.parametrize("name", SHAPES)
def test_a_base_is_removed(name, peak, base, noise):
    psf = without_base(recorded(SHAPES[name], peak, base, noise), notes := [])
    assert error(psf, SHAPES[name]) < 0.05 and "camera offset" in notes[0]
    assert without_base(psf, notes) is psf


def test_a_base_too_noisy_to_be_merely_subtracted():
    psf = without_base(recorded(SHAPES["gaussian"], 500, 500, 22), [])
    assert psf.min() >= 0 and error(psf, SHAPES["gaussian"]) < 0.08


def test_a_dark_sky_with_true_zeros_is_a_base_too():
    counts = np.random.default_rng(0).poisson(5000 * SHAPES["gaussian"].numpy() + 2).astype(float)
    assert error(without_base(counts, []), SHAPES["gaussian"]) < 0.05


def test_padding_does_not_hide_a_base():
    padded = np.pad(recorded(SHAPES["gaussian"], 1000, 100, 2), ((5, 4), (2, 2)))
    assert error(without_base(padded, []), SHAPES["gaussian"]) < 0.02


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("name", SHAPES | WINGS)
def test_wings_stay(name, noise):
    psf = recorded((SHAPES | WINGS)[name], 1000, 0, noise)
    assert without_base(psf, []) is psf


def test_airy_rings_stay_wherever_the_window_ends():
    for size in (7, 9, 13, 21, 31):
        for pixel in np.arange(0.03, 0.2, 0.01):
            psf = nb.optical_psf(**OIL, pixel_size=pixel, size=size).numpy()
            assert without_base(psf, []) is psf


def test_the_wings_of_real_instruments_stay(data):
    webb = [fits.getdata(data / "instruments/webbpsf_wfi_z087.fits", hdu) for hdu in (0, 1)]
    for psf in (*webb, fits.getdata(data / "fermi/psf.fits.gz"), tifffile.imread(data / "bead3d/kernel.tif")):
        assert without_base(psf, []) is psf
