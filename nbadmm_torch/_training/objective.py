"""What `fit` minimises."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from nbadmm_torch import _checks as checks
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._training.batches import Batch
from nbadmm_torch._training.holdout import Holdout
from nbadmm_torch._training.losses import APERTURE, Photons, photometric_loss, supervised_loss

Loss = Callable[[Tensor, Tensor], Tensor]

_PHOTOMETRIC_WEIGHT = 10.0  # At 4, a network still gives up faint galaxies to sharpen bright stars.
_STANDARD_ERRORS = 3.0  # By which a change of the image must lower the hold-out error, to be worth making.
_SCHEDULE_SPREAD, _WEIGHT_SPREAD = 0.3, 0.06  # Standard deviations of the prior around the starting values.


@dataclass
class Objective:
    """The loss of a batch and, without clean images, two penalties for leaving the starting layer.

    On N counts, the hold-out error can be lowered by fitting their noise, and it is blind to detail that
    the blur removes. Both penalties fade as N grows:

    - If the expected counts move by d noise deviations, the change in the hold-out error has a standard
      error of 2d/√N. A few of those are added, with d taken on the scene so that it includes the detail.
    - A network can memorise noise with almost no d. So each parameter has a Gaussian prior, and since the
      error is about twice the mean negative log-likelihood, the prior adds (change/spread)²/N.
    """

    layer: NBADMM
    custom_loss: Loss | None
    samples: int  # In the training set.
    start: dict[str, Tensor]  # The learned parameters before the first step.

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        """Without the penalties. `model` is the layer, or its distributed wrapper."""
        if batch.clean is not None:
            return self._supervised(model(batch.counts, **batch.arguments), batch.clean, batch)
        holdout = self._holdout(batch)
        return holdout.error(holdout.predict(model, is_layer=True)[1])

    def backward(self, model: nn.Module, batch: Batch) -> Tensor:
        """Give the parameters their gradients, penalties included, and return the loss without those."""
        with warnings.catch_warnings():  # A model warns outside its range, which training is there to widen.
            warnings.filterwarnings("ignore", "the result accounts for")
            if batch.clean is None:
                return self._penalised_backward(model, batch)
            loss = self.loss(model, batch)
        loss.backward()
        return loss.detach()

    def _penalised_backward(self, model: nn.Module, batch: Batch) -> Tensor:
        holdout, size = self._holdout(batch), self.samples * batch.counts[0].numel()
        with torch.no_grad(), torch.random.fork_rng(devices=[]):  # Dropout then draws the same in both calls.
            before = holdout.predict(self._starting_layer, is_layer=True)[0]
        scene, expected = holdout.predict(model, is_layer=True)
        loss = holdout.error(expected)
        change = (scene - before).square().flatten(1).mean(1) * self._counts_per_unit(batch) ** 2
        distance = (change / (holdout.variance() + 1e-12) + 1e-6).sqrt().mean()
        (loss + _STANDARD_ERRORS * 2 * distance / math.sqrt(size)).backward()
        self._add_prior_gradient(1 / size)
        return loss.detach()

    def _supervised(self, image: Tensor, clean: Tensor, batch: Batch) -> Tensor:
        if _without_leading_ones(image) != _without_leading_ones(clean):
            raise ValueError(
                f"clean has shape {tuple(clean.shape[1:])}, but the layer makes a scene of shape "
                f"{tuple(image.shape[1:])} from the counts"
            )
        clean = clean.reshape(image.shape)
        if self.custom_loss is not None:
            return _checked(self.custom_loss(image, clean))
        spacing = self.layer.spacing or (1.0,) * self.layer.spatial_axes()
        widths = [APERTURE * self.layer.upsample / size for size in spacing]
        image, clean = image[:, None], clean[:, None]  # So that a batch of 1-D scenes is not one plane.
        photometric = photometric_loss(image, clean, widths, self._photons(batch, clean))
        return supervised_loss(image, clean) + _PHOTOMETRIC_WEIGHT * photometric

    def _holdout(self, batch: Batch) -> Holdout:
        if self.custom_loss is not None:
            raise ValueError("loss is called as loss(image, clean), but these samples have no clean image")
        assert batch.hidden is not None
        return Holdout.of(self.layer, batch.counts, batch.hidden, batch.arguments)

    def _starting_layer(self, counts: Tensor, **arguments: Any) -> Any:
        return torch.func.functional_call(self.layer, self.start, (counts,), arguments)

    @torch.no_grad()
    def _photons(self, batch: Batch, scenes: Tensor) -> Photons:
        shape = (-1, *(1,) * (scenes.ndim - 1))

        def mean(field: Tensor | float) -> Tensor:
            """A map need not be finite where nothing was observed."""
            values = checks.like(batch.counts, field, "a map").expand_as(batch.counts)
            return values.where(values.isfinite(), math.nan).flatten(1).nanmean(1).nan_to_num().view(shape)

        return Photons(
            gain=self._counts_per_unit(batch).view(shape),
            background=mean(batch.arguments.get("background", 0.0)),
            r=1 / mean(1 / batch.arguments.get("r", self.layer.r)),
            read_variance=mean(batch.arguments.get("read_noise", 0.0) ** 2),
            counts_per_pixel=batch.counts.numel() / scenes.numel(),
        )

    @torch.no_grad()
    def _counts_per_unit(self, batch: Batch) -> Tensor:
        """The mean count that a flat scene of 1 gives, for each sample."""
        operator, flat = self.layer.operator, batch.counts.new_ones
        if operator is None:
            response = flat(()) * self.layer.upsample ** self.layer.spatial_axes()
        else:
            response = operator(flat((1, *operator.shape)))
        return (response * batch.arguments.get("exposure", 1.0)).expand_as(batch.counts).flatten(1).mean(1)

    @torch.no_grad()
    def _add_prior_gradient(self, weight: float) -> None:
        for name, parameter in self.layer.named_parameters():
            if parameter.grad is not None and name in self.start:
                in_network = name.startswith("regulariser.") and not name.endswith("log_strength")
                spread = _WEIGHT_SPREAD if in_network else _SCHEDULE_SPREAD
                parameter.grad += 2 * weight * (parameter - self.start[name]) / spread**2


def _without_leading_ones(batch: Tensor) -> list[int]:
    """The shape of one sample, without its leading axes of size 1."""
    shape = list(batch.shape[1:])
    while shape[:1] == [1]:
        del shape[0]
    return shape


def _checked(loss: object) -> Tensor:
    if not isinstance(loss, Tensor):
        raise TypeError(f"loss must return a tensor, got {type(loss).__name__}")
    if loss.numel() != 1:
        raise ValueError(f"loss must return one number for the batch, got shape {tuple(loss.shape)}")
    if torch.is_grad_enabled() and not loss.requires_grad:
        raise ValueError("loss must be differentiable, but its result has no gradient to the image")
    return loss.reshape(())
