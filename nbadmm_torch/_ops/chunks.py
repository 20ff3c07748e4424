"""How many pixels a network works on at a time."""

import torch

_BYTES_PER_PIXEL = 512  # About what the activations of the general model's perceptron, or its U-Net, take.
_MEMORY_SHARE = 1 / 8
_USUAL_MEMORY = 16 << 30  # Bytes, for an accelerator that does not say.


def chunk_pixels(device: torch.device, on_cpu: int) -> int:
    """Return `on_cpu` for a CPU, which is quickest within its cache, and far more for an accelerator.

    There each chunk costs launches, so only memory limits it. The whole memory counts, and not what is
    free, so that every call makes the same chunks.
    """
    if device.type == "cpu":
        return on_cpu
    memory = torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else _USUAL_MEMORY
    return int(_MEMORY_SHARE * memory) // _BYTES_PER_PIXEL
