"""No default method ruins a random measurement, and the verdict would notice if one did."""

import functools

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import sweep
from benchmarks.methods import parse_method
from benchmarks.random_measurements import KINDS, draw_measurement


@functools.cache
def prepare(seed):
    measurement = draw_measurement(seed, small=True)
    return measurement, sweep.find_best_classical_error(measurement)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["plain", "general", "restore"])
@pytest.mark.parametrize("seed", range(20))
def test_no_measurement_is_ruined(seed, method, request):
    if (seed, method) == (11, "plain"):
        reason = "ten iterations leave a tenth of this wide-field source's light in its haze"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    measurement, classical_error = prepare(seed)
    verdict = sweep.judge(measurement, parse_method(method)(measurement.case), classical_error)
    assert not verdict.is_ruined, f"{measurement.description}: {verdict.describe()}"


@pytest.mark.parametrize("seed", range(3 * len(KINDS)))
def test_the_counts_are_what_the_case_says(seed):
    """Away from the edges, the residuals under the stated model have the stated variance."""
    measurement = draw_measurement(seed, small=True)
    case = measurement.case
    if measurement.has_wrong_psf:
        assert case.psf.sum() == pytest.approx(1)
        return
    mean = case.truth
    used = np.ones(mean.shape, bool)
    if case.psf is not None:
        mean = ndimage.convolve(mean, case.psf)
        used = ndimage.minimum_filter(used, case.psf.shape, mode="constant")
    if case.exposure is not None:
        mean = mean * case.exposure
    if case.background is not None:
        mean = mean + case.background
    if case.mask is not None:
        used &= case.mask
    used &= measurement.variance > 0.3
    squares = np.square(case.frame - mean)[used] / measurement.variance[used]
    assert squares.mean() == pytest.approx(1, abs=8 / np.sqrt(squares.size))


def test_the_verdict_sees_lost_light_moved_light_and_added_noise():
    bright_stars = (draw_measurement(seed, small=True) for seed in range(1, 500, len(KINDS)))
    measurement = next(one for one in bright_stars if one.case.frame.max() > 5000 and one.case.r == np.inf)
    truth = measurement.case.truth

    def judge(image):
        return sweep.judge(measurement, image, 1.0)

    assert not judge(0.96 * truth).is_ruined
    dimmed = judge(0.9 * truth)
    assert dimmed.is_ruined
    assert dimmed.total_flux == pytest.approx(-0.1, abs=0.02)

    taken = 0.2 * truth * sweep.place_aperture(measurement)
    moved = judge(truth - taken + taken.mean())
    assert moved.is_ruined
    assert moved.total_flux == 0

    noisier = judge(truth + 2 * (sweep.correct_input(measurement.case) - truth))
    assert noisier.is_ruined
    assert noisier.over_input == pytest.approx(-6.02, abs=0.01)
    assert judge(np.full_like(truth, np.nan)).is_ruined
