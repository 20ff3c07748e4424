"""Peak memory, of the layer's tensors and of the whole command."""

import itertools
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import tifffile
import torch
from torch import Tensor
from torch.profiler import ProfilerActivity, profile

import nbadmm_torch as nb
from benchmarks.measured import NUCLEUS_VOXEL, build_nucleus_psf
from benchmarks.options import Options
from benchmarks.protocols import PSF, table
from benchmarks.speed import draw_counts


def measure_peak_bytes(work: Callable[[], object]) -> int:
    """Return the most that torch's allocator held at once during `work`, beyond what it held before."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as log:
        work()
    assert log.profiler is not None
    events = [event for event in log.profiler.kineto_results.events() if event.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(itertools.accumulate(event.nbytes() for event in events))


@torch.enable_grad()
def _run_both_passes(layer: nb.NBADMM, counts: Tensor) -> None:
    layer(counts).mean().backward()


def measure_tensors(options: Options) -> str:
    """Find the peak memory of a layer's tensors, in inference and in training."""
    counts = draw_counts((32, 32) if options.quick else (1024, 1024))
    rows = {}
    for method in options.choose_methods("plain", "plain:iterations=100", "general"):
        if method.is_layer:
            peak = measure_peak_bytes(partial(method.build_layer(PSF, 10), counts))
            rows[f"Inference, {method.label}"] = [peak / 1e6, peak / counts.nbytes]

    batch = draw_counts((1, 16, 16) if options.quick else (8, 128, 128))
    for checkpoint in (False, True):
        layer = nb.NBADMM(PSF, 10, iterations=100, checkpoint=checkpoint)
        peak = measure_peak_bytes(partial(_run_both_passes, layer, batch))
        rows[f"Training, 100 iterations, checkpoint={checkpoint}"] = [peak / 1e6, peak / batch.nbytes]
    return table("Peak", ["MB", "Arrays as large as the input"], rows, ".0f")


def measure_the_command(options: Options) -> str:
    """Find the CPU time and the peak memory of `nbadmm restore` on a measured wide-field stack."""
    stack = tifffile.imread(options.find("widefield/nucleus.tif"))
    psf = build_nucleus_psf()
    if options.quick:
        stack = stack[16:24, 80:112, 30:62]
        psf = psf[36:43, 44:57, 44:57]
    with tempfile.TemporaryDirectory() as folder:
        source, psf_file, result = (str(Path(folder, f"{name}.tif")) for name in ("counts", "psf", "result"))
        tifffile.imwrite(source, stack, imagej=True, metadata={"axes": "ZYX"})
        tifffile.imwrite(psf_file, psf, imagej=True, metadata={"axes": "ZYX"})
        command = [sys.executable, "-m", "nbadmm_torch", "restore", source, "-o", result, "--psf", psf_file]
        command += ["--spacing", ",".join(map(str, NUCLEUS_VOXEL))]
        _, status, usage = os.wait4(os.posix_spawn(sys.executable, command, os.environ), 0)
    if status:
        raise RuntimeError("nbadmm restore failed")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    rows = {"nbadmm restore": [usage.ru_utime + usage.ru_stime, peak_bytes / 1e9]}
    return table("The nucleus", ["CPU time, s", "Peak, GB"], rows)
