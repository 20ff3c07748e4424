"""Bringing what earlier releases stored up to date, one format after another.

Format 1 learned α itself, as "raw_alpha", and r and the PSF as "log_r" and "log_psf". Its Poisson r was
infinite. Formats 2 and 4 held the networks on the layer itself, and named their defaults by a number.
Format 5 holds the networks in the regulariser, and the defaults as tensors. Format 3 was never released.
Format 6 adds the length of the general model's rounds on planes.

A layer from before format 5 keeps its results: it has no predictor, no flux step and no binning.
`nbadmm_torch._moved` lets its pickle find the classes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from nbadmm_torch._defaults.power_laws import mixed_scene_laws, photograph_laws
from nbadmm_torch._layer.arguments import NAMED_REGULARISERS, SETTING_BUFFERS, encode_setting
from nbadmm_torch._regularisers.base import Regulariser
from nbadmm_torch._regularisers.deep.regulariser import Deep
from nbadmm_torch._regularisers.general.regulariser import General
from nbadmm_torch._regularisers.guided import Guided
from nbadmm_torch._regularisers.parts import Conv2d, Linear
from nbadmm_torch._regularisers.prior import Prior

if TYPE_CHECKING:
    from nbadmm_torch._layer.layer import NBADMM

EXTRA_STATE = "_extra_state"  # Where a state dict has the result of `get_extra_state`.
_ADDED_OPTIONS: dict[str, Any] = {
    "validate": True,
    "upsample": 1,
    "regulariser": "aitv",
    "tol": None,
    "views": False,
    "operator": None,
}
_LEARNED_IN_FORMAT_1 = {"raw_alpha": "alpha", "log_r": "r", "log_psf": "psf"}
_PLANE_PERIOD_BEFORE_6 = 6
_NUMBERED_LAWS = {1: photograph_laws, 2: mixed_scene_laws, 3: photograph_laws}
# For each regulariser: the start of a key in format 4, and what it becomes under that regulariser's name.
_MOVED_KEYS: dict[type[Regulariser], dict[str, str]] = {
    Prior: {"log_strength": "log_strength", "prior.": "denoiser."},
    Guided: {"guide.": "guide."},
    Deep: {"_deep.": ""},
    General: {"_general.denoiser.": "denoiser.", "_general.": "network."},
}


class PickledFields(tuple[Any, ...]):
    """Stands in for a named tuple inside a pickled `Result`, which then rebuilds its state."""

    def __new__(cls, *fields: Any) -> PickledFields:
        return super().__new__(cls, fields)


class PickledSchedule(NamedTuple):
    """A schedule as it was pickled, with the data penalty alone."""

    tau: Tensor
    alpha: Tensor
    beta: Tensor


def upgrade_file(
    version: int, config: dict[str, Any], tensors: dict[str, Tensor], is_checkpoint: bool
) -> dict[str, Any]:
    """Return a file's configuration in today's form. `upgrade_state` finishes its tensors as they load."""
    if version == 1:
        _upgrade_format_1(tensors, "")
    if version > 4:
        return config
    config = _ADDED_OPTIONS | config | {"prior": "log_strength" in tensors, "optics": None}
    for name in ("deep", "general"):
        if any(key.startswith(f"_{name}.") for key in tensors):
            config["regulariser"] = name
    # Networks were trained along with τ. A resumed run goes on so, as does a guide, which is small.
    has_large_network = config["regulariser"] in ("deep", "general")
    if "tau" in config.get("learn", ()) and (config.get("adaptive") or (has_large_network and is_checkpoint)):
        config["learn"] = [*config["learn"], "network"]
    return config


def upgrade_state(layer: NBADMM, state: dict[str, Any], prefix: str) -> None:
    """Upgrade, in place, a state dict that `layer` is about to load. One of today stays as it is."""
    later_keys = EXTRA_STATE, "laws", "alpha_shift"
    if not any(prefix + key in state for key in later_keys):
        _upgrade_format_1(state, prefix)
    rename_keys(layer, state, prefix)
    if isinstance(layer.regulariser, General) and f"{prefix}guide.hidden.weight" in state:
        raise RuntimeError(
            'this state dict is of the guided model: load it into pretrained(..., model="guided")'
        )
    if isinstance(layer.regulariser, General) and f"{prefix}regulariser.network.layers.0.bias" in state:
        state.setdefault(
            f"{prefix}regulariser.{EXTRA_STATE}", torch.tensor([_PLANE_PERIOD_BEFORE_6], device="cpu")
        )
    number = state.get(prefix + EXTRA_STATE)
    if number is not None and number.ndim == 0:
        state[f"{prefix}laws"] = _numbered_laws(layer, 1 if number.is_meta else round(float(number))).to(
            number.device
        )
        state[prefix + EXTRA_STATE] = number.new_zeros(3)


def rename_keys(layer: NBADMM, state: dict[str, Any], prefix: str = "") -> None:
    """Give the networks' tensors their names of format 5, in place."""
    for path, module in layer.named_modules():
        for old, new in _MOVED_KEYS.get(type(module), {}).items():
            for key in [key for key in state if key.startswith(prefix + old)]:
                state[f"{prefix}{path}.{new}{key.removeprefix(prefix + old)}"] = state.pop(key)


