"""Training without clean images: hide some pixels and predict them, as in Noise2Self (Batson and Royer)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from nbadmm_torch import _checks as checks
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._layer.run import watching_runs
from nbadmm_torch._measurement.measurement import as_mask
from nbadmm_torch._training.losses import sample_means

_OF_THE_MEASUREMENT = ("psf", "geometry", "background", "exposure", "read_noise")


def holdout_loss(
    model: nn.Module,
    counts: Tensor,
    *,
    fraction: float = 0.1,
    generator: torch.Generator | None = None,
    **arguments: Any,
) -> Tensor:
    """A loss that needs no clean images: hide a `fraction` of the pixels, and predict them.

    Hidden counts are zeroed, so no part of the network can see them. If the noise of neighbours is
    independent, the loss is the squared error of the blurred result plus a constant, in units of each
    image's variance. Correlated noise makes it reward too little smoothing. It cannot see detail that
    the blur removes, and on a few images it can be lowered by fitting their noise: `fit` guards against both.

    Args:
        model: An `NBADMM`, or a network around one that passes `mask` on to it. A network returns only
            the frame, so its prediction mirrors the scene at the edges, where the layer estimates it.
        counts: The noisy images.
        fraction: The chance that a pixel is hidden.
        generator: The source of random numbers, in place of torch's global one.
        **arguments: They go to the model's call.

    >>> holdout_loss(NBADMM(None, r=10), torch.poisson(torch.full((2, 16, 16), 9.0))).requires_grad
    True
    """
    if not 0 < fraction < 1:
        raise ValueError(f"fraction must lie strictly between 0 and 1, got {fraction}")
    if arguments.pop("full_output", False):
        raise ValueError("holdout_loss returns only the loss, so it takes no full_output")
    counts = checks.as_float(counts, "counts")
    device = counts.device if generator is None else generator.device
    hidden = torch.rand(counts.shape, generator=generator, device=device).to(counts.device) < fraction
    layers = [module for module in model.modules() if isinstance(module, NBADMM)]
    if len(layers) != 1:
        raise ValueError(f"model must hold exactly one NBADMM layer, found {len(layers)}")
    holdout = Holdout.of(layers[0], counts, hidden, arguments)
    return holdout.error(holdout.predict(model, is_layer=model is layers[0])[1])


@dataclass(frozen=True)
class Holdout:
    """Counts whose observed pixels are split into those that a model is shown and those that it predicts."""

    layer: NBADMM
    counts: Tensor  # Zero where unobserved.
    shown: Tensor
    hidden: Tensor
    arguments: dict[str, Any]

    @staticmethod
    def of(layer: NBADMM, counts: Tensor, hidden: Tensor, arguments: dict[str, Any]) -> "Holdout":
        observed = torch.ones_like(hidden)
        if (mask := arguments.get("mask")) is not None:
            with layer.validation():
                mask = as_mask(mask).to(hidden)
            checks.check_fits("mask", mask.shape, counts.shape)
            observed = observed & mask
        if (exposure := arguments.get("exposure")) is not None:
            exposure = checks.like(counts, exposure, "exposure")
            checks.check_fits("exposure", exposure.shape, counts.shape)
            observed = observed & (exposure != 0)
        counts = torch.where(observed, counts, 0)
        return Holdout(layer, counts, ~hidden & observed, hidden & observed, arguments)

    def predict(self, model: Callable[..., Any], *, is_layer: bool) -> tuple[Tensor, Tensor]:
        """Return the model's scene from the shown pixels, and its expected counts.

        If the model `is_layer`, its run knows the light beyond the frame. Otherwise the scene is mirrored.
        """
        with watching_runs() as runs:
            scene = model(torch.where(self.hidden, 0, self.counts), **self.arguments | {"mask": self.shown})
        if is_layer and runs:
            return scene, runs[-1].fitted(scene)
        # A network may take arguments of its own.
        known = {name: value for name, value in self.arguments.items() if name in _OF_THE_MEASUREMENT}
        known["mask"] = self.shown | self.hidden
        return scene, self.layer.expected_counts(scene, self.counts, **known)

    def error(self, expected: Tensor) -> Tensor:
        """The mean squared error at the hidden pixels, in units of each sample's noise variance."""
        squares = torch.where(self.hidden, expected - self.counts, 0).square()
        return (sample_means(squares) / (sample_means(self.hidden.float()) * self.variance() + 1e-12)).mean()

    def variance(self) -> Tensor:
        """Differences between neighbours measure each sample's noise without a model of it."""
        return sample_means(self.counts.diff(dim=-1).square()) / 2
