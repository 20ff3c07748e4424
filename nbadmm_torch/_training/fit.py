"""A small training loop: repeatable, resumable, and the same on one process or several."""

import dataclasses
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

from nbadmm_torch import _checks as checks
from nbadmm_torch._atomic import check_output
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._training import checkpoint
from nbadmm_torch._training.batches import batch_of, loss_on, seeded

_PACES = {"guide": 0.2, "prior": 0.0125, "_deep": 0.001}  # Network weights take smaller steps than schedules.
_LONGEST_GRADIENT = 0.5  # Near a jump of the non-convex prox, one pixel can have a huge gradient.
_last_sum: list[torch.Tensor] = []


@dataclasses.dataclass
class History:
    """The training loss of every step, and the validation loss by step."""

    loss: list[float] = dataclasses.field(default_factory=list)
    validation: dict[int, float] = dataclasses.field(default_factory=dict)


def fit(
    layer: NBADMM,
    data: Any,
    *,
    steps: int = 600,
    batch_size: int = 8,
    lr: float = 0.08,
    validation: Any = None,
    seed: int = 0,
    path: str | os.PathLike[str] | None = None,
    resume: bool = False,
    every: int = 100,
    progress: Callable[[History], None] | None = None,
) -> History:
    """Train `layer` in place with Adam and a cosine decay, and return the losses.

    `data` and `validation` are datasets or lists. A sample is `counts`, `(counts, clean)`, or a dict
    of "counts", optionally "clean", and any arguments of the layer's call. Without clean images,
    training is self-supervised as in `holdout_loss`. `lr` is that of the schedules; the weights of a
    `prior` move at 1/80 of it.

    Every `every` steps and at the end, the layer is validated and written to `path`. `resume=True`
    continues from that file if it exists; otherwise an existing file is refused. In an initialised
    process group, the ranks share each batch. A non-finite loss raises `FloatingPointError` before
    it reaches the layer or the file.

    >>> clean = torch.rand(6, 1, 16, 16) * 20
    >>> len(fit(NBADMM(None, r=math.inf), list(zip(torch.poisson(clean), clean)), steps=3).loss)
    3
    """
    for name, value in (("steps", steps), ("batch_size", batch_size), ("every", every)):
        checks.whole_number(value, name)
    settings = {"batch_size": batch_size, "seed": checks.whole_number(seed, "seed", 0)}
    lr = checks.number(lr, "lr", 0)
    for name, samples in (("data", data), ("validation", [] if validation is None else validation)):
        if not (hasattr(samples, "__len__") and hasattr(samples, "__getitem__")):
            raise TypeError(
                f"{name} must be a dataset or a list, not a {type(samples).__name__}: fit does the batching"
            )
    if len(data) == 0 or (validation is not None and len(validation) == 0):
        raise ValueError("data and validation must not be empty")
    rank, ranks = (
        (distributed.get_rank(), distributed.get_world_size()) if distributed.is_initialized() else (0, 1)
    )
    if batch_size % ranks:
        raise ValueError(f"batch_size={batch_size} must be a multiple of the {ranks} processes")

    optimizer, history, file = _optimizer(layer), History(), None if path is None else Path(path)
    if file is None and resume:
        raise ValueError("resume needs the path of a checkpoint")
    if file is not None and file.exists():
        if not resume:
            raise FileExistsError(f"{file} exists; resume it, or choose another path")
        past = checkpoint.resume(file, layer, optimizer, settings)
        history = History(past["loss"], {int(step): loss for step, loss in past["validation"].items()})
    if file is not None:
        check_output(file, force=True)
    model = (
        DistributedDataParallel(layer, find_unused_parameters=layer.prior is not None) if ranks > 1 else layer
    )

    for step in range(len(history.loss), steps):
        pace = min(1, (step + 1) / min(30, steps / 10)) * (1 + math.cos(math.pi * step / steps)) / 2
        for group in optimizer.param_groups:
            group["lr"] = lr * pace * group["share"]
        batch = batch_of(data, range(step * batch_size + rank, (step + 1) * batch_size, ranks), seed)
        with seeded(seed, 2, step, rank):  # A prior may draw random numbers, as dropout does.
            history.loss.append(_descend(model, optimizer, loss_on(model, batch), ranks, step))
        if rank == 0 and ((step + 1) % every == 0 or step + 1 == steps):
            if validation is not None:
                history.validation[step + 1] = _validate(layer, validation, seed)
            if file is not None:
                checkpoint.save(file, layer, optimizer, settings | dataclasses.asdict(history))
        if rank == 0 and progress is not None:
            progress(history)
    return history


def _optimizer(layer: NBADMM) -> torch.optim.Adam:
    groups = [
        {"params": [parameter], "share": _PACES.get(name.split(".")[0], 1.0)}
        for name, parameter in layer.named_parameters()
        if parameter.requires_grad
    ]
    if not groups:
        raise ValueError("layer has nothing to learn: its learn argument is empty, or it is frozen")
    return torch.optim.Adam(groups, betas=(0.9, 0.99))


def _descend(
    model: nn.Module, optimizer: torch.optim.Optimizer, loss: torch.Tensor, ranks: int, step: int
) -> float:
    optimizer.zero_grad()
    loss.backward()
    length, value = nn.utils.clip_grad_norm_(model.parameters(), _LONGEST_GRADIENT), loss.detach() / ranks
    if ranks > 1:
        _sum_over_ranks(value)
    if not (value.isfinite() and length.isfinite()):
        raise FloatingPointError(
            f"the loss or its gradient is non-finite at step {step + 1}; training stopped, and the last "
            "checkpoint is unchanged. Check the data for NaN, or lower lr"
        )
    optimizer.step()
    return value.item()


@torch.no_grad()
def _validate(layer: NBADMM, data: Any, seed: int) -> float:
    modes = {module: module.training for module in layer.modules()}
    layer.eval()
    try:
        losses = [loss_on(layer, batch_of(data, [index], seed, shuffle=False)) for index in range(len(data))]
    finally:
        for module, training in modes.items():
            module.training = training
    return torch.stack(losses).mean().item()


def _sum_over_ranks(value: torch.Tensor) -> None:
    """In place. The tensor is kept, so that it is not Gloo's thread that frees it.

    That thread would need the GIL, which torch 2.6 holds while it waits for the thread to end.
    """
    distributed.all_reduce(value)
    _last_sum[:] = [value]
