"""The loss and the loop."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from nbadmm_torch._iteration.problem import per_image
from nbadmm_torch._iteration.start import smoothed
from nbadmm_torch._iteration.unroll import unroll
from nbadmm_torch._layer.deep import ITERATIONS, Deep
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._layer.plan import plan_of
from nbadmm_torch._training.pretraining.soap import Soap
from nbadmm_torch._training.pretraining.stream import Batch, Stream

_WARM_UP = 100  # Steps, also after resuming, since a file keeps no momentum.
_DECAYING = 0.7  # The last share of a run, over which the learning rate falls to zero.


def untrained() -> NBADMM:
    layer = NBADMM(None, math.inf, iterations=ITERATIONS, sigma=1.0, alpha=0.3)
    layer._deep, layer._defaults = Deep(), 1
    return layer


def loss_on(layer: NBADMM, batch: Batch) -> Tensor:
    """The log squared error, plus a charge for flux that the counts do not hold.

    Weights come from the counts. Taken from the clean image, they would favour results that are too dark.
    The usual error at such noise is added, or the logarithm would favour smooth scenes, and blur the rest.
    """
    seen = batch.seen
    problem, state = unroll(seen, plan_of(layer, seen, batch.scale, None), batch.geometry)
    raw = problem.grid.crop(state.image + state.sign_dual)
    error = raw - raw.detach().clamp(max=0) - batch.clean  # A pixel that is clipped at zero can still rise.
    local = smoothed(seen, torch.full((seen.batch,), 3.0), "open").relu() + seen.background + 0.3
    variance = local * (1 + seen.phi * local)
    grain = batch.scale.grain * batch.scale.sparsity * batch.scale.dilution / batch.scale.scatter
    usual = per_image((0.02 * grain**-1.6).clamp(0.04, 0.5), error) * variance
    squared = (error.square() + usual) * variance.rsqrt()
    excess = seen.mean(error - (seen.counts - batch.mean))
    surprise = excess.square() / seen.mean(variance) * error[0].numel()
    relative = squared.flatten(1).mean(1) / variance.sqrt().flatten(1).mean(1)
    return (relative.log() + 0.004 * surprise.log1p()).mean()


def descend(layer: NBADMM, stream: Stream, steps: range, lr: float) -> Iterator[float]:
    """Take the `steps` of a run that ends with them, and yield the loss of each."""
    optimizer = Soap(layer.parameters())
    for taken, step in enumerate(steps, 1):
        layer.zero_grad()
        loss = loss_on(layer, stream[step])
        loss.backward()
        if not nn.utils.clip_grad_norm_(layer.parameters(), 1.0, foreach=True).isfinite():
            raise FloatingPointError(f"the gradient is non-finite at step {step + 1}; lower lr, and resume")
        optimizer.step(lr * min(taken / _WARM_UP, 1, (1 - step / steps.stop) / _DECAYING))
        yield loss.item()
