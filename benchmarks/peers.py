"""Quality beside scikit-image, deepinv and BM3D, on the field protocol and on measured frames.

"Oracle" marks a parameter chosen with the true image in hand. Constants were chosen on validation
photographs. Each row is saved as it is measured, so a run resumes.
"""

import importlib.util
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import deepinv
import numpy as np
import torch
from scipy import ndimage, stats
from skimage import filters, restoration
from torch import Tensor

import nbadmm_torch as nb
from benchmarks import protocols
from benchmarks.protocols import DISPERSIONS, PEAK, PSF, degrade, middle, noise_level, psnr, table, tuned

MARGIN = 12  # Peers that wrap around get the frame mirrored by this much.
STEP_SIZE = 4.0  # Of deepinv's ADMM.
HAS_BM3D = importlib.util.find_spec("bm3d") is not None


@dataclass(frozen=True)
class Case:
    """A frame, `gain * counts + offset`, and what it should be restored to. Methods answer in counts."""

    frame: np.ndarray
    clean: np.ndarray
    data_range: float
    psf: Tensor | None
    r: float
    gain: float = 1.0
    offset: float = 0.0

    @property
    def counts(self) -> np.ndarray:
        return np.maximum((self.frame - self.offset) / self.gain, 0)

    @property
    def noise(self) -> float:
        return noise_level(self.counts, self.r)

    @property
    def kernel(self) -> np.ndarray:
        """The PSF in an odd window, since libraries disagree on the origin of an even one."""
        assert self.psf is not None
        return np.pad(self.psf.numpy(), [(0, 1 - size % 2) for size in self.psf.shape])

    def score(self, image: Tensor | np.ndarray) -> float:
        return psnr(image * self.gain + self.offset, self.clean, self.data_range)


Row = Callable[[Sequence[Case]], list[float]]


def field_cases(images: Iterable[Tensor], r: float) -> list[Case]:
    return [Case(degrade(x, PSF, r, 0, "open").numpy(), x.numpy(), PEAK, PSF, r) for x in images]


def measured_case(raw: np.ndarray, reference: np.ndarray, data_range: float) -> Case:
    """Fit variance = gain·(mean − offset) against the reference: an oracle calibration."""
    mean, variance = reference.ravel(), np.square(raw - reference).ravel()
    gain, intercept = map(float, np.polyfit(mean, variance, 1, w=1 / (mean + mean.mean())))
    return Case(raw, reference, data_range, None, math.inf, gain, min(-intercept / gain, float(raw.min())))


def _mirrored(method: Callable[[np.ndarray], np.ndarray], image: np.ndarray) -> np.ndarray:
    return method(np.pad(image, MARGIN, "symmetric"))[MARGIN:-MARGIN, MARGIN:-MARGIN]


def _centred(case: Case, image: np.ndarray) -> np.ndarray:
    """Undo the half-pixel shift of an even PSF, for methods that do not know the PSF."""
    if case.psf is None:
        return image
    shift = np.array(case.kernel.shape) // 2 - np.array(ndimage.center_of_mass(case.kernel))
    return ndimage.shift(image, shift, mode="reflect")


def _stabilised(case: Case, method: Callable[[np.ndarray, float], np.ndarray]) -> np.ndarray:
    """Run `method(image, noise)` between Anscombe's transform for NB counts and its unbiased inverse."""
    r, top = min(case.r, 1e6), float(case.counts.max()) + 1

    def transform(counts: np.ndarray) -> np.ndarray:
        return 2 * math.sqrt(r) * np.arcsinh(np.sqrt((counts + 3 / 8) / r))

    means = np.linspace(1e-3, top**0.5, 200) ** 2
    counts = np.arange(top + 10 * noise_level(np.array(top), r))
    chances = stats.nbinom.pmf(counts, r, r / (r + means[:, None]))
    first, second = chances @ transform(counts), chances @ transform(counts) ** 2
    noise = math.sqrt(np.interp(case.counts.mean(), means, second - first**2))
    return np.interp(method(transform(case.counts), noise), first, means)


def gaussian(case: Case, width: float) -> np.ndarray:
    return _centred(case, filters.gaussian(case.counts, width, mode="reflect"))


def richardson_lucy(case: Case, iterations: float) -> np.ndarray:
    steps = max(round(iterations), 1)
    return _mirrored(lambda y: restoration.richardson_lucy(y, case.kernel, steps, clip=False), case.counts)


def wiener(case: Case, weight: float) -> np.ndarray:
    balance = weight * (case.noise / case.counts.mean()) ** 2
    return _mirrored(lambda y: restoration.wiener(y, case.kernel, balance, clip=False), case.counts)


def chambolle(case: Case, weight: float) -> np.ndarray:
    return _centred(case, restoration.denoise_tv_chambolle(case.counts, weight * case.noise))


def chambolle_stabilised(case: Case, weight: float) -> np.ndarray:
    image = _stabilised(case, lambda y, noise: restoration.denoise_tv_chambolle(y, weight * noise))
    return _centred(case, image)


