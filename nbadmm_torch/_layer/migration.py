"""Bringing what earlier releases stored up to date: the tensors of a file or state dict, and a pickled layer.

Release 1 learned α itself, as "raw_alpha", and r and the PSF as "log_r" and "log_psf". What it had learned
becomes the given value, with a shift of zero. Its Poisson r was infinite, and its defaults had no version.
Up to version 3 of the format, the general model had no denoiser. Its file or pickle stays without one, and
its state dict gets one that changes nothing.
"""

from typing import Any

import torch
from torch import Tensor, nn

from nbadmm_torch._layer import settings
from nbadmm_torch._layer.base import Layer
from nbadmm_torch._layer.general.denoiser import Denoiser

ADDED = {"upsample": 1, "regulariser": "aitv", "tol": None, "views": False}  # Options that a release lacked.
_DEFAULTS = "_extra_state"  # Where a state dict has the result of `get_extra_state`.
_LEARNED = {"raw_alpha": "alpha", "log_r": "r", "log_psf": "psf"}


def upgrade_state(state: dict[str, Any], prefix: str = "") -> None:
    """Upgrade in place. A state dict of today, or a part of one, stays as it is."""
    if prefix + _DEFAULTS in state:
        return
    if f"{prefix}raw_alpha" in state:  # Today's parameters alone would not include it.
        state[prefix + _DEFAULTS] = torch.ones((), device="cpu")
    if (r := state.get(f"{prefix}given_r")) is not None:
        state[f"{prefix}given_r"] = settings.held("r", r, learned=False)
    for name in ("r", "psf"):
        if (learned := state.pop(f"{prefix}log_{name}", None)) is not None:
            state[prefix + settings.GIVEN[name]] = _given(name, learned)
            state[f"{prefix}{name}_shift"] = torch.zeros_like(learned)


def match_denoiser(layer: Layer, state: dict[str, Any], prefix: str) -> None:
    """Let a general model load a whole state dict, though only one of the two has a denoiser."""
    general, own = layer._general, f"{prefix}_general.denoiser."
    if general is None or prefix + _DEFAULTS not in state or f"{prefix}_general.layers.0.weight" not in state:
        return
    stored = any(key.startswith(own) for key in state)
    if stored and general.denoiser is None:
        with torch.device("meta"):  # There first weights draw nothing from the global random generator.
            general.denoiser = Denoiser()
        general.denoiser.load_state_dict(_zeros(general.denoiser, layer.log_tau), assign=True)
    elif not stored and general.denoiser is not None:
        state.update({own + key: x for key, x in _zeros(general.denoiser, state[prefix + _DEFAULTS]).items()})


def _zeros(denoiser: nn.Module, like: Tensor) -> dict[str, Tensor]:
    """The weights with which a denoiser changes nothing."""
    return {key: like.new_zeros(x.shape) for key, x in denoiser.state_dict().items()}


def upgrade_layer(layer: nn.Module) -> None:
    """Parameters keep their identity and their order, for an optimiser that was stored with them."""
    for attribute, value in (ADDED | {"operator": None, "_general": None, "psf_weights": None}).items():
        if not hasattr(layer, attribute):
            vars(layer)[attribute] = value
    if isinstance(layer._general, nn.Module) and not hasattr(layer._general, "denoiser"):
        vars(layer._general)["denoiser"] = None
    if hasattr(layer, "_defaults"):
        return
    vars(layer).update(_defaults=1, validate=True, prior=None, log_strength=None, _deep=None)
    for key, parameter in list(layer.named_parameters(recurse=False)):
        delattr(layer, key)
        if name := _LEARNED.get(key):
            layer.register_buffer(settings.GIVEN[name], _given(name, parameter))
            key, parameter.data = f"{name}_shift", torch.zeros_like(parameter)
        layer.register_parameter(key, parameter)
    if (r := dict(layer.named_buffers()).get("given_r")) is not None:
        layer.register_buffer("given_r", settings.held("r", r, learned=False))


def _given(name: str, learned: Tensor) -> Tensor:
    learned = learned.detach()
    if name == "alpha":
        return learned
    return (learned - learned.max() if name == "psf" else learned).exp()
