"""The fused updates behind the signatures of `_ops.updates`: in place, or recorded for autograd."""

from torch import Tensor

from nbadmm_torch._fused import launch
from nbadmm_torch._fused.launch import Options, Tensors
from nbadmm_torch._fused.recorded import recorded
from nbadmm_torch._ops import updates as plain
from nbadmm_torch._ops.adjoint import filter_with_adjoint
from nbadmm_torch._ops.grid import Grid
from nbadmm_torch._ops.updates import Stencil


class Recorded:
    """For training and for `torch.compile`: each update is one operation, with a fused backward pass."""

    fused = staticmethod(plain.fused)

    def data(self, *inputs: Tensor | None, relaxation: float) -> Tensors:
        return self._run("data", _without_none(inputs), Options((1.0,), False, float(relaxation)))

    def prior(self, *inputs: Tensor | None, stencil: Stencil, relaxation: float) -> Tensors:
        return self._run("prior", _without_none(inputs), Options(*stencil, float(relaxation)))

    def linear(
        self,
        data_target: Tensor,
        prior_target: Tensor,
        otf: Tensor | None,
        laplacian: Tensor,
        parameters: Tensor,
        stencil: Stencil,
    ) -> Tensors:
        # Without blur there is nothing to fuse, and an odd width cannot be packed.
        if otf is None or prior_target.shape[-1] % 2:
            return plain.linear(data_target, prior_target, otf, laplacian, parameters, stencil)
        return self._run(
            "linear", (data_target, prior_target, otf, laplacian, parameters), Options(*stencil, 1.0)
        )

    def filtered(self, image: Tensor, grid: Grid, *gains: Tensor) -> list[Tensor]:
        # The kernel takes one blur for each image, and an odd width cannot be packed.
        has_kernel = grid.shape[-1] % 2 == 0 and all(x.ndim == 1 + len(grid.shape) for x in (image, *gains))
        return filter_with_adjoint(launch.filtered if has_kernel else plain.filtered, image, grid, *gains)

    def _run(self, name: str, inputs: Tensors, options: Options) -> Tensors:
        return recorded(name, inputs, options)


class InPlace(Recorded):
    """For inference. It overwrites the duals, and each image takes the buffer of its target.

    f alternates between two buffers, as its target needs neighbours; so the previous f outlives a step.
    """

    def __init__(self, counts: Tensor, shape: tuple[int, ...]) -> None:
        """`shape` is that of the images on the grid."""
        self._target, self._image, self._spare = (
            launch.like(counts),
            counts.new_empty(shape),
            counts.new_empty(shape),
        )

    perceptron = staticmethod(launch.perceptron)

    def _run(self, name: str, inputs: Tensors, options: Options) -> Tensors:
        if name == "data":
            return launch.data(inputs, (self._target, inputs[1]), options)
        if name == "prior":
            self._image, self._spare = self._spare, self._image
            return launch.prior(inputs, (self._image, *inputs[1:3]), options)
        # A varying PSF has more blurred images than counts.
        blurred = self._target if inputs[0].shape == self._target.shape else launch.like(inputs[0])
        return launch.linear(inputs, (blurred, self._image), options)


def _without_none(inputs: tuple[Tensor | None, ...]) -> Tensors:
    first = inputs[0]
    assert first is not None
    return [first.new_empty(0) if tensor is None else tensor for tensor in inputs]
