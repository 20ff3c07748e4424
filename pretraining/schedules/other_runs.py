"""Fitting the τ of "local", "smooth" and runs to convergence, once the predictor's other weights are trained.

Each is a linear function of the predictor's features. Gradients through long runs are slow and rough, so
each image is restored under a few values of τ, and the fit minimises the interpolated errors.
"""

import math
from typing import Any

import torch
from torch import Tensor

from nbadmm_torch._defaults.predictor import OTHER_RUNS, network_features, split_weights
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._layer.run import summarise
from nbadmm_torch._measurement.measurement import per_image
from pretraining.scenes import Library
from pretraining.schedules.loss import Judge
from pretraining.stream import WIDE_LAYOUTS, batch_at

BATCHES = 200  # For each run.
_LOG_FACTORS = torch.arange(-2.0, 6.1, 1.15)  # On the schedule's τ.
_CONVERGED = {"tol": 0.02, "iterations": 80}
_OPTIONS: dict[str, dict[str, Any]] = {
    "aitv converged": _CONVERGED,
    "local": {"regulariser": "local"},
    "local converged": {"regulariser": "local", **_CONVERGED},
    "smooth": {"regulariser": "smooth"},
    "smooth converged": {"regulariser": "smooth", "iterations": 40},
}
_RIDGE = 0.05


def fit(layer: NBADMM, library: Library, seed: int) -> None:
    """Set the part "other_runs" of the layer's predictor."""
    assert layer.predictor is not None
    weights = split_weights(layer.predictor)["other_runs"].zero_()
    rows = [_fit_row(*_trials(layer, _OPTIONS[run], library, seed + 1)) for run in OTHER_RUNS]
    weights.copy_(torch.stack(rows))


@torch.no_grad()
def _trials(layer: NBADMM, options: dict[str, Any], library: Library, seed: int) -> tuple[Tensor, Tensor]:
    """Return each image's features, and its error under each of the factors on τ."""
    assert layer.predictor is not None
    trial = NBADMM(None, math.inf, learn=(), validate=False, keep_flux=True, **options)
    trial.predictor = layer.predictor
    features = []
    errors = []
    for step in range(BATCHES):
        batch = batch_at(library, seed, step, WIDE_LAYOUTS)
        _, summary = summarise(trial, trial.measure(batch.counts, **batch.arguments), 1)
        assert summary.descriptors is not None
        features.append(network_features(split_weights(layer.predictor), summary.descriptors))
        judge = Judge(batch)
        tau = per_image(trial.schedule(batch.counts, **batch.arguments).tau[0], batch.counts)
        images = (trial(batch.counts, tau=tau * factor, **batch.arguments) for factor in _LOG_FACTORS.exp())
        errors.append(torch.stack([judge.errors(image) for image in images], 1))
    return torch.cat(features), torch.cat(errors)


def _fit_row(features: Tensor, errors: Tensor) -> Tensor:
    """Return the weights and the bias that minimise the errors, which are interpolated with a soft kernel."""
    usable = errors.isfinite().all(1)
    features = features[usable]
    errors = errors[usable]
    centre = features.mean(0)
    spread = features.std(0) + 0.1
    weights = torch.zeros(features.shape[1], requires_grad=True)
    bias = _LOG_FACTORS[errors.mean(0).argmin()].clone().requires_grad_()
    optimizer = torch.optim.Adam([weights, bias], 0.01)
    for _ in range(600):
        optimizer.zero_grad()
        log_factors = (features - centre) / spread @ weights + bias
        nearness = (-(((log_factors[:, None] - _LOG_FACTORS) / 0.9) ** 2)).softmax(1)
        ((nearness * errors).sum(1).mean() + _RIDGE * weights.square().sum()).backward()
        optimizer.step()
    slopes = weights.detach() / spread
    return torch.cat([slopes, (bias.detach() - slopes @ centre)[None]])
