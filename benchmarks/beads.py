"""PSFs from optics and from beads.

psfmodels and pyotf, with dphtools, are run beside the library if they are installed.
"""

import importlib.util
import time
from typing import Any

import numpy as np
import tifffile
import torch
from scipy import fft, ndimage, optimize, signal, special

import nbadmm_torch as nb
from benchmarks import pupils
from benchmarks.options import Options
from benchmarks.protocols import table
from nbadmm_torch._cli.figures import Panel, save_panels
from nbadmm_torch._psf.beads import average_of_beads
from nbadmm_torch._psf.window import widths
from nbadmm_torch._psf.zernike import evaluate_terms

MEASURED = pupils.Instrument(na=0.95, refractive_index=1.0, pixel_size=(0.3, 0.10833, 0.10833))
DIAMETER = 0.2  # Of the measured beads, in micrometres.
WINDOW = (21, 41, 41)
HALF = 24  # Of the column that is restored around each bead.


def compare_with_psfmodels(options: Options) -> str:
    """Find the largest difference from the Gibson–Lanni PSF of psfmodels, as a share of the peak."""
    if not importlib.util.find_spec("psfmodels"):
        return "psfmodels is not installed."
    import psfmodels

    rows = {}
    for na, index, specimen, depth in ((1.2, 1.33, 1.33, 0), (1.2, 1.515, 1.33, 10), (0.8, 1.0, 1.4, 20)):
        lens: dict[str, Any] = {
            "na": na,
            "refractive_index": index,
            "specimen_index": specimen,
            "depth": depth,
        }
        optics = nb.OpticalPSF(**lens, wavelength=0.52, pixel_size=(0.25, 0.02, 0.02), size=(13, 81, 81))
        travels = optics.microscope.find_best_focus() + 0.25 * np.arange(-6, 7)
        media = {"ns": specimen, "ni": index, "ni0": index}
        theirs = psfmodels.scalar_psf(travels, 81, 0.02, wvl=0.52, params={"NA": na} | media, pz=depth)
        ours = optics().detach().numpy()
        difference = np.abs(ours / ours.max() - theirs / theirs.max()).max()
        rows[f"NA {na}, index {index}, {depth} µm into {specimen}"] = [difference]
    return table("Optics", ["Difference"], rows, ".2%")


def retrieve_wavefronts(options: Options) -> str:
    """Find a wavefront of 0.1 waves RMS from one simulated bead with 2,000 photons at its peak."""
    shape = (25, 64, 64)
    errors: dict[str, list[float]] = {}
    for seed in range(1 if options.quick else 8):
        instrument = pupils.Instrument(aberrations=pupils.draw_aberrations(0.1, seed))
        photons = 2000 * instrument.image_beads(shape, pupils.scatter_beads(shape, (1, 1), seed))
        bead = pupils.record(photons, seed)
        found = {"fit_psf": nb.fit_psf(bead, nb.OpticalPSF(**instrument.settings)).aberrations}
        if importlib.util.find_spec("pyotf"):
            found["pyotf"] = retrieve_with_pyotf(bead, instrument)[0]
        for name, aberrations in found.items():
            error = pupils.measure_wavefront_error(aberrations, instrument.aberrations)
            errors.setdefault(name, []).append(error)
    rows = {name: [float(np.median(values)), max(values)] for name, values in errors.items()}
    return table("Error in waves RMS", ["Median", "Worst"], rows, ".4f")


def time_a_fit(options: Options) -> str:
    """Time a fit to ten simulated beads."""
    shape = (25, 128, 320)
    instrument = pupils.Instrument(aberrations=pupils.draw_aberrations(0.1, 0))
    beads = pupils.record(2000 * instrument.image_beads(shape, pupils.scatter_beads(shape, (2, 5), 0)))
    start = time.perf_counter()
    fitted = nb.fit_psf(beads, nb.OpticalPSF(**instrument.settings))
    seconds = time.perf_counter() - start
    return f"A fit to {fitted.fit_report} takes {seconds:.1f} s with {torch.get_num_threads()} threads."


