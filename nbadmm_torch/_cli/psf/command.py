"""`nbadmm psf`: its options."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from nbadmm_torch._cli import shared
from nbadmm_torch._cli.psf import options as psf_options


def psf(
    output: shared.Output,
    beads: Annotated[
        Path | None, typer.Argument(metavar="[BEADS]", help="An image or a stack of beads or stars.")
    ] = None,
    na: psf_options.Aperture = None,
    wavelength: psf_options.Wavelength = None,
    refractive_index: psf_options.Index = None,
    pinhole: psf_options.Pinhole = None,
    excitation: psf_options.Excitation = None,
    specimen_index: psf_options.SpecimenIndex = None,
    depth: psf_options.Depth = None,
    towards_coverslip: psf_options.TowardsCoverslip = False,
    like: Annotated[Path | None, typer.Option(help="The image that an optical PSF is meant for.")] = None,
    pixel_size: psf_options.PixelSize = None,
    axes: shared.Axes = None,
    grid: Annotated[
        str | None, typer.Option(help="Measure a varying PSF in this many parts: N, or Y,X or Z,Y,X.")
    ] = None,
    size: Annotated[str | None, typer.Option(help="The PSF's shape: one size, or Y,X or Z,Y,X.")] = None,
    ndim: Annotated[int | None, typer.Option(help="2 keeps only the plane in focus.", min=2, max=3)] = None,
    saturation: Annotated[float | None, typer.Option(help="Beads that reach this are left out.")] = None,
    picture: Annotated[Path | None, typer.Option(help="Draw the PSF, and the beads that were used.")] = None,
    force: shared.Force = False,
) -> None:
    """Make a PSF from beads or stars, or from the microscope's optics."""
    settings = shared.typed(psf, locals(), omit=("output", "beads", "picture", "force"))

    from nbadmm_torch._atomic import atomic_write, check_output
    from nbadmm_torch._cli.axes import checked_axes, with_axes
    from nbadmm_torch._cli.targets import check_apart

    optics = psf_options.Optics.given(
        na, wavelength, refractive_index, pinhole, excitation, specimen_index, depth, towards_coverslip
    )
    if (optics is None) == (beads is None):
        raise ValueError("give either an image of beads, or --na, --wavelength and --refractive-index")
    if like is not None and optics is None:
        raise ValueError("--like is for a PSF from the optics; restore resamples one from beads by itself")
    if (saturation, grid) != (None, None) and beads is None:
        raise ValueError("--saturation and --grid are for a PSF from beads")
    if axes is not None and (beads or like) is None:
        raise ValueError("--axes describes the image of beads, or that of --like, but there is none")
    if grid is not None and output.suffix.lower() in (".npy", ".png", ".csv", ".txt"):
        raise ValueError("a varying PSF has two images, so write a .tif, .fits or .ome.zarr")
    if picture is not None and picture.resolve() == output.resolve():
        raise ValueError("--output and --picture must name different files")
    check_apart([beads, like], [output, picture], Path(), output)
    check_output(output, force=force)
    sizes, shape = psf_options.pixel_sizes(pixel_size, "--pixel-size"), psf_options.shape(size, "--size")
    parts, axes = psf_options.shape(grid, "--grid"), checked_axes(axes)

    from nbadmm_torch._cli.figures import check_figure, save_panels
    from nbadmm_torch._cli.psf import making
    from nbadmm_torch._files import read_image, write_draft

    if picture is not None:
        check_figure(picture, force)
    if beads is not None:
        with shared.naming_errors(beads):
            measured = with_axes(read_image(beads), axes)
            made = making.from_beads(measured, sizes, ndim, shape, saturation, parts)
    else:
        assert optics is not None
        with shared.naming_errors(like) if like else nullcontext():
            image = with_axes(read_image(like, lazy=True), axes) if like else None
            made = making.from_optics(optics, image, sizes, ndim, shape)
    pictures = made.pictures(shared.history(" ".join(["psf", *([beads.name] if beads else []), settings])))
    with atomic_write(output, force=force) as draft:
        write_draft(draft, output, pictures, len(pictures), "float32")
    for shift in made.shifts():
        shared.say("warning", shift)
    if picture is not None:
        save_panels(picture, made.panels(), force)
    shared.show(f"PSF: {made.origin}", *made.widths(), f"wrote {output}")