def block_matching(case: Case, factor: float) -> np.ndarray:
    """BM3D on stabilised counts, told of `factor` times their noise."""
    vars(np).setdefault("trapz", np.trapezoid)  # BM3D uses the name that NumPy has dropped.
    import bm3d

    profile = bm3d.BM3DProfile()
    profile.num_threads = torch.get_num_threads()

    def deblur(y: np.ndarray, noise: float) -> np.ndarray:
        # BM3D's first inverse has the Tikhonov weight 4e-4·noise²·pixels, which also dims the mean.
        # So take the mean out, and scale the image to make that weight 0.1.
        scale = math.sqrt(0.1 / 4e-4 / y.size) / noise
        centred = (y - y.mean())[..., None] * scale
        return bm3d.bm3d_deblurring(centred, noise * scale, case.kernel, profile) / scale + y.mean()

    if case.psf is None:  # Its default profile expects an image between 0 and 1.
        return _stabilised(case, lambda y, s: bm3d.bm3d(y / y.max(), factor * s / y.max(), profile) * y.max())
    return _stabilised(case, lambda y, noise: _mirrored(partial(deblur, noise=factor * noise), y))


def tv_model(
    weight: Any, step_size: Any = STEP_SIZE, iterations: int = 20, inner: int = 20, **more: Any
) -> Any:
    """deepinv's ADMM for least squares with TV. The weight is in units of the noise."""
    prior, fidelity = deepinv.optim.TVPrior(n_it_max=inner), deepinv.optim.L2()
    options = {"max_iter": iterations, "custom_init": _zero_dual} | more
    return deepinv.optim.ADMM(fidelity, prior, weight, step_size, **options)


def _zero_dual(y: Tensor, physics: Any) -> tuple[Tensor, Tensor]:
    """deepinv starts the dual at Aᵀy too, and spends its first iterations undoing that."""
    return physics.A_adjoint(y), torch.zeros_like(y)


def through_deepinv(model: Any, cases: Sequence[Case]) -> Tensor:
    """Restore frames of one size as a batch."""
    noise = torch.tensor([case.noise for case in cases]).view(-1, 1, 1)
    y = torch.from_numpy(np.stack([np.pad(case.counts, MARGIN, "symmetric") for case in cases])) / noise
    if (psf := cases[0].psf) is None:
        physics = deepinv.physics.Denoising()
    else:
        physics = deepinv.physics.BlurFFT((1, *y.shape[1:]), psf[None, None])
    model.prior[0].TVModel.restart = True  # Or it would start from the previous call's image.
    return model(y[:, None], physics)[:, 0, MARGIN:-MARGIN, MARGIN:-MARGIN] * noise


def tv_admm(case: Case, weight: float) -> Tensor:
    return through_deepinv(tv_model(weight * _usual_weight(case)), [case])[0]


def _usual_weight(case: Case) -> float:
    return 1.0 if case.psf is None else 0.22 + 0.6 / case.r**0.5


def unfolded_model(schedule: dict[str, list[float]]) -> Any:
    values = {"beta": schedule["beta"], "unfold": True, "trainable_params": list(schedule)}
    return tv_model(schedule["lambda"], schedule["stepsize"], len(schedule["beta"]), 10, **values)


def train_unfolded(images: Sequence[Tensor], r: float, steps: int) -> dict[str, list[float]]:
    """Learn the weight, step size and relaxation of ten iterations, from the tuned constants."""
    cases, random = field_cases(images, r), np.random.default_rng(0)
    size = min(72, *(length for image in images for length in image.shape))
    start = {"lambda": _usual_weight(cases[0]), "stepsize": STEP_SIZE, "beta": 1.0}
    model = unfolded_model({name: [value] * 10 for name, value in start.items()})
    groups = [{"params": list(model.params_algo[name]), "lr": 0.06 * value} for name, value in start.items()]
    optimiser = torch.optim.Adam(groups)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    def patch(case: Case) -> Case:
        window = tuple(slice(at, at + size) for at in random.integers(np.array(case.clean.shape) - size + 1))
        return replace(case, frame=case.frame[window], clean=case.clean[window])

    for _ in range(steps):
        batch = [patch(cases[i]) for i in random.integers(len(cases), size=6)]
        with torch.enable_grad():
            error = through_deepinv(model, batch) - torch.from_numpy(np.stack([c.clean for c in batch]))
            optimiser.zero_grad()
            error.square().mean().log().backward()
        optimiser.step()
        decay.step()
        for value in model.parameters():
            value.data.clamp_(min=0.01)
    return {name: [value.item() for value in model.params_algo[name]] for name in start}


@cache
def unfolded_for(r: float, folder: Path, quick: bool, output: Path) -> Any:
    """The unfolded model for this dispersion, trained on first use."""
    images, steps = list(protocols.scenes(folder, quick).values()), 1 if quick else 50  # More did worse.
    saved = protocols.Results(output / "unfolded", images, steps)
    return unfolded_model(saved.get(f"r={r}", partial(train_unfolded, images, r, steps)))


def untrained(case: Case) -> Tensor:
    return nb.NBADMM(case.psf, case.r)(case.counts)


