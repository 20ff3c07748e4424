import math

import numpy as np
import pytest
import tifffile

import nbadmm_torch as nb
from tests.scenes import PSF, psnr, scene

CLEAN = scene(64, 72).numpy()
BLEACHING = np.geomspace(3, 0.1, 8)
ESTIMATES = "r", "tau", "alpha", "gain", "offset", "read_noise"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def movie(brightness, gain=2, seed=0):
    rng, mean = np.random.default_rng(seed), np.multiply.outer(brightness, nb.blur(CLEAN, PSF).numpy())
    return np.round(gain * rng.poisson(mean) + rng.normal(100, 1, mean.shape)).astype(np.float32)


@pytest.mark.slow
def test_frames_share_their_estimates_and_channels_do_not():
    stack = np.stack([movie(np.ones(6)), movie(np.ones(6), gain=6)], -1).swapaxes(0, 1)  # YTXC
    found = nb.restore(stack, PSF, time_axis=1, channel_axis=-1)
    assert found.gain.shape == found.chi2.shape == (1, 6, 1, 2)
    for name in (*ESTIMATES, "regulariser"):
        assert (getattr(found, name) == getattr(found, name)[:, :1]).all()
    np.testing.assert_allclose(found.gain[0, 0, 0], (2, 6), rtol=0.1)
    again = nb.restore(stack, PSF, time_axis=1, channel_axis=-1, **{k: getattr(found, k) for k in ESTIMATES})
    np.testing.assert_array_equal(again.image, found.image)


@pytest.mark.slow
def test_bleaching_keeps_its_curve():
    found = (nb.restore(movie(BLEACHING), PSF, time_axis=0).image - 100) / 2
    np.testing.assert_allclose(found.mean((1, 2)), BLEACHING * CLEAN.mean(), rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("regulariser", "cost"), [("smooth", 1.2), ("deep", 0.5), ("auto", 0.5)])
def test_bleaching_costs_little_quality(regulariser, cost):
    """The weight of "smooth" is searched once for a series, so it cannot be the best for every frame."""
    frames, given = movie(BLEACHING), {"gain": 2, "offset": 99.5, "r": math.inf}
    found = (nb.restore(frames, PSF, time_axis=0, regulariser=regulariser).image - 100) / 2
    for time in (0, -1):
        alone = (nb.restore(frames[time], PSF, regulariser=regulariser, **given).image - 100) / 2
        assert psnr(found[time], BLEACHING[time] * CLEAN) > psnr(alone, BLEACHING[time] * CLEAN) - cost


def test_dropped_frames_and_a_background_that_changes():
    frames, glow = movie(np.ones(4)), np.array([0, 10, 20, 30.0])[:, None, None]
    frames = frames + 2 * np.random.default_rng(1).poisson(glow / 2, frames.shape)
    frames[1] = math.nan
    found = nb.restore(frames, PSF, time_axis=0, background=glow)
    assert not found.image[1].any()
    assert any("(1,) has no observed pixel" in note for note in found.notes)
    np.testing.assert_allclose(found.image[[0, 2, 3]].mean((1, 2)) - 100, 2 * CLEAN.mean(), rtol=0.02)


@pytest.mark.parametrize(
    "change",
    [
        {"time_axis": 3}, {"time_axis": 0.5}, {"channel_axis": 0}, {"psf": np.ones((3, 3, 3))},
        {"psf": np.random.default_rng(0).random((4, 3, 3)), "ndim": 2},
    ],
)  # fmt: skip
def test_a_bad_time_axis_is_named(change):
    with pytest.raises((ValueError, TypeError), match="time_axis"):
        nb.restore(**{"image": np.ones((4, 9, 9)), "time_axis": 0} | change)


@pytest.mark.slow
def test_a_still_scene_varies_no_more_than_its_counts(data):
    frames, psf = (tifffile.imread(data / f"reported/{name}.tif") for name in ("time_lapse", "psf"))
    bright = frames.mean(0) > 140
    raw, ours = (x[:, bright].mean(1) - 100 for x in (frames, nb.restore(frames, psf, time_axis=0).image))
    assert ours.std() / ours.mean() < 1.2 * raw.std() / raw.mean()


@pytest.mark.slow
def test_a_warning_names_its_images_unless_it_is_about_all():
    good = np.random.default_rng(0).poisson(np.broadcast_to(CLEAN, (2, *CLEAN.shape)))
    bad, options = (
        np.minimum(good, 0.6 * CLEAN.max() // 1),
        {"regulariser": "uniform", "tau": 0.05, "alpha": 0},
    )

    def notes(*channels, **axes):
        return [n for n in nb.restore(np.stack(channels, 1), **options, **axes).notes if "saturated" in n]

    assert [n.endswith("(at channel 1)") for n in notes(good, bad, time_axis=0, channel_axis=1)] == [True]
    assert notes(bad, good)[0].endswith("(at index 0, index 0)")
    assert ["(at" in n for n in notes(bad, bad, time_axis=0)] == [False]
