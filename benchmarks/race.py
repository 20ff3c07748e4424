"""PSNR against time on the field protocol at r = 10.

deepinv's ADMM and our untrained layer each get the best of three weights for each image, and the
search is not timed. Our times include building the layer's problem; deepinv's exclude its set-up.
"""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import nbadmm_torch as nb
from benchmarks import peers, protocols
from benchmarks.peers import MARGIN, Case
from benchmarks.protocols import PSF, table, tuned

R = 10
WEIGHTS = (0.28, 0.4, 0.57)  # Least squares: times the noise. Likelihood: about that over the noise.
ITERATIONS = (1, 2, 3, 4, 6, 8, 12, 20)
NEAR = 0.01  # deepinv has reached its best once it is within this many dB.
OURS, PRETRAINED = "Ours, untrained", "Ours, pretrained"
THEIRS: dict[str, dict[str, Any]] = {
    "deepinv ADMM, its own start": {"step_size": 2.0, "inner": 20, "custom_init": None},
    "deepinv ADMM, tuned for speed": {"step_size": 6.0, "inner": 10},
}

Curve = list[tuple[float, float]]  # Seconds and PSNR.


def timed(case: Case, run: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        image = run()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), case.score(image)


def deepinv_curve(case: Case, weight: float, **options: Any) -> Curve:
    """One run, read after each iteration."""
    model, starts, ends, images = peers.tv_model(weight, **options), [], [], []

    def record(_module: Any, _inputs: Any, image: torch.Tensor) -> None:
        ends.append(time.perf_counter())
        images.append(image[0, 0, MARGIN:-MARGIN, MARGIN:-MARGIN])

    model.register_forward_pre_hook(lambda *_: starts.append(time.perf_counter()))
    model.prior[0].TVModel.register_forward_hook(record)
    peers.through_deepinv(model, [case])
    return [(end - starts[0], case.score(x * case.noise)) for end, x in zip(ends, images, strict=True)]


def our_point(case: Case, iterations: int) -> tuple[float, float]:
    counts = torch.from_numpy(case.counts)
    layer = nb.NBADMM(PSF, R, iterations=iterations, learn=())
    runs = [partial(layer, counts, tau=0.8 * weight / case.noise) for weight in WEIGHTS]
    return timed(case, max(runs, key=lambda run: case.score(run())), 5)


def oracle_point(case: Case, method: Callable[[Case, float], Any], start: float) -> tuple[float, float]:
    value = tuned(lambda value: case.score(method(case, value)), start, 1.5)
    return timed(case, partial(method, case, value), 1)


def curves(case: Case, quick: bool, unfolded: Any) -> dict[str, Curve]:
    found = {}
    for name, options in THEIRS.items():
        runs = [deepinv_curve(case, weight, iterations=3 if quick else 20, **options) for weight in WEIGHTS]
        found[name] = max(runs, key=lambda curve: max(score for _, score in curve))
    found |= {
        OURS: [our_point(case, iterations) for iterations in ITERATIONS[: 3 if quick else None]],
        PRETRAINED: [timed(case, partial(nb.NBADMM.pretrained(PSF, R), torch.from_numpy(case.counts)), 5)],
        "scikit-image Richardson–Lucy": [
            timed(case, partial(peers.richardson_lucy, case, n), 1) for n in (1, 2, 4)
        ],
        "scikit-image Wiener": [oracle_point(case, peers.wiener, 10.0)],
        "scikit-image TV": [oracle_point(case, peers.chambolle, 1.5)],
        "scikit-image Gaussian filter": [oracle_point(case, peers.gaussian, 1.5)],
    }
    if unfolded is not None:
        found["deepinv unfolded"] = [timed(case, lambda: peers.through_deepinv(unfolded, [case])[0], 1)]
    return found


def lead(found: dict[str, Curve], peer: str) -> list[float]:
    """deepinv's best PSNR, its time and ours to get there in ms, and their ratio: 0 if we never do."""
    best = max(score for _, score in found[peer])
    theirs = min(seconds for seconds, score in found[peer] if score >= best - NEAR)
    ours = min((s for s, score in found[OURS] + found[PRETRAINED] if score >= best), default=math.inf)
    return [best, 1e3 * theirs, 1e3 * ours, theirs / ours]


def plot(results: Sequence[dict[str, Curve]], path: Path) -> None:
    figure = Figure((8, 4.5), layout="constrained")
    axis = figure.subplots()
    for name in results[0]:
        seconds, scores = np.mean([found[name] for found in results], 0).T
        axis.semilogx(seconds, scores, "o-" if name.startswith("Ours") else "s--", markersize=5, label=name)
    top = axis.get_ylim()[1]
    axis.set(xlabel="Seconds", ylabel="Mean PSNR (dB)", title=f"Field protocol, r = {R}")
    axis.set_ylim(max(axis.get_ylim()[0], top - 3), top)
    axis.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=130)


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    parser = protocols.command_line(__doc__)
    parser.add_argument("--train", type=Path, help="add deepinv's unfolded ADMM, trained on this folder")
    parser.add_argument("--bm3d", action="store_true", help="add BM3D, at several seconds an image")
    options = parser.parse_args(arguments)
    if options.bm3d and not peers.HAS_BM3D:
        parser.error("--bm3d needs the bm3d package")
    images, folder = protocols.scenes(options.folder, options.quick), options.output / "race"
    folder.mkdir(parents=True, exist_ok=True)
    unfolded = options.train and peers.unfolded_for(R, options.train, options.quick, options.output)
    cases = peers.field_cases(images.values(), R)

    deepinv_curve(cases[0], WEIGHTS[0], iterations=2)  # Warm up. Ours does so while choosing its weight.
    results = [curves(case, options.quick, unfolded) for case in cases]
    if options.bm3d:
        for case, found in zip(cases, results, strict=True):
            found["BM3D"] = [timed(case, partial(peers.block_matching, case, 1.0), 1)]
    plot(results, folder / "race.png")

    parts, columns = [], ["Its best PSNR", "Its time, ms", "Ours, ms", "Ratio"]
    for peer in THEIRS:
        leads = {name: lead(found, peer) for name, found in zip(images, results, strict=True)}
        ratios = [row[-1] for row in leads.values()]
        parts += [
            table(peer, columns, leads),
            f"Median ratio {statistics.median(ratios):.1f}, from {min(ratios):.1f} to {max(ratios):.1f} "
            f"between images. Threads: {torch.get_num_threads()}.",
        ]
    protocols.report(folder, parts)


if __name__ == "__main__":
    main()
