"""Real measurements, scored against a sharper measurement, repeated frames, or pixels that were hidden."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from astropy.io import fits
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import restoration

import nbadmm_torch as nb
from benchmarks import peers
from benchmarks.comparison import compare_psnr, draw_grid
from benchmarks.methods import Case
from benchmarks.options import Options
from benchmarks.protocols import load_grey, middle, psnr, table

STRETCHES = (0.85, 1.0, 1.15)  # Factors on the width of a pair's PSF.
NUCLEUS_VOXEL = (0.3, 0.13, 0.13)  # Micrometres.
_SPECKLE_COUNTS = 1e4  # A layer gets speckle at this mean, where Poisson noise is negligible beside it.


def load_pairs(folder: Path) -> dict[str, Case]:
    """Return each frame with its PSF, and with a sharper measurement of the same field as its truth."""
    pairs = {}
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            pairs[path.stem] = Case(file["frame"], file["reference"], file["psf"])
    return pairs


def stretch_psf(psf: np.ndarray, factor: float) -> np.ndarray:
    """Return the PSF at `factor` times its width, in the same window and with sum 1."""
    centre = (np.array(psf.shape) - 1) / 2
    stretched = ndimage.affine_transform(psf, np.full(psf.ndim, 1 / factor), centre - centre / factor).clip(0)
    return stretched / stretched.sum()


def correlate_with_reference(image: np.ndarray, reference: np.ndarray) -> float:
    """Return the highest correlation after smoothing the image by 0 to 3 pixels, away from the border."""
    border = min(12, min(image.shape) // 10)
    inside = np.s_[border:-border, border:-border]
    smoothed = (ndimage.gaussian_filter(image, width) for width in (0, 0.5, 1, 1.5, 2, 3))
    return max(float(np.corrcoef(one[inside].ravel(), reference[inside].ravel())[0, 1]) for one in smoothed)


def deconvolve_pair(pair: Case) -> np.ndarray:
    """Return the best of 10, 30 and 100 iterations of scikit-image's Richardson–Lucy.

    It needs positive data, so a frame whose sky was subtracted is raised. The margin is mirrored.
    """
    assert pair.psf is not None
    margin = max(pair.psf.shape) // 2
    pedestal = 1e-3 - min(pair.frame.min(), 0)
    padded = np.pad(pair.frame + pedestal, margin, "reflect")
    images = [
        restoration.richardson_lucy(padded, pair.psf, iterations, clip=False)[margin:-margin, margin:-margin]
        for iterations in (10, 30, 100)
    ]
    return max(images, key=partial(correlate_with_reference, reference=pair.truth)) - pedestal


def score_pairs(options: Options) -> str:
    """Correlate `restore` with a sharper measurement of the same field, at three widths of the PSF."""
    methods = {method.label: method for method in options.choose_methods("restore") if not method.is_layer}
    restorers = {"Richardson–Lucy": deconvolve_pair} if options.peers else {}
    rows = {}
    pictures = {}
    for name, pair in load_pairs(options.find("pairs")).items():
        assert pair.psf is not None
        scores: dict[str, list[str]] = {"Raw": [f"{correlate_with_reference(pair.frame, pair.truth):.3f}"]}
        for factor in STRETCHES:
            stretched = replace(pair, psf=stretch_psf(pair.psf, factor))
            images = {label: restore(stretched) for label, restore in (restorers | methods).items()}
            for label, image in images.items():
                scores.setdefault(label, []).append(f"{correlate_with_reference(image, pair.truth):.3f}")
            pictures[f"{name}, PSF × {factor}"] = {"Reference": pair.truth, "Raw": pair.frame} | images
        rows[name] = [", ".join(cells) for cells in scores.values()]
    report = table("At 0.85, 1 and 1.15 of the width", ["Raw", *restorers, *methods], rows)
    if options.pictures:
        report += "\n\n" + options.save_figure(draw_grid(pictures), "pairs")
    return report


def calibrate_on_reference(frame: np.ndarray, reference: np.ndarray, data_range: float) -> Case:
    """Return a case whose gain and offset fit variance = gain·(mean − offset), with the reference as mean."""
    mean = reference.ravel()
    variance = np.square(frame - reference).ravel()
    gain, intercept = map(float, np.polyfit(mean, variance, 1, w=1 / (mean + mean.mean())))
    if gain <= 0:  # The noise does not grow with the light. A tiny gain and a far offset stand for that.
        gain = 1e-3 * float(variance.mean()) / data_range
        intercept = float(variance.mean())
    offset = min(-intercept / gain, float(frame.min()))
    return Case(frame, reference, gain=gain, offset=offset, data_range=data_range)


def load_microscope_frames(options: Options) -> dict[str, Case]:
    """Return one frame of each scene in `photon_counts` and `fmd`, with the mean of its repeats as truth.

    FMD's wide-field scene is left out, since none of the peers models its correlated noise.
    """
    found = {}
    for path in sorted(options.find("photon_counts").glob("*.tif")):
        series = tifffile.imread(path).astype(np.float32)
        index = len(series) // 2
        reference = np.delete(series, index, 0).mean(0)
        found[path.stem] = calibrate_on_reference(series[index], reference, float(reference.max()))
    for path in sorted(options.find("fmd").glob("*_gt.png")):
        name = path.stem.removesuffix("_gt")
        if not name.startswith("WideField"):
            frame = load_grey(path.with_name(f"{name}_raw1.png"))
            found[name] = calibrate_on_reference(frame, load_grey(path), 255.0)
    return found


def score_microscope_frames(options: Options) -> str:
    """Score four microscope frames without a PSF, against the means of their repeats."""
    groups = {name: [case] for name, case in load_microscope_frames(options).items()}
    return compare_psnr(options, "Microscope frames", groups, peers.list_denoisers())


class Repeats(NamedTuple):
    """Repeated frames of one scene, of shape (frames, height, width), and their average."""

    name: str
    frames: np.ndarray
    reference: np.ndarray

    def score(self, image: np.ndarray) -> float:
        """Return the PSNR over the reference's span. Radar intensities are scored as amplitudes."""
        image = image.clip(0)
        reference = self.reference
        if "radar" in self.name:
            image = np.sqrt(image)
            reference = np.sqrt(reference)
        return psnr(image, reference, float(np.ptp(reference)))

    def looks(self) -> float:
        """Return the dispersion r that the repeats show for speckle, and infinity for anything else."""
        if not ("radar" in self.name or "speckle" in self.name):
            return math.inf
        return float(1 / np.median(self.frames.var(0, ddof=1) / self.frames.mean(0) ** 2))

    def calibrate(self) -> Case:
        """Return the first frame, with the noise that a layer has to be told."""
        frame = self.frames[0]
        if math.isinf(r := self.looks()):
            return calibrate_on_reference(frame, self.reference, float(np.ptp(self.reference)))
        return Case(frame, self.reference, r=r, gain=float(frame.mean()) / _SPECKLE_COUNTS)


