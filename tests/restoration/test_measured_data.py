import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

import nbadmm_torch as nb


def test_fermi(data):
    counts, background, psf = (
        fits.getdata(data / f"fermi/{n}.fits.gz") for n in ("counts", "background", "psf")
    )
    found = nb.restore(counts, psf, background=background)
    assert found.image.min() >= 0
    assert found.fitted.sum() == pytest.approx(counts.sum(), rel=0.02)
    assert found.image.max() > 1.1 * (found.fitted - background).max()
    centre = np.s_[91:108, 193:210]  # The brightest source. The best τ for the rest would take a third of it.
    assert found.image[centre].sum() > 0.8 * (counts - background)[centre].sum()


@pytest.mark.slow
def test_only_the_wide_field_scene_has_correlated_noise(data, recwarn):
    for name, correlated in [("Confocal_MICE", False), ("TwoPhoton_MICE", False), ("WideField_BPAE_G", True)]:
        found = nb.restore(
            np.array(Image.open(data / f"fmd/{name}_raw1.png")), tau=0.1, regulariser="learned"
        )
        assert any("correlated" in note for note in found.notes) == correlated


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_frames_of_laser_speckle_are_read_as_speckle(data):
    """In a few, the finest detail is just as strong as photon noise would be. Those are smoothed less."""
    with np.load(data / "measured/test/laser_speckle.npz") as file:
        frames = file["frames"].astype(np.float32)
    looks = 1 / np.median(frames.var(0, ddof=1) / frames.mean(0) ** 2)
    found = nb.restore(frames, tau=0.1, regulariser="learned")
    assert not found.offset.any()
    is_speckle = np.isfinite(found.r)
    assert is_speckle.mean() > 0.95
    assert np.abs(np.log(found.r[is_speckle] / looks)).max() < np.log(1.5)
