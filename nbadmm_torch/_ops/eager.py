"""Whether tensors can be handed to code that PyTorch cannot see into."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_eager(*tensors: Tensor) -> bool:
    """True for ordinary tensors when no compiler, tracer, `torch.func` transform or forward AD is at work.

    Only torch's internals can tell. Where one has changed, the answer is False, which is slower but safe.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    try:
        return (
            not torch._C._are_functorch_transforms_active()
            and forward_ad._current_level < 0
            and torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is None
            and all(type(t) in (Tensor, torch.nn.Parameter) and torch._C._has_storage(t) for t in tensors)
        )
    except (AttributeError, TypeError):
        return False
