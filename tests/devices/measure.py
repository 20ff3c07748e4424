"""The figures of docs/devices.md: python -m tests.devices.measure [SECTION ...] [--device cuda].

On a GPU, times are those of the clock. On a CPU they are the process's own, which other programs change less.
"""

import argparse
import contextlib
import time
from unittest import mock

import numpy as np
import torch
from torch.profiler import ProfilerActivity, profile

import nbadmm_torch as nb
from nbadmm_torch._compiled import compiler
from tests.devices.watching import count_operations

PSF = nb.gaussian_psf(10, 2)


def draw_counts(shape, device):
    rows, columns = (torch.arange(float(size)) for size in shape[-2:])
    scene = 42 + 38 * torch.sin(rows[:, None] / 11) * torch.sin(columns / 17)
    generator = torch.Generator().manual_seed(0)
    return nb.sample_counts(scene.expand(shape), 10, generator=generator).to(device)


def time_in_turns(works, device, rounds=7):
    """Return the median seconds of each work, after a round that warms them up."""

    def read_clock():
        if device == "cpu":
            return time.process_time()
        torch.cuda.synchronize()
        return time.perf_counter()

    seconds = np.empty((rounds + 1, len(works)))
    for turn in range(rounds + 1):
        for index, work in enumerate(works):
            start = read_clock()
            work()
            seconds[turn, index] = read_clock() - start
    return np.median(seconds[1:], axis=0)


def define_step(model, counts, *arguments):
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
    clean = nb.blur(counts, PSF)

    def step():
        optimizer.zero_grad()
        (model(counts, *arguments) - clean).square().mean().backward()
        optimizer.step()

    return step


def measure_peak_megabytes(work, device):
    """Return the most memory that torch allocates during the work, beyond what it held before."""
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return (torch.cuda.max_memory_allocated() - before) / 1e6
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        work()
    events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return np.cumsum([event.nbytes() for event in events]).max() / 1e6


def training(device):
    """A step with ten iterations, beside the torch path and deepinv's unfolded ADMM."""
    counts = draw_counts((8 if device == "cpu" else 32, 1, 128, 128), device)
    steps = {}
    for backend in ("compiled", "torch"):
        steps[backend] = define_step(nb.NBADMM(PSF, 10, iterations=10, backend=backend).to(device), counts)
    with contextlib.suppress(ImportError):
        steps["deepinv"] = define_deepinv_step(counts)
    start = time.perf_counter()
    steps["compiled"]()
    print(f"the first compiled step takes {time.perf_counter() - start:.0f} s")
    seconds = time_in_turns(list(steps.values()), device)
    for (name, step), each in zip(steps.items(), seconds, strict=True):
        ratio = f"{each / seconds[0]:.2f} times the compiled step"
        memory = f"{measure_peak_megabytes(step, device):.0f} MB"
        print(f"training step on {tuple(counts.shape)}, {name}: {each * 1e3:.1f} ms, {ratio}, {memory}")


def define_deepinv_step(counts):
    import deepinv

    physics = deepinv.physics.BlurFFT(counts.shape[1:], PSF[None, None].to(counts), device=counts.device)
    model = deepinv.optim.ADMM(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.TVPrior(n_it_max=10),
        stepsize=3.0,
        lambda_reg=5.0,
        max_iter=10,
        unfold=True,
        trainable_params=["stepsize", "lambda_reg"],
    )
    return define_step(model.to(counts.device), counts, physics)


def iteration(device):
    """One iteration at 1024², as the difference between a long and a short run, beside its four FFTs."""
    counts = draw_counts((1024, 1024), device)
    extra = 40

    def define_run(iterations):
        options = {"boundary": "periodic", "learn": (), "validate": False, "backend": "compiled"}
        layer = nb.NBADMM(PSF, 10, iterations=iterations, **options).to(device)
        return lambda: layer(counts)

    def transform():
        for _ in range(2 * extra):
            torch.fft.irfftn(torch.fft.rfftn(counts), counts.shape)

    works = [define_run(2), define_run(2 + extra), transform]
    report_iteration("launched one by one", time_in_turns(works, device), extra)
    if device == "cuda":
        report_iteration("in a CUDA graph", time_in_turns([capture(x) for x in works], device), extra)


def report_iteration(how, seconds, iterations):
    short, long, ffts = seconds
    each = (long - short) / iterations
    print(f"iteration at 1024², {how}: {each * 1e3:.3f} ms, {(long - short) / ffts:.2f} times its four FFTs")


def capture(work):
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        work()
    return graph.replay


def kernels(device):
    """Those of one iteration of the plain layer, FFTs aside."""
    counts = draw_counts((8, 1, 128, 128), device)
    count = count_planned_kernels if device == "cpu" else count_launched_kernels
    print("kernels in an iteration: {} forward, {} backward".format(*count(counts)))


def count_launched_kernels(counts):
    def count(work):
        with profile(activities=[ProfilerActivity.CUDA]) as profiler:
            result = work()
            torch.cuda.synchronize()
        launched = [event for event in profiler.events() if event.device_type.name == "CUDA"]
        return result, sum("fft" not in event.name.lower() for event in launched)

    def count_run(iterations):
        layer = nb.NBADMM(PSF, 10, iterations=iterations, backend="compiled").to(counts.device)
        layer(counts).sum().backward()
        loss, forward = count(lambda: layer(counts).sum())
        return np.array([forward, count(loss.backward)[1]])

    return count_run(4) - count_run(3)


def count_planned_kernels(counts):
    """Let Inductor fuse the operations as it does for Triton, and stop it before it generates code."""
    from torch._inductor import config

    planned = {}
    launched = []

    def run_variant(key, function, tensors):
        def record(nodes):
            planned[key] = len(nodes)
            raise InterruptedError

        if key not in planned:
            settings = config.patch(
                cpu_backend="triton", force_pointwise_cat=True, _post_fusion_custom_pass=record
            )
            with settings, contextlib.suppress(torch._dynamo.exc.BackendCompilerFailed):
                original(key, function, tensors)
        launched.append(planned[key])
        return function(*tensors)

    def count_run(iterations):
        launched.clear()
        loss = nb.NBADMM(PSF, 10, iterations=iterations, backend="compiled")(counts).sum()
        forward = sum(launched)
        loss.backward()
        return np.array([forward, sum(launched) - forward])

    original = compiler._run_variant
    with mock.patch.multiple(compiler, _run_variant=run_variant, _variants={}):
        return count_run(2) - count_run(1)


def operations(device):
    """Those of a general call on the torch path, counted without a device."""
    small, large = (count_operations((side, side)) for side in (128, 2048))
    print(
        f"operations of a general call: {small} at 128², {large} at 2048², {large / small:.2f} times as many"
    )


SECTIONS = {section.__name__: section for section in (training, iteration, kernels, operations)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS), help=", ".join(SECTIONS))
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    options = parser.parse_args()
    hardware = torch.cuda.get_device_name() if options.device == "cuda" else "the CPU"
    print(f"torch {torch.__version__} on {hardware}")
    for name in options.sections:
        SECTIONS[name](options.device)


if __name__ == "__main__":
    main()
