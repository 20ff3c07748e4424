"""Batches that depend on the seed and the step alone, so that resumed and distributed runs repeat."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._ops.varying import VaryingPSF

_HIDDEN_FRACTION = 0.1
_ON_THE_SCENE = ("tau", "init")  # The other arguments of a call broadcast against the counts.
_PSFS, _WEIGHTS = "VaryingPSF.psfs", "VaryingPSF.weights"  # The keys under which its parts are batched.


@runtime_checkable
class Samples(Protocol):
    """A dataset or a list."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> object: ...


@dataclass(frozen=True)
class Batch:
    """Samples on the layer's device. It has either `clean` scenes, or `hidden` pixels to predict."""

    counts: Tensor
    clean: Tensor | None
    hidden: Tensor | None
    arguments: dict[str, Any]  # Of the layer's call.


@contextlib.contextmanager
def seeded(*key: int, device: torch.device | None = None) -> Iterator[None]:
    """A block in which torch's global generators for the CPU and for `device` depend on `key` alone.

    Both are restored afterwards.
    """
    seed = int(np.random.default_rng(key).integers(2**62))
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng(devices=[]))
        torch.default_generator.manual_seed(seed)
        if device is not None and device.type not in ("cpu", "meta"):
            module = torch.get_device_module(device)
            stack.callback(module.set_rng_state, module.get_rng_state(device), device)
            module.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        yield


def batch_of(
    layer: NBADMM, data: Samples, positions: Iterable[int], seed: int, *, shuffle: bool = True
) -> Batch:
    """The samples at `positions` of an endless stream of epochs over `data`."""
    device = layer.log_tau.device
    samples = []
    for position in positions:
        epoch, index = divmod(position, len(data))
        if shuffle:
            index = int(np.random.default_rng([seed, 0, epoch]).permutation(len(data))[index])
        with seeded(seed, 1, position, device=device):
            samples.append(_sample(layer, data[index]))
    if len(keys := {tuple(sorted(sample.keys() - {"hidden"})) for sample in samples}) > 1:
        raise ValueError(f"the samples of data must all have the same keys, got {sorted(keys)}")
    values: dict[str, Any] = {
        name: checks.to_device(_stacked([sample[name] for sample in samples], name), device)
        for name in samples[0]
    }
    if _PSFS in values:
        values["psf"] = VaryingPSF(values.pop(_PSFS).movedim(0, 1), values.pop(_WEIGHTS).movedim(0, 1))
    if "psf" in values and layer.ndim is None:  # A batch of PSFs has leading axes, which hide their rank.
        values["geometry"] = layer.geometry()._replace(ndim=layer.spatial_axes())
    return Batch(values.pop("counts"), values.pop("clean", None), values.pop("hidden", None), values)


def _sample(layer: NBADMM, item: object) -> dict[str, Tensor]:
    if not isinstance(item, Mapping):
        item = dict(
            zip(("counts", "clean"), item if isinstance(item, tuple | list) else [item], strict=False)
        )
    if "counts" not in item:
        raise ValueError(f'a sample of data must have "counts", got the keys {list(item)}')
    learned = {"r", "psf"} & set(layer.learn)  # For these the layer uses its own, so that they get gradients.
    given = {name: value for name, value in item.items() if name not in learned and value is not None}
    if isinstance(varying := given.get("psf"), VaryingPSF):
        del given["psf"]
        given |= {_PSFS: varying.psfs, _WEIGHTS: varying.weights}
    sample = {name: checks.as_float(value, name).as_subclass(Tensor) for name, value in given.items()}
    counts = sample["counts"]
    for name in sample.keys() - {"clean"}:  # With the full rank, values still line up once they are batched.
        rank = _scene_rank(layer, counts) if name in (*_ON_THE_SCENE, _WEIGHTS) else counts.ndim
        stacked = int(name in (_PSFS, _WEIGHTS))  # Then the first axis counts the PSFs.
        for _ in range(rank + stacked - sample[name].ndim):
            sample[name] = sample[name].unsqueeze(stacked)
    if "clean" not in sample:
        sample["hidden"] = torch.rand(counts.shape, device="cpu") < _HIDDEN_FRACTION
    return sample


def _scene_rank(layer: NBADMM, counts: Tensor) -> int:
    """The rank of the scene that the layer makes of these counts, leading axes included."""
    if layer.operator is None:
        return counts.ndim - layer.views
    response = layer.operator(
        checks.to_device(counts.new_ones((1, *layer.operator.shape)), layer.log_tau.device)
    )
    return counts.ndim - (response.ndim - 1) + len(layer.operator.shape)


def _stacked(values: list[Tensor], name: str) -> Tensor:
    if len(shapes := {tuple(value.shape) for value in values}) > 1:
        remedy = "pad" if name in ("psf", _PSFS) else "crop"
        raise ValueError(f"data has {name} of several shapes, {sorted(shapes)}; {remedy} them to one")
    return torch.stack(values)
