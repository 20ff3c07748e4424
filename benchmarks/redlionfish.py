"""RedLionfish on the six volumes, stopped at its best: python -m benchmarks.redlionfish.

It needs `pip install --no-deps RedLionfish`, and runs that package's CPU path. The background is
subtracted first and the margin is mirrored, which did best on another volume.
"""

from functools import partial
from itertools import product

import numpy as np

from benchmarks import scenes
from benchmarks.protocols import psnr, table, tuned

_MARGIN = 12


def score(scene: scenes.Scene, iterations: float) -> float:
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as deconvolve

    light = np.pad((scene.counts - scene.background).clip(1e-3), _MARGIN, "symmetric")
    image = deconvolve(light, scene.psf, niter=max(round(iterations), 1), method="cpu")
    return psnr(image[(slice(_MARGIN, -_MARGIN),) * 3], scene.truth, scene.truth.max())


def main() -> None:
    rows = {}
    for kind, peak in product(scenes.SPECIMENS, (30, 1000)):
        scored = partial(score, scenes.volume(kind, 0, peak))
        iterations = tuned(scored, 20, 1.6)
        rows[f"{kind}, {peak}"] = scored(iterations), round(iterations)
    print(table("RedLionfish", ["PSNR", "Iterations"], rows))


if __name__ == "__main__":
    main()
