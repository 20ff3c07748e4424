"""A model file that also holds the state of a training run."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nbadmm_torch._layer import storage
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._layer.settings import GIVEN

_FREE = ("backend", "checkpoint", "validate")  # These change no result, so a run may resume with others.


def save(path: Path, layer: NBADMM, optimizer: torch.optim.Optimizer, training: dict[str, Any]) -> None:
    state = optimizer.state_dict()["state"]
    moments = {f"{index}.{name}": value for index, entry in state.items() for name, value in entry.items()}
    storage.write(path, dataclasses.replace(storage.Stored.of(layer), training=training, optimizer=moments))


def resume(
    path: Path, layer: NBADMM, optimizer: torch.optim.Optimizer, settings: dict[str, int]
) -> dict[str, Any]:
    """Load the layer and the optimiser, if the run is the same, and return what `save` was told of it."""
    stored = storage.read(path)
    if stored.training is None:
        raise ValueError(f"{path} is a saved model, not a checkpoint; load it and train it to another path")
    ours = storage.Stored.of(layer)
    for name, value in json.loads(json.dumps(settings | ours.config)).items():
        if name not in _FREE and (theirs := (stored.training | stored.config)[name]) != value:
            raise ValueError(f"cannot resume {path}: it was trained with {name}={theirs}, not {value}")
    # Where r or the PSF is learned, the file has what became of the first guess.
    fixed = [GIVEN[name] for name in ("psf", "r") if name not in layer.learn]
    for key in (*fixed, "base_tau", "base_beta"):
        if not _same(stored.tensors.get(key), ours.tensors.get(key)):
            raise ValueError(f"cannot resume {path}: it was trained with another {key.split('_')[1]}")
    try:
        layer.load_state_dict(storage.constants(layer) | stored.tensors)
    except RuntimeError as error:
        raise ValueError(f"cannot resume {path} with this layer: {' '.join(str(error).split())}") from error
    state: dict[int, dict[str, Tensor]] = {}
    for key, moment in stored.optimizer.items():
        index, name = key.split(".")
        state.setdefault(int(index), {})[name] = moment
    optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
    return stored.training


def _same(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and torch.allclose(first, second.to(first), atol=0)
