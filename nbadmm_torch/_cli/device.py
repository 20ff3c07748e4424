"""The device that `--device` names."""

import os

import torch


def usable_device(name: str, dtype: str = "float32") -> torch.device:
    """The device, once a number has been there and back. Under `torchrun`, "cuda" is this process's own."""
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"--device takes a name such as cpu, cuda, cuda:1 or mps, got {name!r}") from None
    if device == torch.device("cuda") and "LOCAL_RANK" in os.environ:
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    try:
        torch.ones(1, dtype=torch.float64 if dtype == "float64" else torch.float32, device=device).cpu()
    except Exception as error:  # Each backend has its own way to be absent.
        cause = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise ValueError(f"--device {name} is not available: {cause}") from error
    return device
