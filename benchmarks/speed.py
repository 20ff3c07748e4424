"""Times, in seconds and in floors. A floor is the time of the four real FFTs that one iteration needs."""

import collections
import itertools
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import nbadmm_torch as nb
from benchmarks import peers, richardson_lucy, scenes
from benchmarks.methods import LAYERS, Case
from benchmarks.options import Options
from benchmarks.protocols import PSF, table
from benchmarks.timing import interleaved, spread
from nbadmm_torch._ops.grid import Grid

_FLOORS = 50  # So many floors are timed at once.


def draw_counts(shape: tuple[int, ...], r: float = 10) -> Tensor:
    """Return counts of overlapping waves that are cut into plateaus, with a peak of 80."""
    axes = torch.meshgrid([torch.arange(float(length)) for length in shape], indexing="ij")
    waves = torch.stack([torch.sin(axis / (11 + 6 * index)) for index, axis in enumerate(axes)]).mean(0)
    return nb.sample_counts(42 + 38 * (3 * waves).round() / 3, r, generator=torch.Generator().manual_seed(0))


def run_ffts(images: list[Tensor], ndim: int, repeats: int) -> None:
    """Transform each image forwards and back over its last `ndim` axes. Two images make a floor."""
    axes = tuple(range(-ndim, 0))
    for _ in range(repeats):
        spectra = [torch.fft.rfftn(image, dim=axes) for image in images]
        for spectrum in spectra:
            torch.fft.irfftn(spectrum, images[0].shape[-ndim:], dim=axes)


def _prepare_floors(counts: Tensor) -> Callable[[], None]:
    """Return work that takes `_FLOORS` floors, on the grid that a layer uses for these planes under `PSF`."""
    grid = Grid.around(counts.shape[-2:], PSF.shape, "open")
    return partial(run_ffts, [torch.rand(*counts.shape[:-2], *grid.shape)] * 2, 2, _FLOORS)


def _time_one_iteration(
    build: Callable[..., nb.NBADMM], counts: Tensor, transformed: list[Tensor], rounds: int
) -> list[str]:
    """Return an iteration's time, from a long and a short run, and its ratio to the FFTs of `transformed`."""
    extra = 8 if counts.numel() > 2**21 else 20
    short_run, long_run = (build(iterations=count, boundary="periodic") for count in (2, 2 + extra))
    ffts = partial(run_ffts, transformed, transformed[-1].ndim, extra)
    short, long, floor = interleaved(
        partial(short_run, counts), partial(long_run, counts), ffts, rounds=rounds
    )
    return [spread(1e3 * (long - short) / extra, " ms"), spread((long - short) / floor, "")]


def time_an_iteration(options: Options) -> str:
    """Time one iteration of the plain layer on planes and on a volume."""
    settings = [((512, 512), math.inf), ((512, 512), 10), ((2048, 2048), 10), ((64, 256, 256), 10)]
    rows = {}
    for shape, r in [((32, 32), 10.0)] if options.quick else settings:
        counts = draw_counts(shape, r)
        build = partial(nb.NBADMM, nb.gaussian_psf((10,) * len(shape), 2), r)
        rounds = 15 if shape == (512, 512) else 5
        rows[f"{'×'.join(map(str, shape))}, r = {r}"] = _time_one_iteration(
            build, counts, [counts] * 2, rounds
        )
    return table("One iteration", ["Time", "Floors"], rows)


def time_several_blurs(options: Options) -> str:
    """Time one iteration on 512×512 with several views or a varying PSF, over that iteration's own FFTs."""
    side = 32 if options.quick else 512
    counts = draw_counts((side, side), math.inf)
    rows = {}
    for count in (2, 4):
        psfs = torch.stack([nb.gaussian_psf(11, 1 + index / 2) for index in range(count)])
        stack = counts.expand(count, -1, -1).contiguous()
        with_views = partial(nb.NBADMM, psfs, math.inf, views=True)
        varying = partial(nb.NBADMM, nb.VaryingPSF(psfs, torch.rand(count, side, side)), math.inf)
        rows[f"{count} views"] = _time_one_iteration(with_views, stack, [stack, counts], 5)
        rows[f"{count} PSFs"] = _time_one_iteration(varying, counts, [stack, counts], 5)
    return table("One iteration", ["Time", "Over its FFTs"], rows)


