"""The models in the package: which options each takes, and how its weights go into a new layer."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from nbadmm_torch import _checks as checks
from nbadmm_torch._layer.plan import NEEDS_BLUR
from nbadmm_torch._layer.storage import Kind

_FILES = {"guided": "pretrained.safetensors", "deep": "deep.safetensors", "general": "general.safetensors"}
_USUAL_LIMIT = 1000  # Of the general model's iterations under a tolerance.


def file_of(model: str) -> Path:
    return Path(__file__).with_name(_FILES[model])


def check_options(model: str, options: dict[str, Any]) -> None:
    checks.check_choice(model, "model", tuple(_FILES))
    if model != "guided" and options.get("prior") is not None:
        raise ValueError(
            f'the {model} model has its own denoisers or regulariser, so a prior needs model="guided"'
        )
    if model != "guided" and options.get("operator") is not None:
        raise ValueError(NEEDS_BLUR.format(model))
    if model != "general" and options.get("tol") is not None:
        raise ValueError(f'the {model} model has a fixed number of iterations, so tol needs model="general"')
    fixed = {"alpha", "sigma", "adaptive", "regulariser", *["iterations"] * (model != "general")}
    for name in fixed & set(options):
        raise TypeError(
            f"{name} was fixed by the training of the {model} model, so pretrained does not take it"
        )


def with_options(trained: Kind, model: str, new: Callable[..., Kind], options: dict[str, Any]) -> Kind:
    """A `new` layer with these options, which takes over the schedules and networks of the `trained` one."""
    fixed = {"alpha": 0.0, "sigma": trained.sigma, "adaptive": False, "regulariser": trained.regulariser}
    iterations = trained.iterations if options.get("tol") is None else _USUAL_LIMIT
    layer = new(**{"iterations": iterations, **fixed, **options})
    if model != "general":  # Its schedules are all 1, so it takes any length.
        with torch.no_grad():
            layer.log_tau.copy_(trained.log_tau)
            layer.raw_alpha.copy_(trained._setting("alpha"))
            layer.log_beta.copy_(trained.log_beta)
    for name, network in trained.named_children():
        setattr(layer, name, network.to(layer.log_tau).requires_grad_("tau" in layer.learn))
    layer._defaults = trained._defaults
    return layer
