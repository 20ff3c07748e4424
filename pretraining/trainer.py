"""The loop that all recipes share: SOAP (Vyas et al. 2024), with a warm-up and a linear decay."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from pytorch_optimizer import SOAP
from torch import Tensor, nn

_WARM_UP = 100  # Steps, also after resuming, since a file keeps no momentum.
_DECAYING = 0.7  # The last share of a run, over which the learning rate falls to zero.
_WEIGHT_DECAY = 0.1  # Of convolutions. Without it their weights drift upwards, until the networks blow up.
_MOST_SKIPPED = 10  # Steps in a row whose gradient is not finite.


class Part(NamedTuple):
    """Weights with a learning rate of their own. They rest during a step whose loss does not reach them."""

    module: nn.Module
    lr: float
    largest_gradient: float = 1.0


class Training(NamedTuple):
    parts: list[Part]
    loss_at: Callable[[int], Tensor]  # It is given the number of the step.
    update_layer: Callable[[bool], None] = lambda finished: None  # It is called before the layer is saved.


def descend(training: Training, steps: range) -> Iterator[float]:
    """Take the `steps` of a run that ends with them, and yield the loss of each."""
    optimizers = [_optimizer(part.module) for part in training.parts]
    skipped = 0
    for taken, step in enumerate(steps, 1):
        loss = training.loss_at(step)
        loss.backward()
        share = min(taken / _WARM_UP, 1, (1 - step / steps.stop) / _DECAYING)
        finite = [
            _step(part, optimizer, share) for part, optimizer in zip(training.parts, optimizers, strict=True)
        ]
        skipped = 0 if all(finite) else skipped + 1
        if skipped >= min(_MOST_SKIPPED, len(steps)):
            raise FloatingPointError(f"the gradient is non-finite at step {step + 1}; lower --lr")
        yield loss.item()


def _optimizer(module: nn.Module) -> SOAP:
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    groups = [
        {"params": [parameter], "weight_decay": _WEIGHT_DECAY if parameter.ndim == 4 else 0.0}
        for parameter in parameters
    ]
    return SOAP(groups, betas=(0.95, 0.99), precondition_frequency=20, precondition_1d=True)


def _step(part: Part, optimizer: SOAP, share: float) -> bool:
    """Move a part along its gradient, if it has one, and return False if that is not finite."""
    norm = nn.utils.clip_grad_norm_(part.module.parameters(), part.largest_gradient)
    if norm > 0 and norm.isfinite():
        for group in optimizer.param_groups:
            group["lr"] = share * part.lr
        optimizer.step()
    optimizer.zero_grad()
    return bool(norm.isfinite())
