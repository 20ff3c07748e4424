"""The model file: safetensors, with a JSON header under the metadata key "nbadmm_torch".

The header has "version", "config" (the constructor's plain arguments) and "training" (null, or how
far a run has come). Tensors are "layer.<state dict key>" and, in a checkpoint, "optimizer.<key>".
The code of a prior, an operator or the caller's own regulariser is not stored, only their tensors.
A change of format raises `VERSION`, and adds a step to `migration`.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from nbadmm_torch import _checks as checks
from nbadmm_torch._atomic import atomic_write
from nbadmm_torch._checks import Values
from nbadmm_torch._layer import migration
from nbadmm_torch._layer.arguments import NAMED_REGULARISERS, PSF, SETTING_BUFFERS, encode_setting
from nbadmm_torch._measurement.operator import Operator, check_operator
from nbadmm_torch._ops.varying import VaryingPSF
from nbadmm_torch._psf.optics import OpticalPSF
from nbadmm_torch._regularisers.base import Regulariser
from nbadmm_torch._regularisers.deep.regulariser import Deep
from nbadmm_torch._regularisers.general.regulariser import General
from nbadmm_torch._regularisers.guided import Guide, Guided

if TYPE_CHECKING:
    from nbadmm_torch._layer.layer import NBADMM

Module = TypeVar("Module", bound=nn.Module)
Layer = TypeVar("Layer", bound="NBADMM")

VERSION = 6
_KEY = "nbadmm_torch"
_OPTIONS = (
    "iterations", "sigma", "learn", "boundary", "ndim", "backend", "checkpoint", "spacing", "validate",
    "upsample", "tol", "views",
)  # fmt: skip
_REGULARISERS: dict[str, type[Regulariser]] = NAMED_REGULARISERS | {"deep": Deep, "general": General}
_PSF_KEYS = "given_psf", "psf_shift", "psf_weights", "optics."
_R_KEYS = "given_r", "r_shift"


class CallersCode(NamedTuple):
    """The parts of a layer whose code is the caller's."""

    prior: nn.Module | None = None
    operator: Operator | None = None
    regulariser: Regulariser | None = None

    @staticmethod
    def of(layer: NBADMM) -> CallersCode:
        innermost = layer.regulariser.innermost()
        return CallersCode(layer.prior, layer.operator, innermost if innermost.stored_name is None else None)

    def prefixes(self, layer: NBADMM) -> dict[str, str]:
        """Return how the keys of each part begin in the layer's state dict."""
        paths = {module: path for path, module in layer.named_modules()}
        return {name: f"{paths[part]}." for name, part in self._asdict().items() if part is not None}


@dataclass(frozen=True)
class Stored:
    config: dict[str, Any]
    tensors: dict[str, Tensor]
    training: dict[str, Any] | None = None
    optimizer: dict[str, Tensor] = field(default_factory=dict)

    @staticmethod
    def of(layer: NBADMM) -> Stored:
        if layer.optics is not None and type(layer.optics) is not OpticalPSF:
            raise ValueError(
                f"a model file can hold an OpticalPSF, but not a {type(layer.optics).__name__}; "
                "store the layer's state dict instead"
            )
        config = {name: getattr(layer, name) for name in _OPTIONS} | layer.regulariser.stored_settings()
        config["operator"] = None if layer.operator is None else list(layer.operator.shape)
        config["optics"] = layer.optics.config() if isinstance(layer.optics, OpticalPSF) else None
        tensors = dict(layer.state_dict())
        if others := [name for name, value in tensors.items() if not isinstance(value, Tensor)]:
            raise ValueError(f"a model file holds only tensors, and {others[0]} is not one")
        left_out = constants(layer)
        return Stored(config, {name: tensor for name, tensor in tensors.items() if name not in left_out})


def constants(module: nn.Module) -> dict[str, Tensor]:
    """Return the sparse buffers, such as an operator's matrix, which a file leaves to the caller's code."""
    return {name: t for name, t in module.state_dict(keep_vars=True).items() if _is_sparse_constant(t)}


def _is_sparse_constant(value: object) -> bool:
    return isinstance(value, Tensor) and value.layout != torch.strided and not value.requires_grad


