"""The model file: safetensors, with a JSON header under the metadata key "nbadmm_torch".

The header has "version", "config" (the constructor's plain arguments) and "training" (null, or how
far a run has come). Tensors are "layer.<state dict key>" and, in a checkpoint, "optimizer.<key>".
Which networks a layer has, besides the guide, shows in those keys. The code of a prior or an
operator is not stored: the config has the operator's shape, or null.
A change of format raises `VERSION` and makes `read` migrate every earlier one.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from nbadmm_torch import _checks as checks
from nbadmm_torch._atomic import atomic_write
from nbadmm_torch._iteration.operator import Operator
from nbadmm_torch._layer import migration
from nbadmm_torch._layer.base import Layer
from nbadmm_torch._layer.deep import Deep
from nbadmm_torch._layer.general.denoiser import Denoiser
from nbadmm_torch._layer.general.network import General
from nbadmm_torch._layer.guide import Guide
from nbadmm_torch._ops.varying import VaryingPSF

Kind = TypeVar("Kind", bound=Layer)

VERSION = 4
_KEY = "nbadmm_torch"
_PRIOR, _OPERATOR = _FOREIGN = "prior.", "operator."
_CONFIG = ("iterations", "sigma", "learn", "boundary", "ndim", "backend", "checkpoint", "spacing", "validate")


@dataclass(frozen=True)
class Stored:
    config: dict[str, Any]
    tensors: dict[str, Tensor]
    training: dict[str, Any] | None = None
    optimizer: dict[str, Tensor] = field(default_factory=dict)

    @staticmethod
    def of(layer: Layer) -> "Stored":
        config = {name: getattr(layer, name) for name in (*_CONFIG, *migration.ADDED)}
        config |= {
            "adaptive": layer.guide is not None,
            "operator": layer.operator and list(layer.operator.shape),
        }
        tensors = dict(layer.state_dict())
        if others := [name for name, value in tensors.items() if not isinstance(value, Tensor)]:
            raise ValueError(f"a model file holds only tensors, and {others[0]} is not one")
        left_out = constants(layer)
        return Stored(config, {name: t for name, t in tensors.items() if name not in left_out})


def constants(module: nn.Module) -> dict[str, Tensor]:
    """Sparse buffers, such as an operator's matrix. A file leaves them to the code that builds them."""
    return {name: t for name, t in module.state_dict(keep_vars=True).items() if _is_sparse_constant(t)}


def _is_sparse_constant(value: object) -> bool:
    return isinstance(value, Tensor) and value.layout != torch.strided and not value.requires_grad


def save(layer: Layer, path: Path) -> None:
    stored = Stored.of(layer)
    own = [name for name in stored.tensors if not name.startswith(_FOREIGN)]
    if altered := [name for name in own if name.endswith("_orig") or "parametrizations." in name]:
        raise ValueError(
            f"a model file cannot hold the pruned or parametrised {altered[0]}; first make the change "
            "permanent, with torch.nn.utils.prune.remove or parametrize.remove_parametrizations"
        )
    write(path, stored)


def load(
    kind: Callable[..., Kind], path: Path, prior: nn.Module | None = None, operator: Operator | None = None
) -> Kind:
    with torch.device("cpu"):
        stored = read(path)
        if "log_strength" in stored.tensors and prior is None:
            raise ValueError(
                f"{path} has a prior, whose code is not stored: give load a module of its kind as prior"
            )
        if "log_strength" not in stored.tensors and prior is not None:
            raise ValueError(f"{path} was saved without a prior, so it takes none")
        try:
            layer = _rebuilt(kind, stored)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} does not hold a whole model: {_one_line(error)}") from error
    if prior is not None:
        try:
            prior.load_state_dict(constants(prior) | _under(_PRIOR, stored.tensors))
        except RuntimeError as error:
            raise ValueError(f"prior is not of the kind saved in {path}: {_one_line(error)}") from error
        layer.prior = prior
    layer.operator = _restored_operator(operator, stored, path)
    return layer


def _restored_operator(operator: Operator | None, stored: Stored, path: Path) -> Operator | None:
    shape = stored.config["operator"]
    if operator is None:
        if shape is not None:
            raise ValueError(f"{path} has an operator, whose code is not stored: give it to load as operator")
        return None
    if shape is None:
        raise ValueError(f"{path} was saved without an operator, so it takes none")
    if len(shape) != len(operator.shape):
        raise ValueError(f"operator has the shape {operator.shape}, but that saved in {path} had {shape}")
    tensors = _under(_OPERATOR, stored.tensors)
    if shape != list(operator.shape):  # At another size it keeps its own geometry, and gets what was learned.
        buffers = dict(operator.named_buffers())
        tensors |= {name: t for name, t in operator.state_dict().items() if name in buffers}
    try:
        operator.load_state_dict(constants(operator) | tensors)
    except RuntimeError as error:
        raise ValueError(f"operator is not of the kind saved in {path}: {_one_line(error)}") from error
    return operator


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}


def _rebuilt(kind: Callable[..., Kind], stored: Stored) -> Kind:
    """The layer, with stand-ins for its prior and its operator if it has them."""
    tensors, config = (
        {name: t for name, t in stored.tensors.items() if not name.startswith(_FOREIGN)},
        stored.config,
    )
    if config["iterations"] != len(tensors["log_tau"]):
        raise ValueError("its schedules do not match its number of iterations")
    if "given_r" not in tensors:
        raise ValueError("it has no r")
    for name, tensor in tensors.items():
        if name != "given_r":
            checks.check_finite(tensor, name)
    psf: Tensor | VaryingPSF | None = (
        torch.ones_like(tensors["given_psf"]) if "given_psf" in tensors else None
    )
    if isinstance(psf, Tensor) and "psf_weights" in tensors:
        psf = VaryingPSF(psf, tensors["psf_weights"])
    bases: dict[str, Any] = {name: tensors.get(f"base_{name}") for name in ("tau", "beta")}
    options: dict[str, Any] = config | bases | {"adaptive": False}
    if "log_strength" in tensors:
        options["prior"] = nn.Identity()
    if config["operator"] is not None:
        options["operator"] = Operator(nn.Identity(), config["operator"])
    layer = kind(psf, torch.ones_like(tensors["given_r"]), **options)
    with torch.device("meta"):  # There first weights draw nothing from the global random generator.
        if config["adaptive"]:
            layer.guide = Guide(layer.iterations).requires_grad_("tau" in layer.learn)
        if _under("_deep.", tensors):
            layer._deep = Deep().requires_grad_("tau" in layer.learn)
        if _under("_general.", tensors):
            denoiser = Denoiser() if _under("_general.denoiser.", tensors) else None
            layer._general = General(denoiser).requires_grad_("tau" in layer.learn)
    layer.load_state_dict(tensors, assign=True)
    return layer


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
    state = _under("layer.", tensors)
    if version == 1:
        migration.upgrade_state(state)
    if isinstance(config, dict):
        config = migration.ADDED | {"operator": None} | config
    return Stored(config, state, training, _under("optimizer.", tensors))
