"""The device that `--device` names, and moving arrays to it."""

import os

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch import _checks as checks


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


def placed(image: np.ndarray, device: torch.device) -> np.ndarray | Tensor:
    """For the CPU the array itself, which may be mapped from a file larger than memory."""
    if device.type == "cpu":
        return image
    tensor = checks.as_float(image, "image")
    return tensor.to(device, torch.float32 if device.type == "mps" else tensor.dtype)  # MPS has no float64.


def as_array(image: np.ndarray | Tensor) -> np.ndarray:
    return image.numpy(force=True) if isinstance(image, Tensor) else image
