"""Reading deepinv's physics: as a PSF and a mask where that is exact, and otherwise as an operator."""

import copy
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._extras import require
from nbadmm_torch._measurement.operator import Operator

if TYPE_CHECKING:
    import deepinv as dinv
else:
    dinv = require("deepinv", "deepinv")


class Optics(NamedTuple):
    psf: Tensor | None
    padding: str | None
    mask: Tensor | None


def check_physics(physics: Any) -> None:
    name = type(physics).__name__
    if not isinstance(physics, dinv.physics.LinearPhysics):
        raise ValueError(f"cannot honour the physics {name}: it must be a LinearPhysics")
    if isinstance(physics, dinv.physics.StackedPhysics):
        raise ValueError(f"cannot honour the physics {name}: join its measurements in one LinearPhysics")
    if isinstance(physics, dinv.physics.Inpainting) and not _is_binary(physics.mask):
        raise ValueError(f"the mask of {name} must hold only 0 and 1, since it also multiplies the noise")


def check_sensor(physics: Any, y: Tensor) -> None:
    probe = torch.linspace(-0.3, 1e7, y.numel(), dtype=y.dtype, device=y.device).view(y.shape)
    if not torch.equal(physics.sensor(probe.clone()), probe):
        raise ValueError("cannot honour a sensor_model: the layer needs measurements linear in the counts")


def optics_of(physics: Any) -> Optics | None:
    """`None` unless it is a blur, a mask, or one after the other."""
    # Types are matched exactly, since a subclass may have another forward operator.
    composed = type(physics) is dinv.physics.ComposedLinearPhysics
    stages, psf, padding, mask = list(physics.physics_list) if composed else [physics], None, None, None
    if type(stages[0]) in (dinv.physics.Blur, dinv.physics.BlurFFT):
        blur = stages.pop(0)
        psf, padding = blur.filter, getattr(blur, "padding", "circular")
        if psf is None:
            raise ValueError(f"the {type(blur).__name__} has no filter yet")
        if padding not in ("valid", "circular", "reflect", "replicate"):
            return None
    for stage in stages:
        if not is_mask(stage):
            return None
        if not (stage.mask == 1).all():
            mask = stage.mask if mask is None else mask * stage.mask
    return Optics(psf, padding, mask)


def is_mask(physics: Any) -> bool:
    """Whether it only hides pixels, if that."""
    return type(physics) in (dinv.physics.Denoising, dinv.physics.Inpainting) and _is_binary(physics.mask)


def _is_binary(mask: Tensor | None) -> bool:
    return mask is not None and bool(((mask == 0) | (mask == 1)).all())


class PhysicsOperator(Operator):
    """`physics.A` for the batch `y`. Its adjoint is autograd's, since deepinv's own may be approximate.

    Channels are images of their own if the physics keeps them apart. Otherwise they form one scene.
    """

    def __init__(self, physics: Any, y: Tensor) -> None:
        with torch.no_grad():
            x = physics.A_adjoint(y)
            if x.ndim not in (4, 5):
                raise ValueError(
                    f"the physics must take a batch, a channel and 2 or 3 spatial axes, got {tuple(x.shape)}"
                )
            apart = _keeps_channels_apart(physics, x, y)
        self.x_shape, self.mixes = tuple(x.shape), not apart and x.shape[1] > 1
        if self.mixes and x.ndim == 5:
            raise ValueError("cannot honour physics that mixes the channels of a volume")
        if isinstance(physics, dinv.physics.Tomography):  # Otherwise even its backward pass is approximate.
            physics = copy.copy(physics)
            physics.adjoint_via_backprop = True
        leading = 2 if apart else 1
        super().__init__(
            lambda scenes: physics.A(scenes.reshape(x.shape)).flatten(0, leading - 1),
            x.shape[1 if self.mixes else 2 :],
        )
        self._images = math.prod(x.shape[:leading])
        self.scene_shape = (*x.shape[:leading], *self.shape)

    def spacing(self, spatial: tuple[float, ...] | None) -> tuple[float, ...] | None:
        """Channels lie infinitely far apart, so that nothing smooths across them."""
        return (math.inf, *(spatial or (1.0, 1.0))) if self.mixes else spatial


def _keeps_channels_apart(physics: Any, x: Tensor, y: Tensor) -> bool:
    if y.ndim < 3 or y.shape[1] != x.shape[1]:
        return False
    for channel in range(x.shape[1]) if x.shape[1] > 1 else ():
        others = torch.ones_like(x)
        others[:, channel] = 0
        if physics.A(others)[:, channel].any():
            return False
    return True
