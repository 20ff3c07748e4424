"""Whether tensors can be handed to code that PyTorch cannot see into."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

_TELLS_EXPORT = hasattr(torch.compiler, "is_exporting")  # From torch 2.7.


def is_eager(*tensors: Tensor) -> bool:
    """True for ordinary tensors when no compiler, tracer, `torch.func` transform or forward AD is at work.

    Only torch's internals can tell. Where one has changed, the answer is False, which is slower but safe.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    try:
        return (
            _untransformed(tensors)
            and torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is None
            and all(torch._C._has_storage(t) for t in tensors)
        )
    except (AttributeError, TypeError):
        return False


def is_compiled(*tensors: Tensor) -> bool:
    """The same when `torch.compile` alone is at work. Unlike an export, its graph stays in this process."""
    if not (_TELLS_EXPORT and torch.compiler.is_dynamo_compiling()) or torch.compiler.is_exporting():
        return False
    try:
        return _untransformed(tensors)
    except (AttributeError, TypeError):
        return False


def is_observed() -> bool:
    """Whether a dispatch mode, such as a counter of operations, is at work. The compiler refuses one."""
    try:
        return torch._C._len_torch_dispatch_stack() > 0
    except AttributeError:
        return False


def _untransformed(tensors: tuple[Tensor, ...]) -> bool:
    return (
        not torch._C._are_functorch_transforms_active()
        and forward_ad._current_level < 0
        and all(type(t) in (Tensor, torch.nn.Parameter) for t in tensors)
    )
