"""Train a shipped model, or train it further."""

import argparse
import dataclasses
import statistics
import time
import warnings
from pathlib import Path

import torch

from nbadmm_torch._layer import storage
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._regularisers.unet import UNet
from pretraining.deep import recipe as deep
from pretraining.general import recipe as general
from pretraining.scenes import Library
from pretraining.schedules import guided
from pretraining.schedules import recipe as schedules
from pretraining.trainer import descend

_RECIPES = {"schedules": schedules, "guided": guided, "general": general, "deep": deep}
_EVERY = 270  # Steps between saves.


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
        "--lr", type=float, help="by default, the model's own; its other parts follow in proportion"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--bfloat16", action="store_true", help="quicker on a processor that has it")
    options = parser.parse_args(arguments)

    torch.manual_seed(options.seed)
    recipe = _RECIPES[options.model]
    library = Library(options.folder)
    layer = recipe.untrained(library)
    done = 0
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

    training = recipe.training(layer, library, options.seed)
    if options.lr:
        factor = options.lr / max(part.lr for part in training.parts)
        training = training._replace(parts=[part._replace(lr=factor * part.lr) for part in training.parts])
    losses = []
    began = time.monotonic()
    for step, loss in enumerate(descend(training, range(done, options.steps)), done + 1):
        losses.append(loss)
        if step % _EVERY == 0 or step == options.steps:
            training.update_layer(step == options.steps)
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
