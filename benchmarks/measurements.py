"""`restore` under an exposure map and on binned pixels: python -m benchmarks.measurements DATA.

Every case has the same photons, and all but the PSF and the map is estimated. The peers undo the map
or the bins, either before restoring or after. Interpolation hides the noise, so there it is given.
"""

import argparse
import math
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d

import nbadmm_torch as nb
from benchmarks.protocols import PEAK, load_folder, psnr

SIDE, WIDTH = 192, 1.5
PSF = nb.gaussian_psf(13, WIDTH)


def scores(clean: Tensor, r: float, seed: int) -> dict[str, float]:
    blurred, generator = nb.blur(clean, PSF), torch.Generator().manual_seed(seed)

    def drawn(mean: Tensor) -> np.ndarray:
        return nb.sample_counts(mean, r, generator=generator).numpy()

    def enlarged(image: np.ndarray) -> np.ndarray:
        return ndimage.zoom(image / 4, 2, mode="reflect", grid_mode=True)

    ramp = torch.linspace(0.2, 2, SIDE).expand(SIDE, SIDE)
    ramp = ramp * blurred.sum() / (ramp * blurred).sum()
    plain, exposed, exposure = drawn(blurred), drawn(ramp * blurred), ramp.numpy()
    binned = 4 * avg_pool2d(torch.from_numpy(plain)[None], 2)[0].numpy()
    coarse_psf = nb.gaussian_psf(7, math.sqrt(WIDTH**2 + 0.25) / 2)  # With the bin's own width.
    results = {
        "plain": [nb.restore(plain, PSF).image],
        "exposure": [nb.restore(exposed, PSF, exposure=exposure).image],
        "divided": [nb.restore(exposed / exposure, PSF).image, nb.restore(exposed, PSF).image / exposure],
        "upsample": [nb.restore(binned, PSF, upsample=2).image],
        "interpolated": [
            nb.restore(enlarged(binned), PSF, r=r, gain=1, offset=0).image,
            enlarged(nb.restore(binned, coarse_psf).image),
        ],
    }
    return {
        name + (f" {order}" if len(images) > 1 else ""): psnr(image, clean, PEAK)
        for name, images in results.items()
        for image, order in zip(images, ("before", "after"), strict=False)
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args(arguments).data
    photographs = [PEAK * _middle(image) for image in load_folder(data / "bsds/paper").values()]
    for r in (math.inf, 10.0):
        with warnings.catch_warnings(action="ignore"):
            rows = [scores(clean, r, seed) for seed, clean in enumerate(photographs)]
        means = ", ".join(f"{name} {np.mean([row[name] for row in rows]):.2f}" for name in rows[0])
        worst = (max(row["plain"] - row[name] for row in rows) for name in ("exposure", "upsample"))
        print(f"r = {r:g}, in dB: {means}; largest losses {{:.2f}} and {{:.2f}}".format(*worst), flush=True)


def _middle(image: Tensor) -> Tensor:
    top, left = ((size - SIDE) // 2 for size in image.shape)
    return image[top : top + SIDE, left : left + SIDE]


if __name__ == "__main__":
    main()
