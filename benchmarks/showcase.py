"""The README's picture: python -m benchmarks.showcase DATA docs/showcase.png."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import tifffile
from matplotlib.figure import Figure

import nbadmm_torch as nb
from benchmarks.protocols import middle


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder that docs/benchmarks.md describes")
    parser.add_argument("picture", type=Path)
    options = parser.parse_args(arguments)
    frames = {
        "Actin, confocal": "val/confocal_actin",
        "Microtubules, sCMOS": "test/scmos_microtubules",
        "Radar speckle": "val/radar_2",
    }
    pairs = {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for title, name in frames.items():
            frame = np.load(options.data / f"measured/{name}.npz")["frames"][0].astype(np.float32)
            pairs[title] = middle(frame, 200), middle(nb.restore(frame).image, 200)
        stack, psf = (tifffile.imread(options.data / f"bead3d/{name}.tif") for name in ("data", "kernel"))
        pairs["A bead from the side, with its PSF"] = stack[:, 31], nb.restore(stack, psf).image[:, 31]

    figure = Figure(figsize=(10, 5.2), layout="constrained")
    for (title, (raw, restored)), column in zip(pairs.items(), figure.subplots(2, len(pairs)).T, strict=True):
        for image, axes in zip((raw, restored), column, strict=True):
            low, high = np.percentile(image if "PSF" in title else restored, [0.2, 99.8])
            axes.imshow(image, vmin=low, vmax=high, cmap="magma", interpolation="nearest")
            axes.set(xticks=[], yticks=[])
        column[0].set_title(title, size=10)
    figure.axes[0].set_ylabel("Recorded")
    figure.axes[len(pairs)].set_ylabel("Restored")
    figure.savefig(options.picture, dpi=96)


if __name__ == "__main__":
    main()
