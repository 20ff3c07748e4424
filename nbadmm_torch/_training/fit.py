"""A small training loop: repeatable, resumable, and the same on one process or several."""

import dataclasses
import math
import os
from collections.abc import Callable
from pathlib import Path

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

from nbadmm_torch import _checks as checks
from nbadmm_torch._atomic import check_output
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._regularisers.deep.regulariser import Deep
from nbadmm_torch._regularisers.guided import Guide
from nbadmm_torch._training import checkpoint
from nbadmm_torch._training.batches import Samples, batch_of, seeded
from nbadmm_torch._training.objective import Loss, Objective

# Factors on `lr` for the weights of a network, which take smaller steps than the schedules.
_NETWORK_LR_FACTOR = 0.0125
_OTHER_LR_FACTORS: dict[type[nn.Module], float] = {Guide: 0.2, Deep: 0.001}
_MAX_GRADIENT_NORM = 0.5  # Near a jump of the non-convex prox, one pixel can have a huge gradient.
_last_sum: list[torch.Tensor] = []


@dataclasses.dataclass
class History:
    """The losses of a run of `fit`.

    Attributes:
        loss: That of the batch at each step.
        validation: The mean over the validation set, by step.
    """

    loss: list[float] = dataclasses.field(default_factory=list)
    validation: dict[int, float] = dataclasses.field(default_factory=dict)


def fit(
    layer: NBADMM,
    data: Samples,
    *,
    steps: int = 600,
    batch_size: int = 8,
    lr: float = 0.08,
    validation: Samples | None = None,
    seed: int = 0,
    path: str | os.PathLike[str] | None = None,
    resume: bool = False,
    every: int = 100,
    progress: Callable[[History], None] | None = None,
    loss: Loss | None = None,
) -> History:
    """Train `layer` in place with Adam and a cosine decay, and return the losses.

    Without clean images, training is self-supervised as in `holdout_loss`, and the layer moves only as
    far from its start as the amount of data supports. In an initialised process group, the ranks share
    each batch. A non-finite loss raises `FloatingPointError` before it reaches the layer or the file.

    Args:
        layer: New, loaded or pretrained.
        data: A dataset or a list. A sample is `counts`, `(counts, clean)`, or a dict of "counts",
            optionally "clean", and any arguments of the layer's call. `clean` has the scene's shape.
        steps: Optimiser steps in the whole run.
        batch_size: Samples in a step, over all processes.
        lr: The peak learning rate of the schedules. Networks take a fraction of it, usually 1/80.
        validation: Samples of the same form, to report the loss on.
        seed: With the step, it decides each batch.
        path: The checkpoint, which `NBADMM.load` also opens.
        resume: Continue from `path` if it exists. Otherwise an existing file is refused.
        every: Steps between validations and checkpoints. The last step has both too.
        progress: Called with the history after each step.
        loss: Called as `loss(image, clean)` on a batch, to give a scalar. The default rewards PSNR and
            the right flux in small apertures, so that faint sources count.

    >>> clean = torch.rand(6, 1, 16, 16) * 20
    >>> len(fit(NBADMM(None, r=math.inf), list(zip(torch.poisson(clean), clean)), steps=3).loss)
    3
    """
    for name, value in (("steps", steps), ("batch_size", batch_size), ("every", every)):
        checks.whole_number(value, name)
    seed, lr = checks.whole_number(seed, "seed", 0), checks.number(lr, "lr", 0)
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function, called as loss(image, clean); got {loss!r}")
    for name, samples in (("data", data), ("validation", [] if validation is None else validation)):
        if not isinstance(samples, Samples):
            raise TypeError(
                f"{name} must be a dataset or a list, not a {type(samples).__name__}: fit does the batching"
            )
    if len(data) == 0 or (validation is not None and len(validation) == 0):
        raise ValueError("data and validation must not be empty")
    rank, ranks = _find_rank()
    if batch_size % ranks:
        raise ValueError(f"batch_size={batch_size} must be a multiple of the {ranks} processes")

    file = None if path is None else Path(path)
    moments: dict[int, dict[str, torch.Tensor]] = {}
    run = checkpoint.Run(batch_size, seed, "photometric" if loss is None else "custom")
    if file is None and resume:
        raise ValueError("resume needs the path of a checkpoint")
    if file is not None and file.exists():
        if not resume:
            raise FileExistsError(f"{file} exists; resume it, or choose another path")
        run, moments = checkpoint.resume(file, layer, run)
    history = History(run.loss, run.validation)
    optimizer = _optimizer(layer)
    optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})
    if file is not None:
        check_output(file, force=True)
    # The plain schedules and a guide are the only parameters that every call is sure to use.
    some_unused = layer.tol is not None or layer.regulariser.denoises or layer.regulariser.period is not None
    model = DistributedDataParallel(layer, find_unused_parameters=some_unused) if ranks > 1 else layer
    # After the wrapper has given every rank the parameters of the first.
    start = run.start or {name: p.detach().clone() for name, p in layer.named_parameters() if p.requires_grad}
    objective = Objective(layer, loss, len(data), start)

    for step in range(len(history.loss), steps):
        decay = min(1, (step + 1) / min(30, steps / 10)) * (1 + math.cos(math.pi * step / steps)) / 2
        for group in optimizer.param_groups:
            group["lr"] = lr * decay * group["lr_factor"]
        batch = batch_of(layer, data, range(step * batch_size + rank, (step + 1) * batch_size, ranks), seed)
        optimizer.zero_grad()
        # A prior may draw random numbers, as dropout does.
        with seeded(seed, 2, step, rank, device=layer.log_tau.device):
            batch_loss = objective.backward(model, batch)
        history.loss.append(_descend(model, optimizer, batch_loss, ranks, step))
        if rank == 0 and ((step + 1) % every == 0 or step + 1 == steps):
            if validation is not None:
                history.validation[step + 1] = _validate(objective, validation, seed)
            if file is not None:
                kept = start if batch.clean is None else {}
                run = dataclasses.replace(run, **dataclasses.asdict(history), start=kept)
                checkpoint.save(file, layer, optimizer, run)
        if rank == 0 and progress is not None:
            progress(history)
    return history


