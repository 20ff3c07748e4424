"""`nbadmm restore`: its options, and which files it works on."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

from nbadmm_torch._cli import shared


def _option(panel: str, text: str, **settings: Any) -> Any:
    return typer.Option(help=text, rich_help_panel=panel, **settings)


_MODEL, _DATA, _FILES = "Estimated unless given", "The measurement", "Files"


def restore(
    source: Annotated[Path, typer.Argument(metavar="IN", help="An image file, or a folder of them.")],
    output: shared.Output,
    psf: shared.PsfFile = None,
    psf_sigma: shared.PsfSigma = None,
    r: Annotated[float | None, _option(_MODEL, "The dispersion; inf is Poisson.")] = None,
    tau: Annotated[float | None, _option(_MODEL, "The weight of the regulariser.")] = None,
    alpha: Annotated[float | None, _option(_MODEL, "The isotropic weight, 0 to 1.")] = None,
    gain: Annotated[str | None, _option(_MODEL, "Image units per count: a number or a file.")] = None,
    offset: Annotated[str | None, _option(_MODEL, "The value of no light: a number or a file.")] = None,
    saturation: Annotated[float | None, _option(_MODEL, "Where the detector clips; inf for nowhere.")] = None,
    regulariser: Annotated[str, _option(_MODEL, "auto, learned, local or uniform.")] = "auto",
    model: Annotated[Path | None, _option(_MODEL, "A saved model, to use as the regulariser.")] = None,
    background: Annotated[str | None, _option(_DATA, "Light above the offset: a number or a file.")] = None,
    mask: Annotated[
        Path | None, _option(_DATA, "A file that is non-zero where pixels were observed.")
    ] = None,
    frames: Annotated[Path | None, _option(_DATA, "Repeated frames, to measure the noise on.")] = None,
    ndim: Annotated[
        int | None, _option(_DATA, "3 treats Z as depth even without a PSF.", min=2, max=3)
    ] = None,
    spacing: Annotated[
        str | None, _option(_DATA, "Pixel sizes as Z,Y,X or Y,X; the file's by default.")
    ] = None,
    boundary: Annotated[str, _option(_DATA, "open or periodic.")] = "open",
    report: Annotated[Path | None, _option(_FILES, "Write the values used, as JSON.")] = None,
    picture: Annotated[
        Path | None, _option(_FILES, "Draw input, result and residuals (a folder if IN is).")
    ] = None,
    dtype: Annotated[str, _option(_FILES, "float32, float64, uint16 or uint8. Never clips.")] = "float32",
    tile: Annotated[int | None, _option(_FILES, "Work in tiles of this size.", min=1)] = None,
    hdu: Annotated[str | None, _option(_FILES, "The FITS extension of IN, by number or name.")] = None,
    decimal: Annotated[str | None, _option(_FILES, "The decimal mark of a text matrix: . or ,")] = None,
    max_gib: Annotated[float, _option(_FILES, "Refuse an input that decodes to more.", min=0)] = 4.0,
    force: shared.Force = False,
) -> None:
    """Restore a file or a folder. Whatever is not given is estimated from each image."""
    from nbadmm_torch._atomic import check_output
    from nbadmm_torch._files import default_output_name, images_in

    targets = {source: (output, picture)}
    if batch := source.is_dir():
        names = {path: default_output_name(path) for path in images_in(source)}
        if output.resolve() == source.resolve():
            raise ValueError("the output folder must differ from the input folder")
        shared_names = {name for name, count in Counter(names.values()).items() if count > 1}
        names |= {
            path: f"{path.name}.tif" for path, name in names.items() if name in shared_names - {path.name}
        }
        targets = {path: (output / name, picture and picture / f"{name}.png") for path, name in names.items()}
        for folder in filter(None, (output, picture)):
            folder.mkdir(parents=True, exist_ok=True)
    else:
        check_output(output, force=force)
    written = [path.resolve() for path in (output, report, *[picture] * (not batch)) if path]
    if len(set(written)) < len(written):
        raise ValueError("--output, --report and --picture must name different files")
    if report is not None:
        check_output(report, force=force)
    if model is not None and regulariser != "auto":
        raise ValueError("give --model or --regulariser, not both")

    from nbadmm_torch._cli.job import Job, number_or_file, write_report

    options = {
        "r": r,
        "tau": tau,
        "alpha": alpha,
        "saturation": saturation,
        "boundary": boundary,
        "tile": tile,
    }
    maps = {"gain": gain, "offset": offset, "background": background, "mask": mask}
    job = Job(
        options=options | {"regulariser": regulariser},
        maps={name: number_or_file(value) for name, value in maps.items() if value is not None},
        reading={"max_bytes": int(max_gib * 2**30), "hdu": hdu, "decimal": decimal},
        psf=shared.read_psf(psf, psf_sigma),
        ndim=ndim,
        spacing=None if spacing is None else shared.numbers(spacing, "--spacing"),
        dtype=dtype,
        force=force,
    ).with_files(model, frames)

    entries = []
    for path, (target, figure) in targets.items():
        try:
            entries.append(job.run(path, target, figure))
        except shared.USER_ERRORS as error:
            if not batch:
                raise
            shared.say("error", error if str(path) in str(error) else f"{path}: {error}")
            entries.append({"input": str(path), "error": str(error)})
    if report is not None:
        write_report(report, entries if batch else entries[0], force)
    if failed := sum("error" in entry for entry in entries):
        typer.echo(f"restored {len(entries) - failed} of {len(entries)} files")
        raise typer.Exit(1)