def time_backends(options: Options) -> str:
    """Time the plain layer on 512×512 with the CPU kernels and with plain tensor operations."""
    counts = draw_counts((16, 16) if options.quick else (512, 512))
    layers = {"fused": nb.NBADMM(PSF, 10, backend="fused"), "torch": nb.NBADMM(PSF, 10, backend="torch")}
    seconds = interleaved(*(partial(layer, counts) for layer in layers.values()), rounds=7)
    rows = {name: [spread(1e3 * times, " ms")] for name, times in zip(layers, seconds, strict=True)}
    return table("Backend", ["Time"], rows)


class _OperationCounter(TorchDispatchMode):
    """Counts the operations that write a tensor of at least `least` elements. Views write nothing."""

    def __init__(self, least: int) -> None:
        super().__init__()
        self.least = least
        self.count = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        first = result[0] if isinstance(result, tuple) else result
        self.count += not function.is_view and isinstance(first, Tensor) and first.numel() >= self.least
        return result


def operations_of(gradients: bool) -> int:
    """Return how many operations in an iteration of the torch backend write half an image or more."""
    counts = draw_counts((56, 56))
    totals = []
    for iterations in (1, 2):
        layer = nb.NBADMM(nb.gaussian_psf(5, 1), 10, iterations=iterations, backend="torch")
        with torch.set_grad_enabled(gradients), _OperationCounter(counts.numel() // 2) as counter:
            layer(counts)
        totals.append(counter.count)
    return totals[1] - totals[0]


def count_operations(options: Options) -> str:
    """Count the image-sized operations that one iteration of the torch backend asks of a device."""
    rows = {"Without gradients": [operations_of(False)], "With gradients": [operations_of(True)]}
    return table("One iteration", ["Operations"], rows, "d")


def _prepare_step(model: torch.nn.Module, counts: Tensor, *arguments: object) -> Callable[[], None]:
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
    clean = nb.blur(counts, PSF)

    def step() -> None:
        optimizer.zero_grad()
        (model(counts, *arguments) - clean).square().mean().backward()
        optimizer.step()

    return step


def _prepare_deepinv_step(counts: Tensor) -> Callable[[], None]:
    import deepinv

    unfolding: dict[str, Any] = {"unfold": True, "trainable_params": ["stepsize", "lambda_reg"]}
    prior = deepinv.optim.TVPrior(n_it_max=10)
    model = deepinv.optim.ADMM(deepinv.optim.L2(), prior, 5.0, 3.0, max_iter=10, **unfolding)
    return _prepare_step(model, counts, deepinv.physics.BlurFFT(counts.shape[1:], PSF[None, None]))


def _time_in_floors(title: str, works: dict[str, Callable[[], object]], counts: Tensor, rounds: int) -> str:
    *seconds, floors = interleaved(*works.values(), _prepare_floors(counts), rounds=rounds)
    rows = {
        name: [spread(times, " s"), spread(_FLOORS * times / floors, "")]
        for name, times in zip(works, seconds, strict=True)
    }
    return table(title, ["Time", "Floors"], rows)


@torch.enable_grad()
def time_a_training_step(options: Options) -> str:
    """Time a forward pass, a backward pass and a step of Adam, on a batch of eight 128×128 images."""
    side = 16 if options.quick else 128
    counts = draw_counts((8, side, side))[:, None]
    methods = [method for method in options.choose_methods("plain") if method.is_layer]
    layers = {method.label: method.build_layer(PSF, 10) for method in methods}
    layers["plain, with a learned PSF"] = nb.NBADMM(PSF, 10, learn=("tau", "alpha", "beta", "psf"))
    steps: dict[str, Callable[[], object]] = {
        name: _prepare_step(one, counts) for name, one in layers.items()
    }
    if options.peers:
        steps["deepinv's unfolded ADMM"] = _prepare_deepinv_step(counts)
    return _time_in_floors("A training step", steps, counts, rounds=1 if options.quick else 11)


def time_a_plane(options: Options) -> str:
    """Time each method on a 512×512 plane with a PSF. For `restore` that includes estimating the noise."""
    counts = draw_counts((48, 48) if options.quick else (512, 512))
    case = Case(counts.numpy(), counts.numpy(), PSF.numpy(), r=10)
    works: dict[str, Callable[[], object]] = {}
    for method in options.choose_methods(*LAYERS, "restore"):
        if method.is_layer:
            works[method.label] = partial(method.build_layer(PSF, 10), counts)
        else:
            works[method.label] = partial(method, case)
    return _time_in_floors("A plane", works, counts, rounds=1 if options.quick else 5)


def time_a_volume(options: Options) -> str:
    """Time each method on a 32×96×96 volume, beside 100 iterations of Richardson–Lucy."""
    _, scene = next(scenes.volumes(small=options.quick))
    case = Case.from_scene(scene)

    def run_peer() -> None:
        collections.deque(itertools.islice(richardson_lucy.iterate_case(case), 100), maxlen=0)

    methods = options.choose_methods("restore")
    works = [partial(method, case) for method in methods]
    *seconds, peer_seconds = interleaved(*works, run_peer, rounds=1 if options.quick else 5)
    rows = {
        method.label: [spread(times, " s"), spread(times / peer_seconds)]
        for method, times in zip(methods, seconds, strict=True)
    }
    return table("A volume", ["Time", "Over Richardson–Lucy"], rows)


def time_the_demo(options: Options) -> str:
    """Time `nbadmm demo` once while it has to compile the CPU kernels, and once after that."""
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "nbadmm_torch", "demo", "-o", f"{folder}/demo.png"]
        command.append("--help" if options.quick else "--force")
        for name in ("The first time", "Later"):
            start = time.perf_counter()
            subprocess.run(
                command, env=os.environ | {"NUMBA_CACHE_DIR": folder}, check=True, capture_output=True
            )
            rows[name] = [time.perf_counter() - start]
    return table("nbadmm demo", ["Time, s"], rows, ".1f")


