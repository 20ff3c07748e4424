"""The models in the package: which options each takes, and how its weights go into a new layer."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Values
from nbadmm_torch._layer.arguments import PSF
from nbadmm_torch._layer.storage import Layer

MODELS = "general", "guided", "deep"
_USUAL_LIMIT = 1000  # Of the general model's iterations under a tolerance.


def file_of(model: str) -> Path:
    return Path(__file__).parent / "weights" / f"{model}.safetensors"


def build(kind: type[Layer], psf: PSF | None, r: Values, model: str | None, options: dict[str, Any]) -> Layer:
    """Return a new layer with these options, which takes over a shipped model's schedules and networks."""
    if model is None:
        needs_guided = options.get("prior") is not None or options.get("operator") is not None
        model = "guided" if needs_guided else "general"
    _check_options(model, options)
    trained = kind.load(file_of(model))
    fixed: dict[str, Any] = {
        "iterations": trained.iterations if options.get("tol") is None else _USUAL_LIMIT,
        "alpha": None if trained.default_alpha else 0.0,
        "sigma": trained.sigma,
        "regulariser": trained.regulariser,
    }
    layer = kind(psf, r, **(fixed | options))
    layer.regulariser.to(layer.log_tau.device)
    with torch.no_grad():
        if layer.predictor is not None and trained.predictor is not None:
            layer.predictor.copy_(trained.predictor)
        if (
            layer.iterations == trained.iterations
        ):  # Only a model whose factors are all 1 takes another length.
            layer.log_tau.copy_(trained.log_tau)
            layer.raw_alpha.copy_(trained.setting("alpha"))
            layer.log_beta.copy_(trained.log_beta)
    return layer


def _check_options(model: str, options: dict[str, Any]) -> None:
    checks.check_choice(model, "model", MODELS)
    if model != "guided" and options.get("prior") is not None:
        raise ValueError(
            f'the {model} model has its own denoisers or regulariser, so a prior needs model="guided"'
        )
    if model != "guided" and options.get("operator") is not None:
        raise ValueError(f'the {model} model reads a PSF, so an operator needs model="guided" or a prior')
    if model != "general" and options.get("tol") is not None:
        raise ValueError(f'the {model} model has a fixed number of iterations, so tol needs model="general"')
    fixed = {"alpha", "sigma", "adaptive", "regulariser"}
    if model != "general":
        fixed.add("iterations")
    for name in fixed & set(options):
        raise TypeError(
            f"{name} was fixed by the training of the {model} model, so pretrained does not take it"
        )
