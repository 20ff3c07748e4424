"""`nbadmm psf`: its options."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from nbadmm_torch._cli import shared
from nbadmm_torch._cli.psf import options as psf_options

_SMALLEST_BEAD = 5.0  # Nanometres. A diameter in micrometres falls below.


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
    optics_from_file: psf_options.FromFile = False,
    bead_diameter: Annotated[
        float | None, typer.Option(help="Of the beads that the optics are fitted to, in nm.")
    ] = None,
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
    """Make a PSF from beads or stars, from the microscope's optics, or by fitting the optics to beads.

    An output that ends in .json holds the optics, from which restore draws the PSF that each image needs.
    """
    settings = shared.typed(psf, locals(), omit=("output", "beads", "picture", "force"))

    from nbadmm_torch._atomic import atomic_write, check_output
    from nbadmm_torch._cli.axes import checked_axes, with_axes
    from nbadmm_torch._cli.targets import check_apart

    optics = psf_options.Optics.given(
        na,
        wavelength,
        refractive_index,
        pinhole,
        excitation,
        specimen_index,
        depth,
        towards_coverslip,
        optics_from_file,
    )
    if optics is None and beads is None:
        raise ValueError(
            "give either an image of beads, or --na, --wavelength and --refractive-index, or both"
        )
    writes_optics = output.suffix.lower() == ".json"
    if writes_optics and (optics is None or (like, size, ndim) != (None, None, None)):
        raise ValueError(
            "a .json file holds optics for any image: it needs --na, and no --like, --size or --ndim"
        )
    if bead_diameter is not None and (optics is None or beads is None):
        raise ValueError("--bead-diameter is for a fit, which needs both an image of beads and the optics")
    if bead_diameter and not bead_diameter >= _SMALLEST_BEAD:
        raise ValueError(f"--bead-diameter is in nanometres, such as 100; got {bead_diameter:g}")
    if grid is not None and optics is not None:
        raise ValueError("--grid averages the beads in each part of the frame, so it takes no optics")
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
    from nbadmm_torch._cli.psf import making, microscopes, showing
    from nbadmm_torch._files import read_image, write_draft

    if picture is not None:
        check_figure(picture, force)
    image = None
    if like is not None:
        with shared.naming_errors(like):
            image = with_axes(read_image(like, lazy=True), None if beads else axes)
    if beads is None:
        assert optics is not None
        with shared.naming_errors(like) if like else nullcontext():
            made = making.from_optics(microscopes.resolve_optics(optics, image), image, sizes, ndim, shape)
    else:
        with shared.naming_errors(beads):
            measured = with_axes(read_image(beads), axes)
            if optics is None:
                made = making.from_beads(measured, sizes, ndim, shape, saturation, parts)
            else:
                start = microscopes.resolve_optics(optics, measured)
                diameter = (bead_diameter or 0) / 1000
                made = making.from_fit(measured, start, diameter, image, sizes, ndim, shape, saturation)

    history = shared.history(" ".join(["psf", *([beads.name] if beads else []), settings]))
    with atomic_write(output, force=force) as draft:
        if writes_optics:
            draft.write_text(microscopes.format_microscopes(made.models, history), encoding="utf-8")
        else:
            pictures = made.pictures(history)
            write_draft(draft, output, pictures, len(pictures), "float32")
    if picture is not None:
        save_panels(picture, showing.draw_psf(made), force)
    shared.show(f"PSF: {made.origin}", *showing.describe_psf(made), f"wrote {output}")