def _trace_deepinv(case: Case, weight: float, iterations: int) -> list[tuple[float, float]]:
    """Return the seconds and the PSNR after each iteration of deepinv's ADMM, as tuned for speed."""
    model = peers.build_deepinv_admm(weight, step_size=6.0, iterations=iterations, inner=10)
    times: list[float] = []
    images: list[Tensor] = []
    inside = slice(peers.MARGIN, -peers.MARGIN)

    def record(_module: Any, _inputs: Any, image: Tensor) -> None:
        times.append(time.perf_counter())
        images.append(image[0, 0, inside, inside])

    model.register_forward_pre_hook(lambda *_: times.append(time.perf_counter()))
    model.prior[0].TVModel.register_forward_hook(record)
    peers.run_deepinv(model, [case])
    scores = [case.score(image * peers.measure_noise(case)) for image in images]
    return [(end - times[0], score) for end, score in zip(times[1:], scores, strict=True)]


def _time_to_reach(case: Case, target: float) -> tuple[str, float]:
    """Return the first of our layers, from quick to slow, that reaches a PSNR untuned, and its seconds."""
    counts = torch.from_numpy(case.counts)
    layers = {
        f"plain, {count} iterations": nb.NBADMM(PSF, case.r, iterations=count) for count in (3, 5, 7, 10)
    }
    layers["guided"] = nb.NBADMM.pretrained(PSF, case.r, "guided")
    for name, layer in layers.items():
        if case.score(layer(counts)) >= target:
            return name, float(np.median(interleaved(partial(layer, counts), rounds=5)))
    return "none", math.inf


def race_deepinv(options: Options) -> str:
    """Time deepinv's ADMM to its own best PSNR on the field protocol at r = 10, and ours to the same."""
    rows: dict[str, list[float | str]] = {}
    for number, case in enumerate(peers.build_field_cases(options.load_photographs(), 10), 1):
        traces = [_trace_deepinv(case, weight, 3 if options.quick else 20) for weight in (0.28, 0.4, 0.57)]
        best = max(score for trace in traces for _, score in trace)
        theirs = min(seconds for trace in traces for seconds, score in trace if score >= best - 0.01)
        name, ours = _time_to_reach(case, best)
        rows[str(number)] = [best, 1e3 * theirs, name, 1e3 * ours, theirs / ours]
    return table(
        "Photograph", ["deepinv's best PSNR", "Its time, ms", "Our layer", "Ours, ms", "Ratio"], rows
    )
