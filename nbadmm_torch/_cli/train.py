"""`nbadmm train`."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Final

import typer

from nbadmm_torch._cli import shared

if TYPE_CHECKING:
    import torch
    from torch import Tensor

    from nbadmm_torch._checks import Values
    from nbadmm_torch._layer.layer import NBADMM
    from nbadmm_torch._training.data import ImageFolder
    from nbadmm_torch._training.fit import History

_SHIPPED: Final = ("guided", "deep", "general")
_DEFAULT_R, _DEFAULT_ITERATIONS = 10.0, 10
_MAX_ITERATIONS, _MAX_BATCH_SIZE = 10_000, 65_536


def train(
    folder: Annotated[Path, typer.Argument(help="Clean images, or noisy counts with --self-supervised.")],
    output: shared.Output = Path("model.safetensors"),
    start: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="MODEL",
            help="Fine-tune a model file, or a shipped model: guided, deep or general.",
        ),
    ] = None,
    psf: shared.PsfFile = None,
    psf_sigma: shared.PsfSigma = None,
    r: Annotated[
        float | None,
        typer.Option(help="The dispersion; inf is Poisson. By default a model file's, or else 10."),
    ] = None,
    peak: Annotated[float, typer.Option(help="The mean count of a clean image's brightest pixel.")] = 80.0,
    self_supervised: Annotated[
        bool, typer.Option("--self-supervised", help="The images are noisy counts.")
    ] = False,
    mixed: Annotated[
        bool, typer.Option("--mixed", help="Draw the blur, r, peak and look at random.")
    ] = False,
    adaptive: Annotated[bool, typer.Option("--adaptive", help="Also learn to adapt to each image.")] = False,
    validation: Annotated[Path | None, typer.Option(help="A second folder, to validate on.")] = None,
    iterations: Annotated[
        int | None,
        typer.Option(min=1, max=_MAX_ITERATIONS, help="ADMM iterations in a new layer; 10 by default."),
    ] = None,
    steps: Annotated[int, typer.Option(min=1, help="Optimiser steps.")] = 600,
    batch_size: Annotated[
        int, typer.Option(min=1, max=_MAX_BATCH_SIZE, help="Crops per step, over all processes.")
    ] = 8,
    crop: Annotated[int, typer.Option(min=2, help="The side of a crop, in pixels.")] = 128,
    lr: Annotated[float, typer.Option(help="The learning rate.")] = 0.08,
    every: Annotated[int, typer.Option(min=1, help="Steps between checkpoints.")] = 100,
    seed: shared.Seed = 0,
    device: shared.Device = "cpu",
    resume: Annotated[bool, typer.Option("--resume", help="Continue from the output file.")] = False,
) -> None:
    """Train a layer on a folder of images. Also runs under `torchrun -m nbadmm_torch`."""
    import torch

    import nbadmm_torch as nb
    from nbadmm_torch._cli.device import usable_device
    from nbadmm_torch._cli.psf.choice import read_one_psf

    if device.startswith("cuda:") and int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > 1:
        raise ValueError(f"--device {device} would put every process on one GPU; give --device cuda")
    place = usable_device(device)
    with shared.naming_option_files({"psf": [psf]}):
        kernel = read_one_psf(psf, psf_sigma)
        if mixed and (self_supervised or kernel is not None):
            raise ValueError(
                "--mixed draws its own blur and noise, so it takes no PSF and needs clean images"
            )
        torch.manual_seed(seed)
        layer = _starting_layer(start, kernel, r, iterations, adaptive)
    transform = _transform(layer, self_supervised, mixed, peak, crop)
    data = nb.ImageFolder(folder, transform)
    if len(data) <= steps * batch_size:  # Training would read every image anyway.
        _try_every_image(data)
    held_back = None
    if validation is not None:
        held_back = nb.ImageFolder(validation, transform)
        _try_every_image(held_back)

    with _process_group(place), shared.progress_bar("training") as advance:

        def progress(history: "History") -> None:
            done = len(history.loss)
            advance(done / steps)
            if done in history.validation:
                shared.show(f"step {done}: validation loss {history.validation[done]:.4f}")
            if done == steps:
                shared.show(f"trained for {steps} steps; wrote {output}")

        layer.to(place)
        nb.fit(
            layer, data, steps=steps, batch_size=batch_size, lr=lr, validation=held_back,
            seed=seed, path=output, resume=resume, every=every, progress=progress,
        )  # fmt: skip


def _try_every_image(images: "ImageFolder") -> None:
    """Raise the error of an unsuitable image now, and not when training comes to it."""
    for index in range(len(images)):
        images[index]


@contextmanager
def _process_group(device: "torch.device") -> Iterator[None]:
    """A block in which this process works on `device`, and under `torchrun` is joined to the others.

    Processes on GPUs exchange gradients through NCCL, and all others through Gloo. Windows has no NCCL.
    """
    import torch
    from torch import distributed

    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)  # NCCL and compiled kernels use the current device.
    if "WORLD_SIZE" not in os.environ:
        yield
        return
    if not distributed.is_available():
        raise ValueError("this build of torch has no torch.distributed, so run the command without torchrun")
    on_gpus = device.type == "cuda" and distributed.is_nccl_available()
    distributed.init_process_group("nccl" if on_gpus else "gloo")
    try:
        yield
    finally:
        distributed.destroy_process_group()


def _starting_layer(
    start: str | None, psf: "Values | None", r: float | None, iterations: int | None, adaptive: bool
) -> "NBADMM":
    """A new layer, a shipped one, or a saved one with the PSF and r of the command line if it gives them."""
    from nbadmm_torch._layer.layer import NBADMM

    dispersion = _DEFAULT_R if r is None else r
    if start is None:
        return NBADMM(psf, dispersion, iterations=iterations or _DEFAULT_ITERATIONS, adaptive=adaptive)
    if iterations is not None or adaptive:
        option = "--adaptive" if adaptive else "--iterations"
        raise ValueError(f"{option} describes a new layer, and --from {start} has its own")
    for model in _SHIPPED:
        if start == model:
            return NBADMM.pretrained(psf, dispersion, model, learn=("tau", "alpha", "beta", "network"))
    if not Path(start).is_file():
        raise FileNotFoundError(
            f"--from takes a model file or one of {', '.join(_SHIPPED)}; there is no {start}"
        )
    return NBADMM.load(start, psf, r)


def _transform(
    layer: "NBADMM", self_supervised: bool, mixed: bool, peak: float, crop: int
) -> "Callable[[Tensor], object]":
    """From an image of the folder to a sample for this layer."""
    import torch
    from torchvision.transforms import v2

    from nbadmm_torch._training import mixture
    from nbadmm_torch._training.data import Degrade, crop_counts

    if layer.spatial_axes() != 2 or layer.views:
        raise ValueError("this command trains on 2-D planes; for a 3-D PSF or views, call nbadmm_torch.fit")
    if layer.psf_weights is not None:
        raise ValueError(
            "a PSF that varies across the frame does not suit random crops; call nbadmm_torch.fit"
        )
    if self_supervised:
        return partial(crop_counts, size=crop)
    if layer.upsample > 1:
        raise ValueError("this command cannot simulate a model's finer grid; use --self-supervised")
    if layer.r.numel() > 1 and not mixed:
        raise ValueError("the model's r is a map, which does not suit random crops; give one number as --r")
    shared.photographs_expected()
    if mixed:
        degrade = Degrade(mixture.any_psf, mixture.any_r, peak=mixture.PEAKS, crop=crop)
        return v2.Compose([v2.RandomHorizontalFlip(), mixture.any_scene, degrade])
    psf = layer.unnormalised_psf()
    if isinstance(psf, torch.Tensor):
        psf = psf.detach().clone()
    degrade = Degrade(psf, layer.r.item(), peak=peak, crop=crop, boundary=layer.boundary)
    return v2.Compose([v2.RandomHorizontalFlip(), degrade])