def _find_rank() -> tuple[int, int]:
    """Return this process's rank, and the number of ranks. Some builds of torch have no `distributed`."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


def _optimizer(layer: NBADMM) -> torch.optim.Adam:
    factors: dict[torch.Tensor, float] = {}
    for name, parameter in layer.regulariser.named_parameters():
        if not name.endswith("log_strength"):  # That is a prior's schedule.
            factors[parameter] = _NETWORK_LR_FACTOR
    for module in layer.regulariser.modules():
        if type(module) in _OTHER_LR_FACTORS:
            factors |= dict.fromkeys(module.parameters(), _OTHER_LR_FACTORS[type(module)])
    learned = [parameter for parameter in layer.parameters() if parameter.requires_grad]
    groups = [{"params": [parameter], "lr_factor": factors.get(parameter, 1.0)} for parameter in learned]
    if not groups:
        raise ValueError("layer has nothing to learn: its learn argument is empty, or it is frozen")
    return torch.optim.Adam(groups, betas=(0.9, 0.99))


def _descend(
    model: nn.Module, optimizer: torch.optim.Optimizer, loss: torch.Tensor, ranks: int, step: int
) -> float:
    """Step along the gradient that the parameters hold, and return the loss over all ranks."""
    norm, value = nn.utils.clip_grad_norm_(model.parameters(), _MAX_GRADIENT_NORM), loss / ranks
    if ranks > 1:
        _sum_over_ranks(value)
    if not (value.isfinite() and norm.isfinite()):
        raise FloatingPointError(
            f"the loss or its gradient is non-finite at step {step + 1}; training stopped, and the last "
            "checkpoint is unchanged. Check the data for NaN, or lower lr"
        )
    optimizer.step()
    return value.item()


@torch.no_grad()
def _validate(objective: Objective, data: Samples, seed: int) -> float:
    layer = objective.layer
    modes = {module: module.training for module in layer.modules()}
    layer.eval()
    try:
        batches = (batch_of(layer, data, [index], seed, shuffle=False) for index in range(len(data)))
        losses = [objective.loss(layer, batch) for batch in batches]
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