def _upgrade_format_1(state: dict[str, Any], prefix: str) -> None:
    """What format 1 had learned becomes the given value, with a shift of zero."""
    if f"{prefix}raw_alpha" in state:  # It is a whole state dict, so it gets format 1's defaults.
        state[prefix + EXTRA_STATE] = torch.ones((), device="cpu")
    if (r := state.get(f"{prefix}given_r")) is not None:
        state[f"{prefix}given_r"] = encode_setting("r", r, learned=False)
    for name in ("r", "psf"):
        if (learned := state.pop(f"{prefix}log_{name}", None)) is not None:
            state[prefix + SETTING_BUFFERS[name]] = _learned_value(name, learned)
            state[f"{prefix}{name}_shift"] = torch.zeros_like(learned)


def _learned_value(name: str, learned: Tensor) -> Tensor:
    learned = learned.detach()
    if name == "alpha":
        return learned
    if name == "psf":
        learned = learned - learned.max()
    return learned.exp()


def _numbered_laws(layer: NBADMM, number: int) -> Tensor:
    if number not in _NUMBERED_LAWS:
        raise ValueError(f"the schedules are for version {number} of the defaults, which no release has")
    return layer.regulariser.default_laws(_NUMBERED_LAWS[number]())


def upgrade_pickle(layer: NBADMM) -> None:
    """Upgrade an unpickled layer. Parameters keep their identity and order, for a stored optimiser."""
    if not hasattr(layer, "laws"):
        _upgrade_pickle_before_format_5(layer)
    general = layer.regulariser.innermost()
    if isinstance(general, General) and not hasattr(general, "plane_period"):
        general.plane_period = _PLANE_PERIOD_BEFORE_6


def _upgrade_pickle_before_format_5(layer: NBADMM) -> None:
    if not hasattr(layer, "_defaults"):
        _upgrade_pickle_of_format_1(layer)
    for option, value in (_ADDED_OPTIONS | {"psf_weights": None}).items():
        if not hasattr(layer, option):
            vars(layer)[option] = value

    regulariser = _gather_regulariser(layer)
    operator = _take(layer, "operator")
    layer.regulariser = regulariser
    layer.operator = operator
    layer.register_buffer("laws", _numbered_laws(layer, _take(layer, "_defaults")).to(layer.log_tau.device))
    layer.predictor = None
    layer.optics = None
    layer.set_extra_state(torch.zeros(3))
    layer.measure_own_psf()


def _upgrade_pickle_of_format_1(layer: NBADMM) -> None:
    vars(layer)["_defaults"] = 1
    for key, parameter in list(layer.named_parameters(recurse=False)):
        delattr(layer, key)
        if name := _LEARNED_IN_FORMAT_1.get(key):
            layer.register_buffer(SETTING_BUFFERS[name], _learned_value(name, parameter))
            key = f"{name}_shift"
            parameter.data = torch.zeros_like(parameter)
        layer.register_parameter(key, parameter)
    if (r := dict(layer.named_buffers()).get("given_r")) is not None:
        layer.register_buffer("given_r", encode_setting("r", r, learned=False))
    own_classes: dict[type, type] = {nn.Linear: Linear, nn.Conv2d: Conv2d}  # Its guide had torch's.
    for module in layer.modules():
        module.__class__ = own_classes.get(type(module), type(module))


def _gather_regulariser(layer: NBADMM) -> Regulariser:
    """Take the networks off a layer of format 4, and return them as its regulariser."""
    regulariser = NAMED_REGULARISERS[_take(layer, "regulariser")]()
    deep, general, guide, prior, log_strength = (
        _take(layer, name) for name in ("_deep", "_general", "guide", "prior", "log_strength")
    )
    if deep is not None:
        regulariser = deep
    if general is not None:
        regulariser = General(general, _take(general, "denoiser"))
        regulariser.plane_period = _PLANE_PERIOD_BEFORE_6
    if guide is not None:
        regulariser = Guided(regulariser, guide, layer.iterations)
    if any(parameter.requires_grad for parameter in regulariser.parameters()):
        layer.learn = (*layer.learn, "network")
    if prior is not None:
        regulariser = Prior(regulariser, prior, layer.iterations, layer.learn)
        regulariser.log_strength = log_strength
    return regulariser


def _take(module: nn.Module, name: str) -> Any:
    """Remove an attribute, parameter, buffer or child from a module. Return it, or else `None`."""
    holders: tuple[dict[str, Any], ...] = vars(module), module._parameters, module._buffers, module._modules
    return next((holder.pop(name) for holder in holders if name in holder), None)
