import numpy as np
import pytest
from astropy.io import fits
from scipy import special

from nbadmm_torch._psf.resampling import resampled
from nbadmm_torch._psf.window import displacement, stacked, trimmed


def gaussian(size, sigma, centre):
    line = np.diff(special.ndtr((np.arange(size + 1) - 0.5 - centre) / sigma))
    return np.outer(line, line)


@pytest.mark.parametrize(("size", "centre"), [(25, 12), (24, 12), (24, 11.5)])
@pytest.mark.parametrize("factor", [0.25, 0.7, 1.3, 2, 3.7])
def test_flux_centre_and_shape_are_kept(factor, size, centre):
    psf = resampled(gaussian(size, 2, centre), (factor, factor))
    expected = gaussian(len(psf), 2 / factor, len(psf) // 2)
    np.testing.assert_allclose(psf, expected, atol=0.005 * expected.max())
    assert psf.sum() == pytest.approx(1, abs=1e-7) and np.abs(displacement(psf)).max() < 1e-3


def test_a_sharp_psf_gets_no_negative_light():
    assert resampled(gaussian(9, 0.4, 4), (1 / 3, 1 / 3)).min() >= 0


def test_webbpsfs_own_binning_is_reproduced(data):
    fine, coarse = (fits.getdata(data / "instruments/webbpsf_wfi_z087.fits", hdu) for hdu in (0, 1))
    np.testing.assert_allclose(resampled(fine, (4, 4)), coarse, atol=1e-12)


@pytest.mark.parametrize("shape", [(3, 4), (6, 5), (1, 8)])
def test_padding_and_trimming_keep_the_origin(shape):
    psf = np.random.default_rng(0).uniform(1, 2, shape)
    for size in (8, 9):
        padded = stacked([psf, np.ones((size, size))])[0]
        assert padded[size // 2, size // 2] == psf[shape[0] // 2, shape[1] // 2]
        np.testing.assert_array_equal(trimmed(padded), psf)