def pretrained(case: Case) -> Tensor:
    return nb.NBADMM.pretrained(case.psf, case.r)(case.counts)


def converged(case: Case, weight: float) -> Tensor:
    tau = weight * _usual_weight(case) / case.noise
    return nb.NBADMM(case.psf, case.r, iterations=150, tau=tau, alpha=0.0, sigma=1.03, learn=())(case.counts)


def automatic(case: Case) -> np.ndarray:
    """`restore` is told the PSF and nothing else."""
    return (nb.restore(case.frame, case.psf).image - case.offset) / case.gain


def plain(method: Callable[[Case], Any]) -> Row:
    return lambda cases: [case.score(method(case)) for case in cases]


def oracle(method: Callable[[Case, float], Any], start: float, ratio: float = 1.4) -> Row:
    """Tune the method's parameter for each image."""

    def best(case: Case) -> float:
        seen: list[float] = []

        def score(value: float) -> float:
            seen.append(case.score(method(case, value)))
            return seen[-1]

        score(tuned(score, start, ratio))
        return max(seen)

    return lambda cases: [best(case) for case in cases]


def oracle_on_crops(method: Callable[[Case, float], Any], start: float, ratio: float) -> Row:
    """For a slow method: one parameter for all the cases, tuned on their middles."""

    def row(cases: Sequence[Case]) -> list[float]:
        size = 176 // math.isqrt(len(cases))
        crops = [replace(c, frame=middle(c.frame, size), clean=middle(c.clean, size)) for c in cases]
        value = tuned(lambda v: float(np.mean([c.score(method(c, v)) for c in crops])), start, ratio, 4)
        return [case.score(method(case, value)) for case in cases]

    return row


def rows_for(blurred: bool, unfolded: Callable[[float], Any] | None, quick: bool) -> dict[str, Row]:
    rows = {
        "Raw frame": plain(lambda case: case.counts),
        "scikit-image Gaussian filter, oracle": oracle(gaussian, 1.5),
        "scikit-image TV, oracle": oracle(chambolle, 1.2),
        "scikit-image TV after Anscombe, oracle": oracle(chambolle_stabilised, 1.2),
    }
    if blurred:
        rows["scikit-image Richardson–Lucy, oracle"] = oracle(richardson_lucy, 2.0, 1.5)
        rows["scikit-image Wiener, oracle"] = oracle(wiener, 10.0, 2.0)
    rows["deepinv TV by ADMM, oracle"] = oracle(tv_admm, 1.0)
    if blurred and unfolded is not None:
        rows["deepinv unfolded, trained"] = plain(lambda c: through_deepinv(unfolded(c.r), [c])[0])
    if HAS_BM3D and not quick:
        rows["BM3D after Anscombe, oracle on crops"] = oracle_on_crops(block_matching, 1.0, 1.15)
    return rows | {
        "Ours, untrained layer": plain(untrained),
        "Ours, 150 iterations, oracle": oracle(converged, 1.0),
        "Ours, pretrained layer": plain(pretrained),
        "Ours, restore": plain(automatic),
    }


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    parser = protocols.command_line(__doc__)
    parser.add_argument("--train", type=Path, help="other clean images, to train deepinv's unfolded ADMM on")
    parser.add_argument("--measured", type=Path, help="the folder that holds photon_counts/ and fmd/")
    parser.add_argument("--only", nargs="+", default=[""], metavar="TEXT", help="the rows to include")
    parser.add_argument("--redo", nargs="+", default=[], metavar="TEXT", help="the rows to measure again")
    options = parser.parse_args(arguments)
    quick, folder = options.quick, options.output / "peers"
    frames = {} if options.measured is None else protocols.measured(options.measured)
    if options.measured is not None and not frames:
        parser.error(f"no scenes in photon_counts/ or fmd/ under {options.measured}")
    unfolded = options.train and partial(
        unfolded_for, folder=options.train, quick=quick, output=options.output
    )

    def compared(title: str, groups: dict[str, list[Case]], rows: dict[str, Row]) -> str:
        results = protocols.Results(folder, (case.frame for cases in groups.values() for case in cases))
        means = {}
        for name, row in rows.items():
            if any(text in name for text in options.only):
                print(f"{title}: {name}", file=sys.stderr)
                redo = any(text in name for text in options.redo)
                scores = [results.get(f"{name} {k}", partial(row, c), redo) for k, c in groups.items()]
                means[name] = [*np.mean(scores, 1), np.mean(scores)]
        return table(title, [*groups, "Mean"], means)

    images = protocols.scenes(options.folder, quick).values()
    groups = {f"r = {r}": field_cases(images, r) for r in (DISPERSIONS[1:2] if quick else DISPERSIONS)}
    tables = [compared("Field protocol", groups, rows_for(True, unfolded, quick))]
    if frames:
        size = 48 if quick else sys.maxsize
        groups = {
            n: [measured_case(middle(a, size), middle(b, size), top)] for n, (a, b, top) in frames.items()
        }
        tables.append(compared("Measured frames", groups, rows_for(False, None, quick)))
    protocols.report(folder, tables)


if __name__ == "__main__":
    main()