def explain_measured_beads(options: Options) -> str:
    """Take PSFs from the left half of a measured stack of beads, and try them on the right half."""
    left, right = np.split(tifffile.imread(options.find("instruments/beads_200nm_stack.tif")), 2, axis=2)
    average = average_of_beads(left, WINDOW, None)
    optics = nb.OpticalPSF(**MEASURED.settings, size=WINDOW)
    fitted = nb.fit_psf(left, optics, DIAMETER)
    points = {"Perfect optics": optics().detach().numpy(), "Fitted": fitted().detach().numpy()}
    with_bead = {"Averaged": average.psf}
    if importlib.util.find_spec("pyotf"):
        with_bead["pyotf"] = retrieve_with_pyotf(average.psf, MEASURED)[1]

    centres = average_of_beads(right, (WINDOW[0], 2 * HALF, 2 * HALF), None).centres.round().astype(int)
    crops = [right[:, y - HALF : y + HALF, x - HALF : x + HALF] for _, y, x in centres]
    beads = {"Recorded": [crop - np.median(crop) for crop in crops]}
    rows = {"Recorded": ["", *_format_widths(beads["Recorded"])]}
    for name, psf in (with_bead | points).items():
        bead = _spread_over_sphere(psf) if name in points else psf
        residuals = [measure_residual(right, centre, bead) for centre in centres]
        beads[name] = [_sharpen(crop, psf) for crop in crops]
        rows[name] = [f"{np.median(residuals):.3f} ({max(residuals):.3f})", *_format_widths(beads[name])]
    report = [
        f"The mean is of {average}. The fit is to {fitted.fit_report}.",
        table(f"Median (worst) of {len(crops)} lone beads", ["Residual", "Z, nm", "Y, nm", "X, nm"], rows),
    ]
    if options.pictures:
        options.output.mkdir(parents=True, exist_ok=True)
        path = options.output / "beads.png"
        save_panels(path, [[_draw_views(name, spots[-1]) for name, spots in beads.items()]], force=True)
        report.append(f"The picture is in {path}")
    return "\n\n".join(report)


