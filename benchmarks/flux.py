"""Whether restored sources keep their flux, which is the light that they add to an aperture."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch

import nbadmm_torch as nb
from benchmarks import peers, richardson_lucy, scenes
from benchmarks.measured import load_fermi
from benchmarks.methods import LAYERS, Case, Method
from benchmarks.options import Options
from benchmarks.photometry import PLANTED_SKY, aperture_flux, photometry, planted_stars
from benchmarks.protocols import degrade, psnr, table

_SIGNIFICANCES = (7, 15, 50, 1000)  # A star's signal-to-noise ratio under a matched filter.


def _run_fifty_iterations(case: Case) -> np.ndarray:
    return next(itertools.islice(richardson_lucy.iterate_case(case, momentum=False), 49, None)).numpy()


def measure_sky(options: Options) -> str:
    """Measure stars, close pairs and galaxies on four simulated skies."""
    methods: dict[str, Callable[[Case], np.ndarray]] = {}
    if options.peers:
        methods["Richardson–Lucy, 50 plain iterations"] = _run_fifty_iterations
        methods["With momentum, oracle"] = peers.run_best_richardson_lucy
    methods |= {method.label: method for method in options.choose_methods(*LAYERS, "restore")}
    skies = [Case.from_scene(scenes.sky(seed)) for seed in range(1 if options.quick else 4)]

    rows: dict[str, list[str]] = {}
    for method in methods.values():
        found = [photometry(method(sky), sky.truth, seed) for seed, sky in enumerate(skies)]
        faint, middling, bright, first_galaxy, second_galaxy, stars, false, pairs = np.mean(found, 0)
        cells = {
            "Flux error, stars of 300 to 3,000 photons": f"{faint:+.1%}",
            "3,000 to 30,000": f"{middling:+.1%}",
            "30,000 to 300,000": f"{bright:+.1%}",
            "The two galaxies": f"{first_galaxy:+.1%}, {second_galaxy:+.1%}",
            f"Stars found, of {28 * len(skies)}": f"{stars * len(skies):.0f}",
            "False sources in a frame": f"{false:.1f}",
            f"Pairs resolved, of {6 * len(skies)}": f"{pairs * len(skies):.0f}",
        }
        for name, cell in cells.items():
            rows.setdefault(name, []).append(cell)
    return table("Sky", list(methods), rows)


def _measure_share_kept(method: Method, significance: float, background: float | None, draws: int) -> float:
    shares = []
    for draw in range(draws):
        counts, psf, places, flux = planted_stars(significance, np.random.default_rng([0, draw]))
        image = method(Case(counts, counts, psf, background=background))
        shares += [aperture_flux(image, *place) / flux for place in places]
    return float(np.mean(shares))


def measure_planted_stars(options: Options) -> str:
    """Find the mean share of their flux that 36 equal stars keep, with the sky given and not."""
    significances = [50] if options.quick else _SIGNIFICANCES
    draws = 1 if options.quick else 2
    rows = {}
    for method in options.choose_methods("plain", "guided", "general", "restore"):
        for name, background in {"sky given": PLANTED_SKY, "sky not given": None}.items():
            shares = [_measure_share_kept(method, level, background, draws) for level in significances]
            rows[f"{method.label}, {name}"] = shares
    return table("Share of the flux kept", [f"{level}σ" for level in significances], rows)


def measure_under_wrong_psf(options: Options) -> str:
    """Find the worst error of a star's aperture flux when the given PSF is too narrow or too wide."""
    stars = {(20, 20): 3e3, (20, 60): 3e4, (60, 20): 1e4, (60, 60): 3e5}  # Places and photons.
    scene = np.full((80, 80), 10.0)
    for place, photons in stars.items():
        scene[place] += photons
    widths = [1.0] if options.quick else [1.0, 1.4]  # Of the true Gaussian, in pixels.
    draws = 1 if options.quick else 2
    stretches = (0.8, 1.0, 1.2)

    def find_worst_error(method: Method, stretch: float) -> float:
        errors = []
        for width, seed in itertools.product(widths, range(draws)):
            mean = nb.blur(scene, nb.gaussian_psf(17, width)).numpy()
            counts = np.random.default_rng(seed).poisson(mean).astype(float)
            image = method(Case(counts, scene, nb.gaussian_psf(17, width * stretch).numpy()))
            errors += [aperture_flux(image, *place) / photons - 1 for place, photons in stars.items()]
        return max(errors, key=abs)

    rows = {
        method.label: [find_worst_error(method, stretch) for stretch in stretches]
        for method in options.choose_methods("plain", "general", "restore")
    }
    return table("Worst error of flux", [f"PSF × {stretch}" for stretch in stretches], rows, "+.1%")


def measure_sources_in_sparse_counts(options: Options) -> str:
    """Plant faint sources in Fermi's counts, and find the share of their light that reaches the result."""
    counts = load_fermi(options, "counts")
    psf = load_fermi(options, "psf")
    places = list(itertools.product((20, 50, 150, 180), range(25, 400, 35)))
    levels = [10] if options.quick else [10, 20, 40]
    rows: dict[str, list[float]] = {}
    for photons in levels:
        points = np.zeros_like(counts)
        points[tuple(np.transpose(places))] = photons
        planted = counts + np.random.default_rng(photons).poisson(nb.blur(points, psf).numpy().clip(0))
        raw_flux = sum(aperture_flux(planted - counts, *place) for place in places)
        for method in options.choose_methods("restore"):
            added = method(Case(planted, planted, psf)) - method(Case(counts, counts, psf))
            kept_flux = sum(aperture_flux(added, *place) for place in places)
            rows.setdefault(method.label, []).append(kept_flux / raw_flux)
    return table("Share of the raw flux kept", [f"{photons} photons" for photons in levels], rows)


def measure_harm_of_a_bright_point(options: Options) -> str:
    """Find the PSNR that a faint field loses far from one bright point, in the worst of three draws."""
    psf = nb.gaussian_psf(13, 1.5)
    ramp = torch.linspace(0, 12, 96)
    fields = {"flat": torch.full((96, 96), 3.0), "waves": 20 + 15 * ramp.sin() * ramp.cos()[:, None]}
    levels = [100_000] if options.quick else [1000, 100_000]

    def measure_loss(method: Method, field: torch.Tensor, photons: float, seed: int) -> float:
        point = torch.zeros_like(field)
        point[8, 8] = photons
        counts = degrade(field, psf, math.inf, seed, "open")
        scores = []
        for frame in (counts, counts + degrade(point, psf, math.inf, seed, "open")):
            image = method(Case(frame.numpy(), field.numpy(), psf.numpy()))
            scores.append(psnr(image[32:, 32:], field[32:, 32:], 1))
        return scores[0] - scores[1]

    rows = {}
    for method, (name, field) in itertools.product(
        options.choose_methods("plain", "general"), fields.items()
    ):
        losses = [max(measure_loss(method, field, photons, seed) for seed in range(3)) for photons in levels]
        rows[f"{method.label}, {name}"] = losses
    return table("Loss in dB", [f"{photons} photons" for photons in levels], rows)
