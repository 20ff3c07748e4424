"""`nbadmm simulate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from nbadmm_torch._cli import shared


def simulate(
    source: Annotated[Path, typer.Argument(metavar="IN", help="A clean image.")],
    output: shared.Output,
    psf: shared.PsfFile = None,
    psf_sigma: shared.PsfSigma = None,
    r: Annotated[float, typer.Option(help="The dispersion; inf is Poisson.")] = 10.0,
    peak: Annotated[float | None, typer.Option(help="Scale the maximum to this mean count first.")] = None,
    boundary: Annotated[str, typer.Option(help="open (mirrored) or periodic.")] = "open",
    axes: shared.Axes = None,
    seed: shared.Seed = 0,
    force: shared.Force = False,
) -> None:
    """Blur a file and draw negative binomial counts from it."""
    settings = shared.typed(simulate, locals(), omit=("source", "output", "force"))

    import numpy as np
    import torch

    import nbadmm_torch as nb
    from nbadmm_torch._atomic import atomic_write
    from nbadmm_torch._cli.axes import checked_axes, inverse, space_last, with_axes
    from nbadmm_torch._cli.psf.choice import read_one_psf
    from nbadmm_torch._cli.targets import check_nothing_lost, in_place, output_file
    from nbadmm_torch._files import Picture, check_writable, open_images, write_draft

    output = output_file(source, output)
    shared.photographs_expected()
    dtype = "uint16" if output.suffix.lower() == ".png" else "float32"

    def degraded(picture: Picture) -> Picture:
        picture = with_axes(picture, checked_axes(axes))
        if "V" in picture.axes:
            raise ValueError("a clean scene has no views; name that axis Q")
        kernel = read_one_psf(psf, psf_sigma, picture)
        if picture.mosaic > 1 and kernel is not None:
            shared.say("warning", f"{source} is a colour mosaic, whose colours the blur mixes")
        check_writable(output, picture, dtype)
        order = space_last(picture, 2 if kernel is None else kernel.ndim)
        degrade = nb.Degrade(kernel, r, peak=peak, boundary=boundary)  # type: ignore[arg-type]
        counts = degrade(torch.from_numpy(np.array(picture.data.transpose(order), np.float32)))["counts"]
        history = shared.history(f"simulate {source.name} {settings}")
        return replace(picture, data=counts.numpy().transpose(inverse(order)), history=history)

    torch.manual_seed(seed)
    with (
        shared.naming_option_files({"psf": [psf]}),
        shared.naming_errors(source),
        atomic_write(output, force=force) as draft,
        open_images(source, mapped=not in_place(source, output), thin=True) as images,
    ):
        check_nothing_lost(source, output, images, len(images), finer=False)
        write_draft(draft, output, (degraded(image.read()) for image in images), len(images), dtype)
    shared.show(f"wrote {output}")
