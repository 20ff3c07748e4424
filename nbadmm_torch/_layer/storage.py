"""The model file: safetensors, with a JSON header under the metadata key "nbadmm_torch".

The header has "version", "config" (the constructor's plain arguments) and "training" (null, or how
far a run has come). Tensors are "layer.<state dict key>" and, in a checkpoint, "optimizer.<key>".
A change of format raises `VERSION` and makes `read` migrate every earlier one.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nbadmm_torch._atomic import atomic_write

VERSION = 1
_KEY = "nbadmm_torch"


@dataclass(frozen=True)
class Stored:
    config: dict[str, Any]
    tensors: dict[str, Tensor]
    training: dict[str, Any] | None = None
    optimizer: dict[str, Tensor] = field(default_factory=dict)


def write(path: Path, stored: Stored) -> None:
    from safetensors.torch import save

    tensors = {
        f"{group}.{name}": tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for group, members in (("layer", stored.tensors), ("optimizer", stored.optimizer))
        for name, tensor in members.items()
    }
    header = json.dumps({"version": VERSION, "config": stored.config, "training": stored.training})
    with atomic_write(path, force=True) as draft:
        draft.write_bytes(save(tensors, {_KEY: header}))


def read(path: Path) -> Stored:
    from safetensors import SafetensorError, safe_open

    if not path.is_file():
        raise FileNotFoundError(f"there is no model file {path}")
    try:
        with safe_open(path, framework="pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except SafetensorError as error:
        raise ValueError(f"{path} is truncated, or is not a safetensors file ({error})") from error
    try:
        header = json.loads(metadata[_KEY])
        version, config, training = int(header["version"]), header.get("config"), header.get("training")
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a safetensors file, but not an nbadmm_torch model") from error
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {VERSION} that this release reads; "
            "upgrade nbadmm_torch"
        )

    def group(prefix: str) -> dict[str, Tensor]:
        return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}

    return Stored(config, group("layer."), training, group("optimizer."))
