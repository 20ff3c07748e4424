"""Training the denoiser on what the iterations left of earlier batches, which is ten times cheaper."""

import collections
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from nbadmm_torch._regularisers.general.denoiser import Evidence
from pretraining.chance import chance
from pretraining.general.loss import loss_of
from pretraining.scenes import softened
from pretraining.stream import Truth

_KEPT = 1500  # Batches of each rank, which take 5 GB in all.
_NEARBY = 2.5  # The width of the layer's own Gaussian, whose grid a turned example lacks.
_SMALL_GRADIENT = 0.015  # About the lower quartile of the images' norms.
_WEIGHTS = {2: 0.3, 3: 0.2}  # Of the gradient of a batch of planes, and of one volume.
_REFLECTIONS: list[Callable[[Tensor], Tensor]] = [  # Each is its own inverse.
    lambda x: x.flip(-1),
    lambda x: x.flip(-2),
    lambda x: x.flip(-1, -2),
    lambda x: x.mT,
    lambda x: x.flip(-1, -2).mT,
]


class Example(NamedTuple):
    evidence: Evidence
    conditions: Tensor
    sharpness: Tensor
    sky: Tensor  # What the layer adds to the denoiser's result.
    truth: Truth

    def varied(self) -> "Example":
        """Flipped and turned at random. Of volumes, it takes only one."""
        count, *shape = self.truth.clean.shape
        first = int(torch.randint(count, ()))
        rows = slice(None) if len(shape) == 2 else slice(first, first + 1)
        axes, turned = [axis + 1 for axis in range(len(shape)) if chance(0.5)], chance(0.5)

        def varied(x: Tensor) -> Tensor:
            x = x.expand(count, *x.shape[1:])[rows]
            return x if x.ndim <= 2 else (x.flip(axes).mT if turned else x.flip(axes)).contiguous()

        evidence, truth = Evidence(*map(varied, self.evidence)), Truth(*map(varied, self.truth))
        return Example(evidence, varied(self.conditions), varied(self.sharpness), varied(self.sky), truth)


class Replay(nn.Module):
    """It stands in the denoiser's place in a layer, notes what that is given, and changes nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.examples = {ndim: collections.deque[Example](maxlen=_KEPT) for ndim in (2, 3)}

    def forward(self, evidence: Evidence, conditions: Tensor, sharpness: Tensor, *_: object) -> Tensor:
        self._last = Evidence(*(x.detach().clone() for x in evidence)), conditions, sharpness
        return evidence.scene

    def keep(self, sky: Tensor, truth: Truth) -> None:
        """Store the last call, with the sky that the layer had subtracted, and with its truth."""
        self.examples[truth.clean.ndim - 1].append(Example(*self._last, sky, truth))

    def loss(self, denoiser: nn.Module, ndim: int, twice: bool = False) -> Tensor:
        """That of a random example.

        With `twice`, it is also denoised in another orientation. The difference between the two results is
        doubled before they are scored, so that the denoiser learns to prefer no orientation.
        """
        examples = self.examples[ndim]
        evidence, conditions, sharpness, sky, truth = examples[int(torch.randint(len(examples), ()))].varied()
        nearby = partial(softened, width=_NEARBY, ndim=ndim, axial=1 - conditions[0, -1].item())

        def balance(_: nn.Module, __: object, outputs: tuple[Tensor, Tensor]) -> None:
            outputs[0].register_hook(lambda gradient: _WEIGHTS[ndim] * _balanced(gradient, len(conditions)))

        with denoiser.get_submodule("unet").register_forward_hook(balance):
            first = sky + denoiser(evidence, conditions, sharpness, True, nearby)
            if not twice:
                return loss_of(first, truth)
            turn = _REFLECTIONS[int(torch.randint(len(_REFLECTIONS), ()))]
            second = sky + turn(denoiser(Evidence(*map(turn, evidence)), conditions, sharpness, True, nearby))
        return (loss_of(first.lerp(second, -0.5), truth) + loss_of(second.lerp(first, -0.5), truth)) / 2


def _balanced(gradient: Tensor, images: int) -> Tensor:
    """With about the same norm for each image. Bright stars would otherwise drown the rest a hundredfold."""
    rows = gradient.reshape(images, -1)
    return (rows / (images * rows.norm(dim=1, keepdim=True) + _SMALL_GRADIENT)).view_as(gradient)
