"""Whether tensors can be handed to code that PyTorch cannot see into."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_eager(*tensors: Tensor) -> bool:
    """True for ordinary tensors when no compiler, tracer, `torch.func` transform or forward AD is at work."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return False
    if torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None:
        return False
    return all(type(t) in (Tensor, torch.nn.Parameter) and torch._C._has_storage(t) for t in tensors)
