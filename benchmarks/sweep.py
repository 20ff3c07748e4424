"""Restore seeded random measurements, and count how many each method ruins.

A case is ruined if the result is over 1 dB worse than its input, or if the result adds or loses light: by 7%
of the flux in the frame or around the brightest place, beyond three times the noise. The lead is over the
best of the input, a Gaussian filter and Richardson–Lucy, each tuned with the true scene.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks import richardson_lucy
from benchmarks.comparison import draw_grid
from benchmarks.methods import LAYERS, Case
from benchmarks.options import Options
from benchmarks.protocols import table
from benchmarks.random_measurements import KINDS, RandomMeasurement, draw_measurement
from benchmarks.scenes import Array

CASES = 10 * len(KINDS)
_WORSE_THAN_INPUT = -1.0  # dB
_FAR_BEHIND = -3.0  # dB
_FLUX_TOLERANCE = 0.07
_MOST_PICTURES = 12


class Verdict(NamedTuple):
    """Gains in dB, and relative errors of flux after three times the noise is forgiven."""

    over_input: float
    lead: float
    total_flux: float
    local_flux: float

    @property
    def is_ruined(self) -> bool:
        keeps_flux = abs(self.total_flux) < _FLUX_TOLERANCE and abs(self.local_flux) < _FLUX_TOLERANCE
        return not (keeps_flux and self.over_input > _WORSE_THAN_INPUT)  # NaN counts as ruined.

    def describe(self) -> str:
        gains = f"{self.over_input:+.1f} dB over the input, lead {self.lead:+.1f} dB"
        return (
            f"{gains}, flux {self.total_flux:+.0%} in all and {self.local_flux:+.0%} at the brightest place"
        )


def correct_input(case: Case) -> Array:
    """Return the counts less the background and over the exposure, with masked pixels filled in."""
    image = case.counts if case.background is None else case.counts - case.background
    if case.exposure is not None:
        image = image / case.exposure
    if case.mask is None:
        return image
    neighbours = ndimage.gaussian_filter(image * case.mask, 1) / ndimage.gaussian_filter(1.0 * case.mask, 1)
    return np.where(case.mask, image, neighbours)


def measure_error(measurement: RandomMeasurement, image: np.ndarray) -> float:
    """Return the mean squared error at a resolution of a third of the PSF's width.

    At full resolution, a star's score would depend on which single pixel it was put in.
    """
    difference = image - measurement.case.truth
    if measurement.case.psf is not None:
        difference = ndimage.gaussian_filter(difference, measurement.fwhm / 7)
    return float(np.square(difference).mean())


def _run_classical_filters(case: Case) -> Iterator[np.ndarray]:
    image = correct_input(case)
    yield image.clip(0)
    for width in np.geomspace(0.5, 9, 10):
        yield ndimage.gaussian_filter(image, width).clip(0)
    if case.psf is not None:
        for iterate in islice(richardson_lucy.iterate_case(case, momentum=False), 100):
            yield iterate.numpy()


def find_best_classical_error(measurement: RandomMeasurement) -> float:
    """Return the least error that the input, a Gaussian filter or Richardson–Lucy reaches."""
    return min(measure_error(measurement, image) for image in _run_classical_filters(measurement.case))


def measure_flux_error(measurement: RandomMeasurement, image: np.ndarray, aperture: Array) -> float:
    """Return the relative error of the flux under the aperture's weights, beyond three times its noise."""
    case = measurement.case
    variance = measurement.variance if case.exposure is None else measurement.variance / case.exposure**2
    noise = math.sqrt(np.sum(aperture**2 * variance))
    true_flux = np.sum(aperture * case.truth)
    error = np.sum(aperture * image) - true_flux
    excess = error - np.clip(error, -3 * noise, 3 * noise)
    return float(excess / (true_flux + noise))


def place_aperture(measurement: RandomMeasurement) -> Array:
    """Return weights that are 1 within 1.5 FWHM of the scene's brightest place, and 0 beyond 2.5 FWHM."""
    brightness = ndimage.gaussian_filter(measurement.case.truth, measurement.fwhm / 2, mode="constant")
    is_elsewhere = np.ones(brightness.shape, bool)
    is_elsewhere.flat[brightness.argmax()] = False
    distance = ndimage.distance_transform_edt(is_elsewhere) / measurement.fwhm
    return np.interp(distance, [1.5, 2.5], [1, 0])


def judge(measurement: RandomMeasurement, image: np.ndarray, classical_error: float) -> Verdict:
    """Return the verdict on a restored image, given what `find_best_classical_error` found."""
    error = measure_error(measurement, image)
    input_error = measure_error(measurement, correct_input(measurement.case))
    return Verdict(
        over_input=10 * math.log10(input_error / error),
        lead=10 * math.log10(classical_error / error),
        total_flux=measure_flux_error(measurement, image, np.ones(image.shape)),
        local_flux=measure_flux_error(measurement, image, place_aperture(measurement)),
    )


def _format_mean_lead(verdicts: Sequence[Verdict], chosen: Sequence[bool]) -> str:
    leads = [verdict.lead for verdict, is_chosen in zip(verdicts, chosen, strict=True) if is_chosen]
    return f"{np.mean(leads):+.2f}" if leads else "no case"


def judge_random_measurements(options: Options) -> str:
    """Count the random measurements that each method ruins, and find its lead over classical filters."""
    methods = options.choose_methods(*LAYERS, "restore")
    verdicts: dict[str, list[Verdict]] = {method.label: [] for method in methods}
    has_wrong_psf = []
    kinds = []
    failures = []
    pictures: dict[str, dict[str, np.ndarray]] = {}
    for seed in range(options.first_seed, options.first_seed + options.cases):
        measurement = draw_measurement(seed, small=options.quick)
        case = measurement.case
        has_wrong_psf.append(measurement.has_wrong_psf)
        kinds.append(measurement.kind)
        search = partial(find_best_classical_error, measurement)
        classical_error = options.remember("sweep", [case.frame, case.truth], search)
        images = {method.label: method(case) for method in methods}
        for label, image in images.items():
            verdict = judge(measurement, image, classical_error)
            verdicts[label].append(verdict)
            if verdict.is_ruined:
                failures.append(f"- {label} ruins {seed} ({measurement.description}): {verdict.describe()}")
                if len(pictures) < _MOST_PICTURES:
                    pictures[f"Seed {seed}"] = {"Scene": case.truth, "Counts": case.counts} | images

    has_true_psf = [not is_wrong for is_wrong in has_wrong_psf]
    summary = {
        label: [
            str(sum(verdict.is_ruined for verdict in found)),
            str(sum(verdict.lead < _FAR_BEHIND for verdict in found)),
            _format_mean_lead(found, has_true_psf),
            _format_mean_lead(found, has_wrong_psf),
        ]
        for label, found in verdicts.items()
    }
    by_kind = {
        kind: [_format_mean_lead(found, [own == kind for own in kinds]) for found in verdicts.values()]
        for kind in dict.fromkeys(kinds)
    }
    columns = ["Ruined", "Over 3 dB behind", "Lead, true PSF", "Lead, wrong PSF"]
    report = [table(f"{options.cases} cases", columns, summary), table("Lead", list(verdicts), by_kind)]
    if failures:
        report.append("\n".join(sorted(failures)))
    if options.pictures and pictures:
        report.append(options.save_figure(draw_grid(pictures), "ruined"))
    return "\n\n".join(report)
