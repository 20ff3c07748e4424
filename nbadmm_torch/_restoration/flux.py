"""Giving a sparse scene the flux that was observed."""

from typing import NamedTuple

from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement

_LARGEST_FACTOR = 1.5  # Beyond this, the scene is too faint to carry what is missing.


class Flux(NamedTuple):
    """The correction for two biases, at most one of which is in use.

    Where the scene is dark, f ≥ 0 keeps upward noise and rejects downward noise, which leaves a
    haze: a `floor` takes that off and spares the sources. Total variation shrinks each source by a
    share of its flux: a `factor` gives that back.
    """

    floor: float = 0.0
    factor: float = 1.0

    @staticmethod
    def balancing(scene: Tensor, mean: Tensor, seen: Measurement) -> "Flux":
        """What makes `mean`, the counts expected of `scene`, sum to those seen."""
        held, wanted = (seen.mean(image).sum().item() for image in (scene, scene + seen.counts - mean))
        if wanted >= held:
            return Flux(factor=min(wanted / held, _LARGEST_FACTOR)) if held else Flux()
        low, high = 0.0, scene.mean().item() * 3
        for _ in range(20):
            middle = (low + high) / 2
            low, high = (middle, high) if seen.mean((scene - middle).relu()).sum() > wanted else (low, middle)
        return Flux(floor=low)

    def applied(self, scene: Tensor) -> Tensor:
        return (scene - self.floor).relu_().mul_(self.factor)
