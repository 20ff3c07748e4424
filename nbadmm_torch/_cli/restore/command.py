"""`nbadmm restore`: its options."""

from pathlib import Path
from typing import Annotated

import typer
from typer.models import OptionInfo

from nbadmm_torch._cli import shared
from nbadmm_torch._cli.psf import options as psf_options


def _option(panel: str, text: str, *names: str, min: int | None = None, max: int | None = None) -> OptionInfo:
    return typer.Option(*names, help=text, rich_help_panel=panel, min=min, max=max)


_NOT_SETTINGS = ("source", "output", "report", "picture", "errors", "max_gib", "device", "force", "resume")
_MAPS = ("gain", "offset", "read_noise", "variance", "background", "mask", "exposure")
_MODEL, _DATA, _FILES = "Estimated unless given", "The measurement", "Files"


def restore(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="IN", help="An image file, or a folder of them. Any FITS file may be FILE[HDU]."
        ),
    ],
    output: shared.Output,
    psf: psf_options.Files = None,
    psf_sigma: shared.PsfSigma = None,
    pixel_size: psf_options.PixelSize = None,
    psf_pixel_size: psf_options.PsfPixelSize = None,
    na: psf_options.Aperture = None,
    wavelength: psf_options.Wavelength = None,
    refractive_index: psf_options.Index = None,
    pinhole: psf_options.Pinhole = None,
    excitation: psf_options.Excitation = None,
    specimen_index: psf_options.SpecimenIndex = None,
    depth: psf_options.Depth = None,
    towards_coverslip: psf_options.TowardsCoverslip = False,
    optics_from_file: psf_options.FromFile = False,
    r: Annotated[float | None, _option(_MODEL, "The dispersion; inf is Poisson.")] = None,
    tau: Annotated[float | None, _option(_MODEL, "The weight of the regulariser.")] = None,
    alpha: Annotated[float | None, _option(_MODEL, "The isotropic weight, 0 to 1.")] = None,
    gain: Annotated[str | None, _option(_MODEL, "Image units per count: a number or a file.")] = None,
    offset: Annotated[str | None, _option(_MODEL, "The value of no light: a number or a file.")] = None,
    read_noise: Annotated[
        str | None,
        _option(_MODEL, "The standard deviation without light, in image units: a number or a file."),
    ] = None,
    variance: Annotated[
        str | None, _option(_DATA, "Each pixel's whole variance: a file, or a FITS extension as FILE[HDU].")
    ] = None,
    saturation: Annotated[float | None, _option(_MODEL, "Where the detector clips; inf for nowhere.")] = None,
    regulariser: Annotated[
        str,
        _option(
            _MODEL, "auto, general, deep, learned, classical (no network), smooth, points, local, uniform."
        ),
    ] = "auto",
    model: Annotated[Path | None, _option(_MODEL, "A saved model, to use as the regulariser.")] = None,
    background: Annotated[str | None, _option(_DATA, "Light above the offset: a number or a file.")] = None,
    mask: Annotated[
        Path | None, _option(_DATA, "A file that is 0 or NaN where pixels were not observed.")
    ] = None,
    exposure: Annotated[
        str | None, _option(_DATA, "An exposure map or flat field, 0 where unobserved: a file or a number.")
    ] = None,
    upsample: Annotated[
        int, _option(_DATA, "Restore on a grid this many times finer. The PSF is given on that grid.", min=1)
    ] = 1,
    axes: shared.Axes = None,
    views: Annotated[
        bool, _option(_DATA, "The images of IN, a file or a folder, are views of one scene.", "--views")
    ] = False,
    frames: Annotated[Path | None, _option(_DATA, "Repeated frames, to measure the noise on.")] = None,
    ndim: Annotated[
        int | None, _option(_DATA, "3 treats Z as depth even without a PSF.", min=2, max=3)
    ] = None,
    spacing: Annotated[
        str | None, _option(_DATA, "Pixel sizes as Z,Y,X or Y,X; the file's by default.")
    ] = None,
    boundary: Annotated[str | None, _option(_DATA, "open, as by default, or periodic.")] = None,
    bootstrap: Annotated[
        int | None,
        _option(_FILES, "Resample and restore this many times, for --errors.", min=2),
    ] = None,
    errors: Annotated[
        Path | None, _option(_FILES, "Write each pixel's standard deviation (a folder if IN is).")
    ] = None,
    report: Annotated[Path | None, _option(_FILES, "Write the values used, as JSON.")] = None,
    picture: Annotated[
        Path | None, _option(_FILES, "Draw input, result and residuals (a folder if IN is).")
    ] = None,
    dtype: Annotated[str, _option(_FILES, "float32, float64, uint16 or uint8. Never clips.")] = "float32",
    tile: Annotated[int | None, _option(_FILES, "Work in tiles of this size.")] = None,
    series: Annotated[
        int | None, _option(_FILES, "Restore only this image of a file, counting from 0.", min=0)
    ] = None,
    hdu: Annotated[str | None, _option(_FILES, "The FITS extension of IN, such as 1, SCI or SCI,2.")] = None,
    decimal: Annotated[str | None, _option(_FILES, "The decimal mark of a text matrix: . or ,")] = None,
    max_gib: Annotated[float, _option(_FILES, "Never decode more of an input at once.", min=0)] = 4.0,
    device: shared.Device = "cpu",
    force: shared.Force = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep the results that the same inputs and options made.")
    ] = False,
) -> None:
    """Restore a file or a folder. Whatever is not given is estimated from each image."""
    arguments = dict(locals())
    if model is not None and regulariser != "auto":
        raise ValueError("give --model or --regulariser, not both")
    if (bootstrap is None) != (errors is None):
        raise ValueError("--bootstrap and --errors go together, as in --bootstrap 20 --errors errors.tif")

    from nbadmm_torch._atomic import check_output, is_store
    from nbadmm_torch._cli.axes import checked_axes
    from nbadmm_torch._cli.restore.maps import parse_map, read_frames, read_map
    from nbadmm_torch._cli.targets import (
        Targets,
        check_apart,
        in_place,
        listed_images,
        output_file,
        targets_in,
    )
    from nbadmm_torch._restoration import limits

    # `restore` checks these too, but only after a PSF has been made for the finer grid.
    limits.check_upsample(upsample, ndim or 2)
    limits.check_bootstrap(bootstrap or 0)

    written = Targets(output_file(source, output), picture, errors)
    inputs, is_folder = [source], source.is_dir() and not is_store(source)
    targets = {source: written}
    if is_folder and views:
        inputs = listed_images(source, [*written, report])
    elif is_folder:
        inputs = list(targets := targets_in(source, written, report))
    maps = {name: parse_map(arguments[name]) for name in _MAPS if arguments[name] is not None}
    single_files = maps | {"frames": frames, "model": model}
    option_files = {name: [path] for name, path in single_files.items() if isinstance(path, Path)}
    option_files |= {"psf": psf} if psf else {}
    read = [*inputs, *(path for paths in option_files.values() for path in paths)]
    check_apart(
        read, [report, *(path for files in targets.values() for path in files)], source, written.image
    )
    if is_folder and not views:
        for folder in filter(None, written):
            folder.mkdir(parents=True, exist_ok=True)
    else:
        check_output(written.image, force=force or resume)
    if report is not None:
        check_output(report, force=force or resume)

    import nbadmm_torch as nb
    from nbadmm_torch._cli.device import usable_device
    from nbadmm_torch._cli.psf.choice import PsfChoice
    from nbadmm_torch._cli.restore.batch import run_all
    from nbadmm_torch._cli.restore.fingerprint import Recipe
    from nbadmm_torch._cli.restore.job import Job

    mapped = not in_place(source, written.image)
    options: dict[str, object] = {"r": r, "tau": tau, "alpha": alpha, "saturation": saturation}
    options |= {"boundary": boundary, "tile": tile, "upsample": upsample}
    options |= {"regulariser": regulariser if model is None else nb.NBADMM.load(model)}
    options |= {} if frames is None else {"frames": read_frames(frames, mapped)}
    options |= {} if bootstrap is None else {"bootstrap": bootstrap}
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
    job = Job(
        options=options,
        maps={
            name: read_map(name, value, mapped) if isinstance(value, Path) else value
            for name, value in maps.items()
        },
        settings=shared.typed(restore, arguments, omit=_NOT_SETTINGS),
        recipe=Recipe(shared.select_given(restore, arguments, omit=_NOT_SETTINGS), option_files),
        hdu=hdu,
        decimal=decimal,
        max_bytes=int(min(2**32, max_gib) * 2**30),
        axes=checked_axes(axes),
        series=series,
        views=inputs if views else (),
        batch={path.resolve() for path in inputs},
        psf=PsfChoice.of(
            psf or (),
            psf_sigma,
            optics,
            pixel_size=pixel_size,
            psf_pixel_size=psf_pixel_size,
            ndim=ndim,
            upsample=upsample,
        ),
        spacing=None if spacing is None else shared.numbers(spacing, "--spacing"),
        dtype=dtype,
        device=usable_device(device, dtype),
        mapped=mapped,
        force=force,
        resume=resume,
    )
    run_all(job, targets, report, folder=is_folder and not views)
