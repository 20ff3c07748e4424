"""Peak memory: python -m benchmarks.memory [--quick]. The command-line figure needs Linux."""

import argparse
import itertools
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile
import torch
from torch.profiler import ProfilerActivity, profile

import nbadmm_torch as nb
from benchmarks.speed import counts_of

PSF = nb.gaussian_psf(10, 2)


def peak_bytes(work: Callable[[], object]) -> int:
    """The most that torch's allocator held at once, beyond what it held before."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as log:
        work()
    assert log.profiler is not None
    events = [event for event in log.profiler.kineto_results.events() if event.name() == "[memory]"]
    return max(itertools.accumulate(event.nbytes() for event in sorted(events, key=lambda e: e.start_ns())))


def inference(layer: nb.NBADMM, side: int) -> int:
    counts = counts_of((side, side))
    with torch.no_grad():
        return peak_bytes(lambda: layer(counts))


def training(shape: tuple[int, ...], checkpoint: bool) -> int:
    layer, counts = nb.NBADMM(PSF, 10, iterations=100, checkpoint=checkpoint), counts_of(shape)
    return peak_bytes(lambda: layer(counts).mean().backward())


def command_line(side: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "in.tif")
        tifffile.imwrite(source, np.tile(counts_of((side // 4, side // 4)).numpy().astype(np.uint16), (4, 4)))
        start, line = (
            time.perf_counter(),
            ["restore", source, "-o", Path(folder, "out.tif"), "--psf-sigma", "2"],
        )
        subprocess.run([sys.executable, "-m", "nbadmm_torch", *map(str, line)], check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
    print(f"nbadmm restore on {side}²: {peak / 1e9:.2f} GB resident, {time.perf_counter() - start:.0f} s")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    quick = parser.parse_args(arguments).quick
    command_line(64 if quick else 8192)  # First, since a child starts with its parent's peak.

    side = 32 if quick else 1024
    layers = {f"{n} iterations": nb.NBADMM(PSF, 10, iterations=n) for n in (10, 100)}
    for name, layer in (layers | {"pretrained": nb.NBADMM.pretrained(PSF, 10)}).items():
        print(
            f"inference on {side}², {name}: {inference(layer, side) / (4 * side**2):.1f} image-sized arrays"
        )
    small, large = (inference(layers["10 iterations"], n) for n in (side, round(side * 10**0.5)))
    print(f"ten times the pixels: {large / small:.1f}× the memory")
    plain, cheap = (
        training((1, 16, 16) if quick else (8, 128, 128), checkpoint) for checkpoint in (False, True)
    )
    print(f"training, 100 iterations: {plain / 1e6:.0f} MB, and {cheap / plain:.2f}× that with checkpoints")


if __name__ == "__main__":
    main()