def restore_aberrated_stacks(options: Options) -> str:
    """Restore simulated wide-field stacks under 0.1 waves of aberration, with each kind of PSF."""
    shape = (20, 48, 48)
    whole = tuple(2 * side - 1 for side in shape)
    rows: dict[str, list[float]] = {}
    seeds = range(1 if options.quick else 3)
    for seed in seeds:
        instrument = pupils.Instrument(aberrations=pupils.draw_aberrations(0.1, seed))
        field = (25, 128, 128)
        beads = 2000 * instrument.image_beads(field, pupils.scatter_beads(field, (2, 2), seed), diameter=0.1)
        beads = pupils.record(beads, seed)
        optics = nb.OpticalPSF(**instrument.settings, size=whole)
        true = instrument.image_point(whole, np.array(whole) // 2)
        true /= true.sum()
        psfs = {
            "True": true,
            "Fitted": nb.fit_psf(beads, optics, 0.1)().detach(),
            "Averaged": nb.psf_from_beads(beads),
            "Perfect optics": optics().detach(),
        }
        scene = _draw_cell(shape, seed)
        counts = np.random.default_rng(seed).poisson(signal.fftconvolve(scene, true, "same").clip(0))
        for name, psf in psfs.items():
            result = nb.restore(counts, psf, spacing=instrument.pixel_size, gain=1, offset=0, r=np.inf)
            rows.setdefault(name, []).append(_measure_aligned_psnr(result.image, scene))
    return table("PSNR", [f"Draw {seed}" for seed in seeds], rows)


def retrieve_with_pyotf(
    bead: np.ndarray, instrument: pupils.Instrument
) -> tuple[dict[int, float], np.ndarray]:
    """Return the aberrations in waves that pyotf finds in one bead, and its PSF in `WINDOW`.

    It takes the middle plane for the focus, so the stack is cut about its brightest voxel.
    """
    from pyotf.phaseretrieval import retrieve_phase

    focus, *peak = map(int, np.unravel_index(bead.argmax(), bead.shape))
    half = min(focus, len(bead) - 1 - focus)
    light = (bead - np.median(bead[focus]))[focus - half : focus + half + 1].clip(0)
    light = np.pad(
        light, [(0, 0), *((64 - at, 64 + at - side) for at, side in zip(peak, bead.shape[1:], strict=True))]
    )
    step, pixel, _ = instrument.pixel_size
    settings = {"wl": instrument.wavelength, "na": instrument.na, "ni": instrument.refractive_index}
    result = retrieve_phase(light, settings | {"res": pixel, "zres": step}, max_iters=100)

    along = fft.fftshift(fft.fftfreq(128, pixel)) * instrument.wavelength / instrument.na
    y, x = np.meshgrid(along, along, indexing="ij")
    inside = np.hypot(y, x) < 1
    terms = evaluate_terms(range(1, 46), y[inside], x[inside])
    waves = np.linalg.lstsq(terms.T, result.phase[inside] / (2 * np.pi))[0]
    # Its Z runs the other way, which mirrors the wavefront and changes its sign.
    signs = -np.sign((terms * evaluate_terms(range(1, 46), -y[inside], -x[inside])).sum(1))
    planes, rows, columns = (
        slice(middle - side // 2, middle + side // 2 + 1)
        for middle, side in zip((half, 64, 64), WINDOW, strict=True)
    )
    return dict(enumerate(signs * waves, 1)), result.model.PSFi[planes, rows, columns]


def measure_residual(stack: np.ndarray, centre: np.ndarray, psf: np.ndarray) -> float:
    """Return the norm of what `psf` leaves of a bead at its best shift, flux and base, over the bead's."""
    margin = np.array([2, 3, 3])
    half = np.array(WINDOW) // 2 - margin
    bead = stack[tuple(map(slice, centre - half, centre + half + 1))].ravel().astype(float)
    spectrum = fft.fftn(psf)

    def subtract(shift: np.ndarray) -> np.ndarray:
        shifted = fft.ifftn(ndimage.fourier_shift(spectrum, shift)).real[tuple(map(slice, margin, -margin))]
        model = shifted.ravel() - shifted.mean()
        return bead - bead.mean() - model * (model @ bead) / (model @ model)

    residual = optimize.least_squares(subtract, np.zeros(3), ftol=1e-4).fun
    return float(np.linalg.norm(residual) / np.linalg.norm(bead - np.median(bead)))


def _sharpen(stack: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Return the restored stack, above its background."""
    scene = nb.restore(stack, psf, spacing=MEASURED.pixel_size).image
    return scene - np.median(scene)


def _spread_over_sphere(psf: np.ndarray) -> np.ndarray:
    """Return the image of a measured bead, from that of a point."""
    lines = np.ix_(*map(fft.fftfreq, psf.shape, MEASURED.pixel_size))
    angle = (np.pi * DIAMETER * np.sqrt(sum(line**2 for line in lines))).clip(1e-6)
    return fft.ifftn(fft.fftn(psf) * 3 * special.spherical_jn(1, angle) / angle).real


def _draw_cell(shape: tuple[int, int, int], seed: int) -> np.ndarray:
    """Return a scene in photons: a dim ball, with filaments and spots in and around it."""
    chance = np.random.default_rng(seed)
    radius = np.sqrt(sum(line**2 for line in np.ix_(*(np.linspace(-1, 1, side) for side in shape))))
    scene = 200.0 * (radius < 0.5)
    for length in [*[200] * 5, *[1] * 15]:
        start, end = chance.uniform(0.2, 0.8, (2, 3))
        points = np.linspace(start, end, length) * shape
        scene[*points.astype(int).T] = 4000 if length > 1 else 12000
    return ndimage.gaussian_filter(scene, (0.6, 0.8, 0.8))


def _measure_aligned_psnr(restored: np.ndarray, scene: np.ndarray) -> float:
    """Return the PSNR at the best shift, since beads cannot tell where a PSF's origin is."""
    spectrum = fft.fftn(restored.astype(float))

    def subtract(shift: np.ndarray) -> np.ndarray:
        return (fft.ifftn(ndimage.fourier_shift(spectrum, shift)).real - scene).ravel()

    aligned = optimize.least_squares(subtract, np.zeros(3), ftol=1e-4).fun
    return 20 * np.log10(scene.max() / np.sqrt(np.square(aligned).mean()))


def _format_widths(spots: list[np.ndarray]) -> list[str]:
    found = np.array([widths(spot) for spot in spots]) * MEASURED.pixel_size * 1000
    return [f"{np.median(along):.0f} ({along.max():.0f})" for along in found.T]


def _draw_views(name: str, bead: np.ndarray) -> Panel:
    """Return a bead from above and from the side."""
    return Panel(name, np.vstack([bead.max(0), bead.max(1)]) / bead.max(), (0, 1), stretched=True)
