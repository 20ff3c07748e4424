"""What a call returns with `full_output=True`."""

from dataclasses import dataclass, field

from torch import Tensor

from nbadmm_torch._iteration.loop import Progress


@dataclass(frozen=True, eq=False)
class Result:
    """A layer's result in full. Passed as `init`, it continues the run, with its duals and penalties.

    Schedules then keep their last entries, and maps are set anew. Gradients flow back through both calls.
    The general model goes on from before its denoiser.

    Attributes:
        image: The restored scene, as a plain call returns it.
        fitted: The expected counts, with the background and with light from beyond the frame.
        iterations: How many this call took.
        converged: Whether the residuals of every image came within `tol`. Without one, it is False.
    """

    image: Tensor
    fitted: Tensor
    iterations: int
    converged: bool
    _progress: Progress = field(repr=False)
