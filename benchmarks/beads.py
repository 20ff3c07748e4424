"""Checks of the PSFs from optics and from beads.

    python -m benchmarks.beads DATA [--checks model wavefront time measured restored] [--picture FILE]

psfmodels and pyotf, with dphtools, are run beside the library if they are installed.
"""

import argparse
import importlib.util
import time
import warnings
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy import fft, ndimage, optimize, signal, special
from torch import Tensor

import nbadmm_torch as nb
from benchmarks import pupils
from nbadmm_torch._cli.figures import Panel, save_panels
from nbadmm_torch._psf.beads import average_of_beads
from nbadmm_torch._psf.window import widths
from nbadmm_torch._psf.zernike import evaluate_terms

MEASURED = pupils.Instrument(na=0.95, refractive_index=1.0, pixel_size=(0.3, 0.10833, 0.10833))
DIAMETER = 0.2  # Of the measured beads, in micrometres.
WINDOW = (21, 41, 41)
HALF = 24  # Of the column that is restored around each bead.
CHECKS = ("model", "wavefront", "time", "measured", "restored")


def check_model() -> None:
    """Print the distance from psfmodels' Gibson–Lanni PSF, and whether the gradients are right."""
    if importlib.util.find_spec("psfmodels"):
        import psfmodels

        print("the largest difference from psfmodels' scalar model, as a share of the peak")
        for na, index, specimen, depth in ((1.2, 1.33, 1.33, 0), (1.2, 1.515, 1.33, 10), (0.8, 1.0, 1.4, 20)):
            lens = {"na": na, "wavelength": 0.52, "refractive_index": index, "specimen_index": specimen}
            optics = nb.OpticalPSF(**lens, depth=depth, pixel_size=(0.25, 0.02, 0.02), size=(13, 81, 81))
            travels = optics.microscope.find_best_focus() + 0.25 * np.arange(-6, 7)
            media = {"ns": specimen, "ni": index, "ni0": index}
            theirs = psfmodels.scalar_psf(travels, 81, 0.02, wvl=0.52, params={"NA": na} | media, pz=depth)
            ours = optics().detach().numpy()
            difference = np.abs(ours / ours.max() - theirs / theirs.max()).max()
            print(f"  NA {na}, index {index}, {depth} µm into {specimen}: {difference:.2%}")

    optics = nb.OpticalPSF(**pupils.Instrument().settings, size=3, aberrations={8: 0.1}, blur=0.03).double()
    parameters = dict(optics.named_parameters())

    def draw(*values: Tensor) -> Tensor:
        return torch.func.functional_call(optics, dict(zip(parameters, values, strict=True)), ())

    print("gradcheck passes:", torch.autograd.gradcheck(draw, tuple(parameters.values()), atol=1e-8))


def check_wavefront(draws: int = 8) -> None:
    """Print how well one simulated bead gives back its wavefront."""
    shape = (25, 64, 64)
    errors: dict[str, list[float]] = {}
    for seed in range(draws):
        instrument = pupils.Instrument(aberrations=pupils.draw_aberrations(0.1, seed))
        bead = pupils.record(
            2000 * instrument.image_beads(shape, pupils.scatter_beads(shape, (1, 1), seed)), seed
        )
        found = {"fit_psf": nb.fit_psf(bead, nb.OpticalPSF(**instrument.settings)).aberrations}
        if importlib.util.find_spec("pyotf"):
            found["pyotf"] = retrieve_with_pyotf(bead, instrument)[0]
        for name, aberrations in found.items():
            errors.setdefault(name, []).append(
                pupils.measure_wavefront_error(aberrations, instrument.aberrations)
            )
    print(
        f"the error of a wavefront of 0.1 waves, from one bead with 2,000 photons at its peak, in {draws} draws"
    )
    for name, values in errors.items():
        print(f"  {name:8} median {np.median(values):.4f}, worst {max(values):.4f} waves RMS")


def check_time() -> None:
    """Print how long a fit to ten simulated beads takes."""
    shape = (25, 128, 320)
    instrument = pupils.Instrument(aberrations=pupils.draw_aberrations(0.1, 0))
    beads = pupils.record(2000 * instrument.image_beads(shape, pupils.scatter_beads(shape, (2, 5), 0)))
    start = time.perf_counter()
    start_of_cpu = time.process_time()
    fitted = nb.fit_psf(beads, nb.OpticalPSF(**instrument.settings))
    print(
        f"a fit to {fitted.fit_report}: {time.perf_counter() - start:.1f} s, and "
        f"{time.process_time() - start_of_cpu:.1f} s of CPU time with {torch.get_num_threads()} threads; its "
        f"wavefront is {pupils.measure_wavefront_error(fitted.aberrations, instrument.aberrations):.4f} waves off"
    )