def cases(folder: Path) -> Iterator[Repeats]:
    """Yield the middle 256×256 pixels of each scene in a folder of repeated frames."""
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            frames = np.stack([middle(frame, 256) for frame in file["frames"]])
            yield Repeats(path.stem, frames.astype(np.float32), middle(file["ref"], 256).astype(np.float32))


def score_instruments(options: Options) -> str:
    """Score frames of other microscopes, laser speckle and radar, against the means of their repeats."""
    methods = options.choose_methods("restore", "classical")
    rows = {}
    for repeats in (*cases(options.find("measured/val")), *cases(options.find("measured/test"))):
        case = repeats.calibrate()
        row = [repeats.score(case.frame)]
        if options.peers:
            filtered = (ndimage.gaussian_filter(case.frame, width) for width in np.geomspace(0.3, 12, 50))
            row.append(max(map(repeats.score, filtered)))
        row += [repeats.score(method(case) * case.gain + case.offset) for method in methods]
        rows[repeats.name] = row
    rows = dict(sorted(rows.items()))
    rows["Radar, mean"] = np.mean([row for name, row in rows.items() if "radar" in name], 0).tolist()
    peer_names = ["Gaussian filter, oracle"] if options.peers else []
    return table("Instruments", ["Raw", *peer_names, *(method.label for method in methods)], rows)


