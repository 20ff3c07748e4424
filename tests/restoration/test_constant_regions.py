"""Regions of exactly constant value: borders, wedges, cut-outs and blanked rows."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import nbadmm_torch as nb
from tests.scenes import PSF, scene

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"regulariser": "learned"}
BLURRED = nb.blur(scene(80, 96), PSF).numpy()
DOWN, ACROSS = np.indices(BLURRED.shape)
ROWS = np.isin(DOWN, [20, 41, 42, 70])
WEDGE = ACROSS < 14 - DOWN // 8
HOLE = np.hypot(DOWN - 50, ACROSS - 40) < 12


def counts_of(mean):
    return np.random.default_rng(0).poisson(mean).astype(np.float32)


@pytest.mark.parametrize("brightness", [0.03, 0.3, 30])
@pytest.mark.parametrize("lines", [ROWS, np.isin(ACROSS, [5, 50, 51, 52])], ids=["rows", "columns"])
def test_blanked_lines_are_restored_as_if_masked(lines, brightness):
    counts = counts_of(brightness * BLURRED) * ~lines
    found = nb.restore(counts, PSF, **QUICK)
    expected = nb.restore(counts, PSF, mask=~lines, **QUICK)
    assert "blanked rows" in found.notes[0]
    assert np.abs(found.image - expected.image).mean() < 0.01 * np.sqrt(counts.mean())


@pytest.mark.parametrize("fill", [0, -9999, 65535, 100, 150.5])
@pytest.mark.parametrize("region", [WEDGE, HOLE], ids=["wedge", "hole"])
def test_a_large_region_stays_out_of_the_fit_and_keeps_its_value(region, fill):
    read_noise = np.random.default_rng(1).normal(100, 2, BLURRED.shape)
    image = np.where(region, fill, 2 * counts_of(BLURRED) + read_noise)
    found = nb.restore(image, PSF, **QUICK)
    expected = nb.restore(image, PSF, mask=~region, **QUICK)
    assert (found.image[ndimage.binary_erosion(region, iterations=3)] == fill).all()
    assert np.abs(found.image - expected.image)[~region].mean() < 0.3


@pytest.mark.parametrize("psf", [PSF, None])
@pytest.mark.parametrize(("radius", "level"), [(10, 250), (17, 30)])
def test_cells_that_were_cut_out_keep_a_dark_background(radius, level, psf):
    cells = np.hypot(DOWN % 40 - 20, ACROSS % 48 - 24) < radius
    counts = counts_of(nb.blur(level * cells, PSF).numpy().clip(0)) * cells
    image = nb.restore(counts, psf).image
    assert not image[~ndimage.binary_dilation(cells, iterations=2)].any()
    assert image.sum() == pytest.approx(counts.sum(), rel=0.15)


def test_without_a_psf_thin_black_lines_stay_black():
    strokes = (DOWN % 16 == 5) & (ACROSS % 24 < 15)
    found = nb.restore(counts_of(200.0 * ~strokes))
    assert found.image[strokes].max() < 10
    assert found.notes == ()


@pytest.mark.parametrize("sigma", [0.7, 1.2, 4])
@pytest.mark.parametrize("peak", [3, 100, 1e4])
def test_the_darkness_between_stars_is_data(peak, sigma):
    stars = np.zeros(BLURRED.shape)
    stars[[20, 30, 62], [20, 70, 41]] = peak * 2 * np.pi * sigma**2 * np.array([1, 0.3, 0.1])
    psf = nb.gaussian_psf(49, sigma)
    found = nb.restore(counts_of(nb.blur(stars, psf).numpy().clip(0).round(4)), psf, **QUICK)
    assert not any("exactly" in note for note in found.notes)


def test_a_saturated_plateau_is_a_lower_bound_and_no_fill():
    mean = 20 + 3e4 * np.exp(-((DOWN - 40) ** 2 + (ACROSS - 48) ** 2) / 40)
    found = nb.restore(counts_of(mean).clip(max=255), nb.gaussian_psf(21, 3), **QUICK)
    assert "saturated at 255" in found.notes[0]


def test_tiles_and_a_finer_grid_keep_the_value_too():
    counts = np.where(WEDGE, -8, counts_of(BLURRED))
    found = nb.restore(da.from_array(counts), nb.gaussian_psf(13, 2.4), upsample=2, tile=48, **QUICK)
    assert (found.image[:, :4].compute() == -2).all()  # Each pixel is shared out among four.
    assert (found.fitted[:, :2].compute() == -8).all()
