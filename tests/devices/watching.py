"""Watching what a call asks of a device, without one."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import nbadmm_torch as nb

READS = {
    "tolist",
    "item",
    "numpy",
    "cpu",
    "__bool__",
    "__float__",
    "__int__",
    "__index__",
    "equal",
    "allclose",
}
UPLOADS = {"tensor", "new_tensor", "as_tensor"}


class Calls(TorchFunctionMode):
    """The functions that would read from a device, and those that would copy Python's numbers to it."""

    def __init__(self):
        super().__init__()
        self.reads = []
        self.uploads = []

    def __torch_function__(self, function, types, arguments=(), options=None):
        if function.__name__ in READS:
            self.reads.append(function.__name__)
        if function.__name__ in UPLOADS:
            self.uploads.append(function.__name__)
        return function(*arguments, **(options or {}))


class Operations(TorchDispatchMode):
    """On the meta device: the number of operations that are no views, and those that take in CPU memory."""

    def __init__(self):
        super().__init__()
        self.count = 0
        self.uploads = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        self.count += not function.is_view
        flat = [x for part in arguments for x in (part if isinstance(part, (list, tuple)) else [part])]
        # Most operations pass a CPU tensor without axes to their kernel as a number.
        copies = "copy" in function.__name__
        if any(isinstance(x, torch.Tensor) and x.is_cpu and (x.ndim or copies) for x in flat):
            self.uploads.append(function.__name__)
        return result


def count_operations(shape, **options):
    """Return the number of operations in a call of the general model on an accelerator's torch path."""
    layer = nb.NBADMM.pretrained(nb.gaussian_psf((7,) * len(shape), 1.2), 10, "general", **options).to("meta")
    with torch.no_grad(), Operations() as operations:
        layer(torch.empty(shape, device="meta"))
    return operations.count
