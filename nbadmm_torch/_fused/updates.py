"""The fused updates behind the signatures of `_ops.updates`: in place, or recorded for autograd."""

from typing import Any

from torch import Tensor

from nbadmm_torch._fused import launch
from nbadmm_torch._fused.recorded import recorded
from nbadmm_torch._ops import updates as plain


class InPlace:
    """For inference. It overwrites the duals, and each image takes the buffer of its target.

    f alternates between two buffers, as its target needs neighbours; so the previous f outlives a step.
    """

    def __init__(self, like: Tensor) -> None:
        self._blurred, self._image, self._spare = (launch.like(like) for _ in range(3))

    def data(self, *inputs: Tensor, weight: Tensor | None, relaxation: float) -> tuple[Tensor, ...]:
        outputs = self._blurred, inputs[1]
        launch.data(inputs, outputs, weight, relaxation)
        return outputs

    def prior(self, *arguments: Any, knee: Tensor | None, relaxation: float) -> tuple[Tensor, ...]:
        self._image, self._spare = self._spare, self._image
        outputs = self._image, *arguments[1:3]
        launch.prior(arguments[:-1], outputs, arguments[-1], knee, relaxation)
        return outputs

    def linear(self, *arguments: Any) -> tuple[Tensor, ...]:
        if arguments[2] is None:
            return plain.linear(*arguments)
        outputs = self._blurred, self._image
        launch.linear(arguments[:-1], outputs, arguments[-1])
        return outputs


class Recorded:
    """For training and for `torch.compile`: each update is one operation, with a fused backward pass.

    That pass covers what the layer runs: the negative binomial and AITV, without relaxation. Without
    blur, the linear update has nothing to fuse.
    """

    def data(self, *inputs: Any, weight: Tensor | None, relaxation: float) -> tuple[Tensor, ...]:
        if weight is None and relaxation == 1:
            return recorded("data", inputs)
        inputs += weight, relaxation
        return plain.data(*inputs)

    def prior(self, *arguments: Any, knee: Tensor | None, relaxation: float) -> tuple[Tensor, ...]:
        if knee is None and relaxation == 1:
            return recorded("prior", arguments[:-1], arguments[-1])
        arguments += knee, relaxation
        return plain.prior(*arguments)

    def linear(self, *arguments: Any) -> tuple[Tensor, ...]:
        if arguments[2] is None:
            return plain.linear(*arguments)
        return recorded("linear", arguments[:-1], arguments[-1])
