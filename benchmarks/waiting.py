"""How long `restore` keeps its user waiting: python -m benchmarks.waiting [SECTION ...] [--quick].

`stack` takes some minutes, so it runs only when it is named.
"""

import argparse
import collections
import itertools
import math
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
import torch
from torch import Tensor

import nbadmm_torch as nb
from benchmarks import richardson_lucy, scenes
from benchmarks.photons import restored
from benchmarks.protocols import PSF
from benchmarks.scenes import Scene
from benchmarks.speed import counts_of, four_ffts
from benchmarks.timing import interleaved, spread
from nbadmm_torch._ops.grid import Grid

_PEAKS = 30, 1000


def _volume(kind: str, peak: float, quick: bool) -> Scene:
    frame, window = ((6, 20, 20), (5, 9, 9)) if quick else ((32, 96, 96), (21, 41, 41))
    return scenes.volume(kind, 0, peak, psf=scenes.widefield_psf(window), frame=frame)


def _tensors(scene: Scene) -> tuple[Tensor, Tensor]:
    return torch.tensor(scene.counts, dtype=torch.float32), torch.tensor(scene.psf, dtype=torch.float32)


def _peer(scene: Scene, iterations: int) -> None:
    iterates = richardson_lucy.iterates(*_tensors(scene), scene.background)
    collections.deque(itertools.islice(iterates, iterations), 0)


def plane(quick: bool) -> None:
    """512×512, estimation included."""
    counts, repeats = counts_of((48, 48) if quick else (512, 512)), 50
    working = torch.rand(Grid.around(counts.shape, PSF.shape, "open").shape)
    works = (
        partial(nb.restore, counts, PSF),
        partial(nb.restore, counts),
        partial(four_ffts, working, repeats),
    )
    *seconds, floor = interleaved(*works, rounds=1 if quick else 5)
    for name, times in zip(("with", "without"), seconds, strict=True):
        print(f"restore {name} a PSF: {spread(times, ' s')}, {spread(repeats * times / floor, ' floors')}")


def series(quick: bool) -> None:
    """What one more frame costs, over restoring a frame with every setting given."""
    frames = torch.poisson(counts_of((48, 48) if quick else (512, 512), math.inf).expand(8, -1, -1))
    found = nb.restore(frames[:4], PSF, time_axis=0)
    given = {name: getattr(found, name).flat[0] for name in ("r", "tau", "alpha", "gain", "offset")}
    works = [partial(nb.restore, frames[:n], PSF, time_axis=0) for n in (4, 8)]
    short, long, alone = interleaved(
        *works, partial(nb.restore, frames[0], PSF, **given), rounds=1 if quick else 5
    )
    print(
        f"a further frame: {spread((long - short) / 4, ' s')}, {spread((long - short) / 4 / alone)} a solve"
    )


def volumes(quick: bool) -> None:
    """Each of the six volumes once, over 100 iterations of Richardson–Lucy."""
    restored(_volume("spots", 30, quick=True))
    ratios = []
    for kind, peak in itertools.islice(itertools.product(scenes.SPECIMENS, _PEAKS), 1 if quick else None):
        scene = _volume(kind, peak, quick)
        ours, theirs = _timed(partial(restored, scene)), _timed(partial(_peer, scene, 100))
        ratios.append(ours / theirs)
        print(f"{kind}, {peak}: {ours:.2f} s against {theirs:.2f} s")
    print(f"restore on a volume: {spread(np.array(ratios))} the time of Richardson–Lucy")


def stack(quick: bool) -> None:
    """`nbadmm restore` on 64×1024×1024 of uint16: a mosaic of one volume of cells, with fresh noise."""
    frame, copies = ((8, 24, 24), 2) if quick else ((64, 128, 128), 8)
    scene = scenes.volume(
        "cells", 0, 300, psf=scenes.widefield_psf((5, 9, 9)) if quick else None, frame=frame
    )
    spread_out = [(0, 0), *[(0, (copies - 1) * side) for side in frame[1:]]]
    mean = np.pad(nb.blur(scene.truth, scene.psf).float() + scene.background, spread_out, "symmetric")
    values = 2 * np.random.default_rng(0).poisson(mean).astype(np.uint16) + 100
    del mean
    seconds = _command(values, scene.psf, scenes.VOXEL)
    print(f"a large stack: {seconds:.0f} s, and {_peak(resource.RUSAGE_CHILDREN):.2f} GB")


def nucleus(data: Path) -> None:
    """The measured stack, with a PSF as deep as it needs. The peak memory is that of the whole process."""
    stack, voxel = tifffile.imread(data / "widefield/nucleus.tif"), (0.3, 0.13, 0.13)
    psf = nb.optical_psf(
        na=1.45, wavelength=0.461, refractive_index=1.512, pixel_size=voxel, size=(79, 101, 101)
    )
    seconds = _command(stack, psf.numpy(), voxel)
    print(f"the nucleus, by the command: {seconds:.0f} s, and {_peak(resource.RUSAGE_CHILDREN):.2f} GB")
    start = time.process_time()
    nb.restore(stack, psf, spacing=voxel)
    seconds = time.process_time() - start
    print(f"the nucleus: {seconds:.1f} s of CPU time, and {_peak(resource.RUSAGE_SELF):.2f} GB")


def _command(values: np.ndarray, psf: np.ndarray, voxel: tuple[float, ...]) -> float:
    """The seconds that `nbadmm restore` takes on a stack."""
    with tempfile.TemporaryDirectory() as folder:
        counts, kernel, result = (Path(folder, f"{name}.tif") for name in ("counts", "psf", "result"))
        for path, array in ((counts, values), (kernel, psf.astype(np.float32))):
            tifffile.imwrite(path, array, imagej=True, metadata={"axes": "ZYX"})
        spacing = ",".join(map(str, voxel))
        command = "-m", "nbadmm_torch", "restore", counts, "-o", result, "--psf", kernel, "--spacing", spacing
        return _timed(partial(subprocess.run, [sys.executable, *command], check=True))


def _peak(who: int) -> float:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


SECTIONS = {section.__name__: section for section in (plane, series, volumes, stack)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS)[:-1], help=", ".join(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--nucleus", type=Path, metavar="DATA", help="time that stack instead")
    options = parser.parse_args(arguments)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if options.nucleus:
            return nucleus(options.nucleus)
        for name in options.sections:
            SECTIONS[name](options.quick)


if __name__ == "__main__":
    main()