def save(layer: NBADMM, path: Path) -> None:
    stored = Stored.of(layer)
    foreign = tuple(CallersCode.of(layer).prefixes(layer).values())
    own = [name for name in stored.tensors if not name.startswith(foreign)]
    if altered := [name for name in own if name.endswith("_orig") or "parametrizations." in name]:
        raise ValueError(
            f"a model file cannot hold the pruned or parametrised {altered[0]}; first make the change "
            "permanent, with torch.nn.utils.prune.remove or parametrize.remove_parametrizations"
        )
    write(path, stored)


def load(kind: type[Layer], path: Path, psf: PSF | None, r: Values | None, code: CallersCode) -> Layer:
    """Return the layer in a file, with any other `psf` or `r`, and with the caller's `code` filled in."""
    with torch.device("cpu"):
        stored = read(path)
        _check_code(code, stored, path)
        try:
            stored_psf = _stand_in_psf(stored)
            stored_r = torch.ones_like(stored.tensors["given_r"])
            options = _constructor_options(stored, code)
            layer = kind(stored_psf, stored_r, **options)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} does not hold a whole model: {_one_line(error)}") from error
        tensors = dict(stored.tensors)
        migration.rename_keys(layer, tensors)
        if psf is not None or r is not None:
            if psf is not None and not _has_leading_axes(stored_psf, stored.config["ndim"]):
                options["ndim"] = None  # It was the stored PSF's, and is now the new one's.
            layer = kind(stored_psf if psf is None else psf, stored_r if r is None else r, **options)
            replaced = _PSF_KEYS * (psf is not None) + _R_KEYS * (r is not None)
            tensors = {key: tensor for key, tensor in tensors.items() if not key.startswith(replaced)}
            tensors |= {key: tensor for key, tensor in layer.state_dict().items() if key.startswith(replaced)}
        device = layer.log_tau.device
        prefixes = code.prefixes(layer)
        _load_own_tensors(layer, tensors, tuple(prefixes.values()), path)
    for name, prefix in prefixes.items():
        _load_callers_tensors(getattr(code, name), name, _under(prefix, tensors), stored, path)
    return layer.to(device)


def _check_code(code: CallersCode, stored: Stored, path: Path) -> None:
    """Require exactly those parts of the caller's code that the stored layer had."""
    config = stored.config
    had = {
        "prior": bool(config.get("prior")),
        "operator": config.get("operator") is not None,
        "regulariser": config.get("regulariser", "") is None,
    }
    names = {"prior": "a prior", "operator": "an operator", "regulariser": "a regulariser of your own"}
    for name, part in code._asdict().items():
        if part is not None and not isinstance(part, nn.Module):
            raise TypeError(f"{name} must be a torch.nn.Module of the kind that was saved, got {part!r}")
        if had[name] and part is None:
            raise ValueError(
                f"{path} has {names[name]}, whose code is not stored: give load one of its kind as {name}"
            )
        if part is not None and not had[name]:
            raise ValueError(f"{path} was saved without {names[name]}, so it takes none")
    if code.operator is not None:
        check_operator(code.operator, None, 1, None, False)
        if len(config["operator"]) != len(code.operator.shape):
            raise ValueError(
                f"operator has the shape {code.operator.shape}, "
                f"but that saved in {path} had {config['operator']}"
            )


def _stand_in_psf(stored: Stored) -> PSF | None:
    """Return a PSF of the stored one's kind and shape. Its values are loaded afterwards."""
    if stored.config["optics"] is not None:
        return OpticalPSF(**stored.config["optics"])
    if "given_psf" not in stored.tensors:
        return None
    psfs = torch.ones_like(stored.tensors["given_psf"])
    return VaryingPSF(psfs, stored.tensors["psf_weights"]) if "psf_weights" in stored.tensors else psfs


def _has_leading_axes(psf: PSF | None, ndim: int | None) -> bool:
    """Return whether a layer needed `ndim` to tell this PSF's spatial axes from its others."""
    values = psf.psfs[0] if isinstance(psf, VaryingPSF) else psf
    return isinstance(values, Tensor) and ndim is not None and values.ndim > ndim


def _constructor_options(stored: Stored, code: CallersCode) -> dict[str, Any]:
    config = stored.config
    if config["iterations"] != len(stored.tensors["log_tau"]):
        raise ValueError("its schedules do not match its number of iterations")
    regulariser = code.regulariser
    if regulariser is None:
        regulariser = _without_weights(_REGULARISERS[config["regulariser"]])
    if config["adaptive"]:
        guide = _without_weights(lambda: Guide(config["iterations"]))
        regulariser = Guided(regulariser, guide, config["iterations"])
    options = {name: config[name] for name in _OPTIONS}
    options["tau"] = stored.tensors.get("base_tau")
    options["beta"] = stored.tensors.get("base_beta")
    return options | {"regulariser": regulariser, "prior": code.prior, "operator": code.operator}


