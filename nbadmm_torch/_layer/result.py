"""What a call returns with `full_output=True`."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from nbadmm_torch._admm.iteration import State, Variables


@dataclass(frozen=True, eq=False)
class Result:
    """A layer's result in full. Passed as `init`, it continues the run, with its duals and penalties.

    Schedules then keep their last entries, and maps are set anew. Gradients flow back through both calls.
    The general model goes on from before its denoiser, and every run from before the flux step.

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
    _state: State = field(repr=False)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "_progress" in fields:  # As format 4 pickled it.
            variables, log_betas, iterations = fields.pop("_progress")
            fields["_state"] = State(Variables(*variables), log_betas, iterations)
        vars(self).update(fields)
