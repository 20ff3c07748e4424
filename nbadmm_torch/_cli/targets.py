"""Which images a command works on, where their results go, and what must not be overwritten."""

from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from nbadmm_torch._atomic import is_store
from nbadmm_torch._cli import shared
from nbadmm_torch._files import default_output_name, images_in, split_hdu
from nbadmm_torch._files.formats import FITS, TIFF, identify
from nbadmm_torch._files.reading import listed, why_not_an_image
from nbadmm_torch._files.source import Entry
from nbadmm_torch._files.tiff.ome import holds_metadata_of_others


class Targets(NamedTuple):
    """The files that are written for one input, or for a folder the folders that they go in."""

    image: Path
    figure: Path | None = None
    errors: Path | None = None


def output_file(source: Path, output: Path) -> Path:
    """The output may name an HDU only to say that the input's is replaced."""
    file, hdu = split_hdu(output)
    if hdu is not None and not (in_place(source, file) and hdu == split_hdu(source)[1]):
        raise ValueError(f"{output}: the output can name an HDU only if it is the input's; write {file}")
    return file


def in_place(source: Path, output: Path) -> bool:
    """If so, `source` must not be read by mapping it: Windows refuses to replace a mapped file."""
    file = split_hdu(source)[0]
    return file.exists() and output.exists() and file.samefile(output)


def listed_images(folder: Path, written: Collection[Path | None]) -> list[Path]:
    """The image files of a folder, with a warning for all else that is not about to be `written`."""
    found, ours = images_in(folder), {path.resolve() for path in written if path}
    for path in sorted(set(folder.iterdir()) - set(found)):
        if not path.name.startswith(".") and path.resolve() not in ours:
            shared.say("warning", f"skipping {path}: {why_not_an_image(path)}")
    return found


def targets_in(folder: Path, folders: Targets, report: Path | None) -> dict[Path, Targets]:
    """Where the results for each image of a folder are to go."""
    output, figures, errors = folders
    if folder.resolve() in (output.resolve(), errors and errors.resolve()):
        raise ValueError("the output folder must differ from the input folder")
    names = {path: default_output_name(path) for path in listed_images(folder, [*folders, report])}
    clashing = {name for name, count in Counter(names.values()).items() if count > 1}
    names |= {path: f"{path.name}.tif" for path, name in names.items() if name in clashing - {path.name}}
    return {
        path: Targets(output / name, figures and figures / f"{name}.png", errors and errors / name)
        for path, name in names.items()
    }


def check_apart(read: Sequence[Path | None], written: list[Path | None], source: Path, output: Path) -> None:
    """Even with --force, no file is written twice, and no input is replaced, except IN by its own result."""
    targets = Counter(path.resolve() for path in written if path)
    if max(targets.values()) > 1:
        raise ValueError("--output, --report, --picture and --errors must name different files")
    for path in filter(None, read):
        file = split_hdu(path)[0].resolve()
        replaced = file in targets and not file == split_hdu(source)[0].resolve() == output.resolve()
        if replaced or any(folder in targets for folder in file.parents):
            raise ValueError(f"{path} is an input, and would be overwritten")


def selected(
    source: Path, images: Sequence[Entry], series: int | None, batch: Collection[Path]
) -> dict[int, Entry]:
    """By number, the images to work on. One that spans files of the `batch` goes with the first of them."""
    if series is not None and series >= len(images):
        raise ValueError(f"{source} has no image {series}; --series can be {listed(images)}")
    chosen = dict(enumerate(images)) if series is None else {series: images[series]}
    for number, image in list(chosen.items()):
        first = next((file for file in map(Path.resolve, image.files) if file in batch), source)
        if first.resolve() != source.resolve():
            shared.say("note", f"image {number} of {source} begins in {first.name}, and is restored with it")
            del chosen[number]
    return chosen


def check_nothing_lost(source: Path, output: Path, images: Sequence[Entry], kept: int, finer: bool) -> None:
    """Refuse to replace an input by the result of `kept` of its `images`, if more would go with it."""
    if any(in_place(file, output) for image in images for file in image.files):
        cause = "it is one of several files that hold an image"
    elif not in_place(source, output):
        return
    elif is_store(output):
        cause = "its labels and coarser levels would be lost"
    elif identify(output) is FITS:
        cause = "its other extensions would not fit a finer grid" * finer
    elif identify(output) is TIFF and holds_metadata_of_others(output):
        cause = "it holds the metadata of the other files of its set"
    else:
        cause = "its other images would be lost" * (kept < len(images))
    if cause:
        raise ValueError(f"{output} cannot be replaced in place: {cause}; write another file")