def check_measured(data: Path, picture: Path | None) -> None:
    """Print how PSFs from the left half of a measured stack explain and sharpen the beads of the right half."""
    left, right = np.split(tifffile.imread(data / "instruments/beads_200nm_stack.tif"), 2, axis=2)
    average = average_of_beads(left, WINDOW, None)
    optics = nb.OpticalPSF(**MEASURED.settings, size=WINDOW)
    start_of_cpu = time.process_time()
    fitted = nb.fit_psf(left, optics, DIAMETER)
    print(
        f"the mean of {average}; a fit to {fitted.fit_report}, in {time.process_time() - start_of_cpu:.1f} s of CPU time"
    )
    points = {"Perfect optics": optics().detach().numpy(), "Fitted": fitted().detach().numpy()}
    with_bead = {"Averaged": average.psf, "Fitted, diameter 0": nb.fit_psf(left, optics)().detach().numpy()}
    if importlib.util.find_spec("pyotf"):
        with_bead["pyotf"] = retrieve_with_pyotf(average.psf, MEASURED)[1]

    centres = average_of_beads(right, (WINDOW[0], 2 * HALF, 2 * HALF), None).centres.round().astype(int)
    crops = [right[:, y - HALF : y + HALF, x - HALF : x + HALF] for _, y, x in centres]
    print(
        f"on {len(crops)} lone beads of the right half, as median (worst): the residual, and the restored width in nm"
    )
    beads = {"Recorded": [crop - np.median(crop) for crop in crops]}
    print(f"  {'Recorded':20}{'':14}", _format_widths(beads["Recorded"]))
    for name, psf in (with_bead | points).items():
        bead = _spread_over_sphere(psf) if name in points else psf
        residuals = [measure_residual(right, centre, bead) for centre in centres]
        line = f"  {name:20}{np.median(residuals):.3f} ({max(residuals):.3f}) "
        if name.startswith(("Averaged", "Fitted")):
            beads[name] = [sharpening(crop, psf) for crop in crops]
            line += " " + _format_widths(beads[name])
        print(line, flush=True)
    if picture is not None:
        save_panels(picture, [[_draw_views(name, spots[-1]) for name, spots in beads.items()]], force=True)


def check_restored(draws: int = 3) -> None:
    """Print the PSNR of simulated wide-field stacks, restored with each kind of PSF."""
    shape = (20, 48, 48)
    whole = tuple(2 * side - 1 for side in shape)
    print("PSNR in dB of a stack under 0.1 waves of aberration, once aligned with its scene (and as it is)")
    for seed in range(draws):
        instrument = pupils.Instrument(aberrations=pupils.draw_aberrations(0.1, seed))
        field = (25, 128, 128)
        beads = 2000 * instrument.image_beads(field, pupils.scatter_beads(field, (2, 2), seed), diameter=0.1)
        beads = pupils.record(beads, seed)
        optics = nb.OpticalPSF(**instrument.settings, size=whole)
        true = instrument.image_point(whole, np.array(whole) // 2)
        true /= true.sum()
        psfs = {
            "true": true,
            "fitted": nb.fit_psf(beads, optics, 0.1)().detach(),
            "averaged": nb.psf_from_beads(beads),
            "perfect optics": optics().detach(),
        }
        scene = _draw_cell(shape, seed)
        counts = np.random.default_rng(seed).poisson(signal.fftconvolve(scene, true, "same").clip(0))
        scores = []
        for name, psf in psfs.items():
            restored = nb.restore(
                counts, psf, spacing=instrument.pixel_size, gain=1, offset=0, r=np.inf
            ).image
            scores.append("{} {:.2f} ({:.2f})".format(name, *_measure_psnr(restored, scene)))
        print(f"  draw {seed}:", ", ".join(scores), flush=True)


def retrieve_with_pyotf(
    bead: np.ndarray, instrument: pupils.Instrument
) -> tuple[dict[int, float], np.ndarray]:
    """Return the aberrations in waves that pyotf finds in one bead, and its PSF in `WINDOW`.

    It takes the middle plane for the focus, so the stack is cut about its brightest voxel.
    """
    from pyotf.phaseretrieval import retrieve_phase

    focus, *peak = np.unravel_index(bead.argmax(), bead.shape)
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
    """Return the norm of what `psf` leaves of a bead at its best shift, flux and base, over the bead's norm."""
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


def sharpening(stack: np.ndarray, psf: np.ndarray | Tensor, regulariser: str = "auto") -> np.ndarray:
    """Return the restored stack, above its background."""
    scene = nb.restore(stack, psf, spacing=MEASURED.pixel_size, regulariser=regulariser).image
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
        points = np.linspace(*chance.uniform(0.2, 0.8, (2, 3)), length) * shape
        scene[*points.astype(int).T] = 4000 if length > 1 else 12000
    return ndimage.gaussian_filter(scene, (0.6, 0.8, 0.8))


def _measure_psnr(restored: np.ndarray, scene: np.ndarray) -> tuple[float, float]:
    """Return the PSNR at the best shift, and without one. Beads cannot tell where a PSF's origin is."""
    spectrum = fft.fftn(restored.astype(float))

    def subtract(shift: np.ndarray) -> np.ndarray:
        return (fft.ifftn(ndimage.fourier_shift(spectrum, shift)).real - scene).ravel()

    aligned = optimize.least_squares(subtract, np.zeros(3), ftol=1e-4).fun
    return 20 * np.log10(scene.max() / np.sqrt(np.square([aligned, subtract(np.zeros(3))]).mean(1)))


def _format_widths(spots: list[np.ndarray]) -> str:
    found = np.array([widths(spot) for spot in spots]) * MEASURED.pixel_size * 1000
    return "  ".join(
        f"{axis} {np.median(w):4.0f} ({w.max():4.0f})" for axis, w in zip("ZYX", found.T, strict=True)
    )


def _draw_views(name: str, bead: np.ndarray) -> Panel:
    """Return a bead from above and from the side."""
    return Panel(name, np.vstack([bead.max(0), bead.max(1)]) / bead.max(), (0, 1), stretched=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--checks", nargs="+", choices=CHECKS, default=CHECKS)
    parser.add_argument("--picture", type=Path, help="draw a restored bead for each PSF")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    runs = {
        "model": check_model,
        "wavefront": check_wavefront,
        "time": check_time,
        "measured": lambda: check_measured(arguments.data, arguments.picture),
        "restored": check_restored,
    }
    for name in arguments.checks:
        runs[name]()


if __name__ == "__main__":
    main()
