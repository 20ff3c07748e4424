"""Train a shipped model, or train it further."""

import argparse
import dataclasses
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

from nbadmm_torch._layer import storage
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._layer.unet import UNet
from pretraining.deep import recipe as deep
from pretraining.general import recipe as general
from pretraining.scenes import Library
from pretraining.soap import Soap

_RECIPES = {"general": general, "deep": deep}
_EVERY = 270  # Steps between saves.
_WARM_UP = 100  # Steps, also after resuming, since a file keeps no momentum.
_DECAYING = 0.7  # The last share of a run, over which the learning rate falls to zero.


def descend(rates: dict[nn.Module, float], loss_at: Callable[[int], Tensor], steps: range) -> Iterator[float]:
    """Take the `steps` of a run that ends with them, and yield the loss of each.

    Each part of a model has its own learning rate, and rests during a step whose loss does not reach it.
    """
    parts = [([p for p in part.parameters() if p.requires_grad], lr) for part, lr in rates.items()]
    optimizers = [Soap(parameters) for parameters, _ in parts]
    for taken, step in enumerate(steps, 1):
        (loss := loss_at(step)).backward()
        for (parameters, lr), optimizer in zip(parts, optimizers, strict=True):
            if parameters[0].grad is None:
                continue
            if not nn.utils.clip_grad_norm_(parameters, 1.0, foreach=True).isfinite():
                raise FloatingPointError(f"the gradient is non-finite at step {step + 1}; lower --lr")
            optimizer.step(lr * min(taken / _WARM_UP, 1, (1 - step / steps.stop) / _DECAYING))
            for parameter in parameters:
                parameter.grad = None
        yield loss.item()


def in_bfloat16(layer: NBADMM) -> None:
    """Let the U-Nets alone compute in that precision. Their weights, and the iteration, keep their own."""
    for unet in (module for module in layer.modules() if isinstance(module, UNet)):
        unet.register_forward_pre_hook(lambda _, inputs: (inputs[0].bfloat16(), inputs[1]))
        unet.register_forward_hook(lambda _, __, outputs: (outputs[0].float(), outputs[1]))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=_RECIPES)
    parser.add_argument("folder", type=Path, help="clean images in train/, and volumes in stacks/")
    parser.add_argument("file", type=Path, help="the file to write; if it exists, training goes on from it")
    parser.add_argument("--steps", type=int, required=True, help="in all, with those already taken")
    parser.add_argument(
        "--lr", type=float, help="by default, the model's own; a denoiser's follows in proportion"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--bfloat16", action="store_true", help="quicker on a processor that has it")
    options = parser.parse_args(arguments)

    torch.manual_seed(options.seed)
    recipe, done = _RECIPES[options.model], 0
    layer = recipe.untrained()
    if options.file.exists():
        stored = storage.read(options.file)
        if stored.training is None or stored.tensors.keys() != layer.state_dict().keys():
            parser.error(f"{options.file} was not written by this command for the {options.model} model")
        layer.load_state_dict(stored.tensors)
        done = stored.training["steps"]
    if done >= options.steps:
        parser.error(f"--steps must exceed the {done} already taken")
    if options.bfloat16:
        in_bfloat16(layer)

    loss_at = recipe.losses(layer, Library(options.folder), options.seed)
    rates = recipe.learning_rates(layer)
    if options.lr:
        rates = {part: options.lr * lr / max(rates.values()) for part, lr in rates.items()}
    losses, began = [], time.monotonic()
    for step, loss in enumerate(descend(rates, loss_at, range(done, options.steps)), done + 1):
        losses.append(loss)
        if step % _EVERY == 0 or step == options.steps:
            storage.write(
                options.file, dataclasses.replace(storage.Stored.of(layer), training={"steps": step})
            )
            print(
                f"step {step}: loss {statistics.mean(losses):.4f}, {time.monotonic() - began:.0f} s",
                flush=True,
            )
            losses.clear()


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    warnings.filterwarnings("ignore", "the result accounts for")  # An untrained model loses flux.
    main()