def load_fermi(options: Options, name: str) -> np.ndarray:
    """Return Fermi's "counts", "background" or "psf"."""
    return fits.getdata(options.find(f"fermi/{name}.fits.gz")).astype(np.float32)


def predict_hidden_counts(options: Options) -> str:
    """Hide a fifth of Fermi's gamma-ray counts, and score how well `restore` predicts them."""
    counts, background, psf = (load_fermi(options, name) for name in ("counts", "background", "psf"))
    shown = np.random.default_rng(1).random(counts.shape) > 0.2

    def smooth(image: np.ndarray, width: float) -> np.ndarray:
        return ndimage.gaussian_filter(image * shown, width) / ndimage.gaussian_filter(shown * 1.0, width)

    def score(mean: np.ndarray) -> float:
        return nb.nb_nll(mean[~shown], counts[~shown], math.inf).mean().item()

    widths = 1, 1.5, 2, 2.5, 3, 4, 6
    filtered = [smooth(counts, width) for width in widths]
    filtered += [background + smooth(counts - background, width).clip(0) for width in widths]
    rows = {
        "The background alone": [score(background)],
        "The best Gaussian filter": [min(map(score, filtered))],
        "restore": [score(nb.restore(counts, psf, background=background, mask=shown).fitted)],
    }
    return table("Hidden counts", ["Negative log-likelihood"], rows, ".4f")


def build_nucleus_psf(specimen_index: float | None = None, depth: float = 0) -> np.ndarray:
    """Return the theoretical PSF of the measured nucleus, at a depth in micrometres in a specimen."""
    psf = nb.optical_psf(
        na=1.45,
        wavelength=0.461,
        refractive_index=1.512,
        pixel_size=NUCLEUS_VOXEL,
        size=(79, 101, 101),
        specimen_index=specimen_index,
        depth=depth,
    )
    return psf.numpy()


def draw_nucleus(options: Options) -> str:
    """Draw a wide-field stack beside deconwolf's result and ours, without and with spherical aberration."""
    stack = tifffile.imread(options.find("widefield/nucleus.tif")).astype(np.float32)
    images = {
        "Recorded": stack,
        "deconwolf": tifffile.imread(options.find("widefield/nucleus_deconwolf.tif")),
    }
    # A nucleus has a lower refractive index than the oil, which causes spherical aberration.
    psfs = {"restore": build_nucleus_psf(), "With aberration": build_nucleus_psf(1.38, 5)}
    for name, psf in psfs.items():
        images[name] = nb.restore(stack, psf, spacing=NUCLEUS_VOXEL).image
    above_background = {name: image - image.min() for name, image in images.items()}
    return options.save_figure(draw_grid({"Nucleus": above_background}), "nucleus", dpi=200)


def draw_showcase(options: Options) -> str:
    """Draw the README's picture of measured frames above their restorations."""
    names = {
        "Actin, confocal": "val/confocal_actin",
        "Microtubules, sCMOS": "test/scmos_microtubules",
        "Radar speckle": "val/radar_2",
    }
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    grid = figure.subplots(2, len(names) + 1, subplot_kw={"xticks": [], "yticks": []})

    def show(row: int, column: int, image: np.ndarray, scaled_like: np.ndarray) -> None:
        low, high = np.percentile(scaled_like, [0.2, 99.8])
        grid[row, column].imshow(image, vmin=low, vmax=high, cmap="magma", interpolation="nearest")

    for column, (title, name) in enumerate(names.items()):
        with np.load(options.find(f"measured/{name}.npz")) as file:
            frame = file["frames"][0].astype(np.float32)
        restored = middle(nb.restore(frame).image, 200)
        show(0, column, middle(frame, 200), restored)
        show(1, column, restored, restored)
        grid[0, column].set_title(title, size=10)

    with np.load(options.find("pairs/galaxies_2.npz")) as file:
        frame = file["frame"]
        restored = nb.restore(frame, file["psf"]).image
    for row, image in enumerate((frame, restored)):
        show(row, -1, np.sqrt(image.clip(0)), np.sqrt(image.clip(0)))
    grid[0, -1].set_title("Galaxies, with their PSF", size=10)
    grid[0, 0].set_ylabel("Recorded")
    grid[1, 0].set_ylabel("Restored")
    return options.save_figure(figure, "showcase")
