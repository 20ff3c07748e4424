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
    seed: shared.Seed = 0,
    force: shared.Force = False,
) -> None:
    """Blur a file and draw negative binomial counts from it."""
    import numpy as np
    import torch

    import nbadmm_torch as nb
    from nbadmm_torch._atomic import check_output
    from nbadmm_torch._cli.psf_choice import read_one_psf
    from nbadmm_torch._files import check_writable, read_image, write_image

    check_output(output, force=force)
    shared.photographs_expected()
    picture = read_image(source, mapped=not shared.same_file(source, output))
    kernel = read_one_psf(psf, psf_sigma, picture)
    dtype = "uint16" if output.suffix.lower() == ".png" else "float32"
    check_writable(output, picture, dtype)
    order = shared.space_last(picture.axes, 2 if kernel is None else kernel.ndim)
    torch.manual_seed(seed)
    degrade = nb.Degrade(kernel, r, peak=peak, boundary=boundary)  # type: ignore[arg-type]
    counts = degrade(torch.from_numpy(np.array(picture.data.transpose(order), np.float32)))["counts"]
    write_image(
        output, replace(picture, data=counts.numpy().transpose(np.argsort(order))), force=force, dtype=dtype
    )
    typer.echo(f"wrote {output}")