def _without_weights(build: Callable[[], Module]) -> Module:
    """Return a module whose weights are yet to be loaded. Drawing them would use up the caller's numbers."""
    with torch.device("meta"):
        module = build()
    return module.to_empty(device="cpu")


def _load_own_tensors(
    layer: NBADMM, tensors: dict[str, Tensor], foreign: tuple[str, ...], path: Path
) -> None:
    """Load all but the tensors whose keys begin with one of `foreign`, in the precision that they have."""
    own = {key: tensor for key, tensor in tensors.items() if not key.startswith(foreign)}
    try:
        for key, tensor in own.items():
            if key != "given_r" and tensor.is_floating_point():
                checks.check_finite(tensor, key)
        missing, unexpected = layer.load_state_dict(own, strict=False, assign=True)
        if wrong := [key for key in (*missing, *unexpected) if not key.startswith(foreign)]:
            raise ValueError(f"{wrong[0]} is {'missing' if wrong[0] in missing else 'unknown'}")
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"{path} does not hold a whole model: {_one_line(error)}") from error


def _load_callers_tensors(
    module: nn.Module, name: str, tensors: dict[str, Tensor], stored: Stored, path: Path
) -> None:
    if isinstance(module, Operator) and stored.config["operator"] != list(module.shape):
        # At another size it keeps its own geometry, and gets only what was learned.
        buffers = dict(module.named_buffers())
        tensors |= {key: tensor for key, tensor in module.state_dict().items() if key in buffers}
    try:
        module.load_state_dict(constants(module) | tensors)
    except RuntimeError as error:
        raise ValueError(f"{name} is not of the kind saved in {path}: {_one_line(error)}") from error


def reconcile(layer: NBADMM, state: dict[str, Any], prefix: str) -> None:
    """Suit a layer and a state dict that it is about to load to each other.

    The layer takes the dict's kind of defaults. The dict's α, r and PSF take the form in which this layer
    holds them, so that one layer can calibrate what another keeps fixed.
    """
    if prefix + migration.EXTRA_STATE in state and f"{prefix}laws" in state:
        stored = state.get(f"{prefix}predictor")
        if (stored is None) != (layer.predictor is None):
            del layer.predictor
            layer._hold("predictor", None if stored is None else layer.laws.new_zeros(stored.shape))

    for name, buffer in SETTING_BUFFERS.items():
        given_key = prefix + buffer
        shift_key = f"{prefix}{name}_shift"
        own_shift = getattr(layer, f"{name}_shift", None)
        if given_key in state and own_shift is None:
            value = state[given_key]
            if shift_key in state:
                value = layer.decode_setting(name, value, state.pop(shift_key)).detach()
            state[given_key] = encode_setting(name, value, learned=False)
        elif given_key in state and shift_key not in state:
            value = layer.decode_setting(name, state[given_key], None)
            state[given_key] = encode_setting(name, value, learned=True)
            state[shift_key] = torch.zeros_like(torch.atleast_1d(state[given_key]))
        elif (
            shift_key in state
            and own_shift is not None
            and own_shift.numel() == state[shift_key].numel() == 1
        ):
            # An optimiser's stored state has the stored shape, which had no axes before format 5.
            if type(own_shift) is nn.Parameter:
                own_shift.data = own_shift.data.reshape(state[shift_key].shape)
            state[shift_key] = state[shift_key].reshape(own_shift.shape)


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}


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
            metadata = file.metadata() or {}
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except SafetensorError as error:
        raise ValueError(f"{path} is truncated, or is not a safetensors file ({error})") from error
    try:
        header = json.loads(metadata[_KEY])
        version = int(header["version"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a safetensors file, but not an nbadmm_torch model") from error
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {VERSION} that this release reads; "
            "upgrade nbadmm_torch"
        )
    state = _under("layer.", tensors)
    optimizer = _under("optimizer.", tensors)
    if not isinstance(header.get("config"), dict):
        raise ValueError(f"{path} does not hold a whole model: it has no configuration")
    config = migration.upgrade_file(version, header["config"], state, is_checkpoint=bool(optimizer))
    return Stored(config, state, header.get("training"), optimizer)
