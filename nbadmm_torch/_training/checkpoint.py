"""A model file that also holds the state of a training run."""

import dataclasses
import json
from pathlib import Path

import torch
from torch import Tensor

from nbadmm_torch._layer import migration, storage
from nbadmm_torch._layer.arguments import SETTING_BUFFERS
from nbadmm_torch._layer.layer import NBADMM

_FREE = ("backend", "checkpoint", "validate")  # These change no result, so a run may resume with others.
_START = "start"  # The prefix of the starting parameters, among the optimiser's tensors.


@dataclasses.dataclass(frozen=True)
class Run:
    """What a checkpoint records, besides the layer and the optimiser."""

    batch_size: int
    seed: int
    objective: str  # "custom" under the caller's loss.
    loss: list[float] = dataclasses.field(default_factory=list)
    validation: dict[int, float] = dataclasses.field(default_factory=dict)
    start: dict[str, Tensor] = dataclasses.field(default_factory=dict)  # Kept by a self-supervised run.


def save(path: Path, layer: NBADMM, optimizer: torch.optim.Optimizer, run: Run) -> None:
    state = optimizer.state_dict()["state"]
    tensors = {f"{index}.{name}": value for index, entry in state.items() for name, value in entry.items()}
    tensors |= {f"{_START}.{name}": value for name, value in run.start.items()}
    training = {name: value for name, value in vars(run).items() if name != "start"}
    storage.write(path, dataclasses.replace(storage.Stored.of(layer), training=training, optimizer=tensors))


def resume(path: Path, layer: NBADMM, run: Run) -> tuple[Run, dict[int, dict[str, Tensor]]]:
    """Load the layer if the stored run is the same as `run`. Return that run, and its optimiser's state."""
    stored = storage.read(path)
    if stored.training is None:
        raise ValueError(f"{path} is a saved model, not a checkpoint; load it and train it to another path")
    objective = stored.training.get("objective", "psnr")
    if (objective == "custom") != (run.objective == "custom"):
        which = "a loss of your own: give it again" if objective == "custom" else "the default loss"
        raise ValueError(f"cannot resume {path}: it was trained with {which}")
    if stored.config["learn"] == [*layer.learn, "network"]:  # The run goes on training what it trained.
        layer.learn = (*layer.learn, "network")
        layer.regulariser.set_learning(layer.learn)
    ours = storage.Stored.of(layer)
    settings = {"batch_size": run.batch_size, "seed": run.seed}
    for name, value in json.loads(json.dumps(settings | ours.config)).items():
        if name not in _FREE and (theirs := (stored.training | stored.config)[name]) != value:
            raise ValueError(f"cannot resume {path}: it was trained with {name}={theirs}, not {value}")
    # Where r or the PSF is learned, the file has what became of the first guess.
    fixed = [SETTING_BUFFERS[name] for name in ("psf", "r") if name not in layer.learn]
    for key in (*fixed, "psf_weights", "base_tau", "base_beta"):
        if not _same(stored.tensors.get(key), ours.tensors.get(key)):
            name = key.removeprefix("given_").removeprefix("base_").removesuffix("_weights")
            raise ValueError(f"cannot resume {path}: it was trained with another {name}")
    try:
        layer.load_state_dict(storage.constants(layer) | stored.tensors)
    except RuntimeError as error:
        raise ValueError(f"cannot resume {path} with this layer: {' '.join(str(error).split())}") from error
    groups: dict[str, dict[str, Tensor]] = {}
    for key, tensor in stored.optimizer.items():
        group, name = key.split(".", 1)
        groups.setdefault(group, {})[name] = tensor
    start = {name: tensor.to(layer.log_tau.device) for name, tensor in groups.pop(_START, {}).items()}
    migration.rename_keys(layer, start)
    state = {int(index): moments for index, moments in groups.items()}
    validation = {int(step): loss for step, loss in stored.training["validation"].items()}
    return Run(run.batch_size, run.seed, run.objective, stored.training["loss"], validation, start), state


def _same(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and torch.allclose(first, second.to(first), atol=0)
