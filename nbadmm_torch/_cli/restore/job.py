"""Restoring one file: its axes and calibration in, the result and its record out."""

import filecmp
import itertools
import math
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import torch

import nbadmm_torch as nb
from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._atomic import atomic_write, check_output
from nbadmm_torch._cli import shared
from nbadmm_torch._cli.axes import inverse, space_last, with_axes, with_depth
from nbadmm_torch._cli.figures import Panel, check_figure, save_panels
from nbadmm_torch._cli.psf.choice import Blur, PsfChoice
from nbadmm_torch._cli.restore.fingerprint import Fingerprint, Recipe
from nbadmm_torch._cli.restore.maps import Map, MapFile, OwnExtension, aligned, read_map, with_flags
from nbadmm_torch._cli.restore.mosaic import join_colours, psf_of_one_colour, split_colours
from nbadmm_torch._cli.restore.panels import draw_restoration
from nbadmm_torch._cli.restore.report import Record, estimates_in_words, summarise, values_of
from nbadmm_torch._cli.restore.views import one_view, stacked_views
from nbadmm_torch._cli.targets import Targets, check_nothing_lost, selected
from nbadmm_torch._files import Picture, check_writable, open_images, write_draft
from nbadmm_torch._files.formats import TEXT, named
from nbadmm_torch._files.rescaling import is_surface_brightness, on_finer_grid, with_pixel_size
from nbadmm_torch._files.source import Entry

if TYPE_CHECKING:
    import dask.array

_ESTIMATING = 0.2  # Roughly its share of the work on a large image.
_UNEVEN = 1.25  # The longest interval between time points over the shortest.
_VALUE_RANGES = ("min", "max", "Ranges")  # Of ImageJ's display, which do not suit an image of errors.

Advance = Callable[[float], None]


class Restored(NamedTuple):
    scene: Picture
    errors: Picture | None  # The standard deviation of the replicates.
    record: Record
    panels: list[list[Panel]]


@dataclass(frozen=True)
class Job:
    options: dict[str, Any]  # For `restore`, as they are.
    maps: dict[str, float | MapFile | OwnExtension]  # For `restore`, once they have the image's axes.
    settings: str  # The options that shape the result, as they would be typed.
    recipe: Recipe  # The same options, for the fingerprint.
    hdu: str | None
    decimal: str | None
    max_bytes: int
    axes: str | None
    series: int | None
    views: Sequence[Path]  # The files whose images are views of one scene, if they are.
    batch: Collection[Path]  # Every file of the run, resolved.
    psf: PsfChoice
    spacing: list[float] | None
    dtype: str
    device: torch.device
    mapped: bool  # Whether files may be mapped instead of read.
    force: bool
    resume: bool

    def take_fingerprint(self, source: Path) -> Fingerprint:
        """Return the checksums of all that the result of `source` is made from."""
        return self.recipe.take_fingerprint(self.views or [source])

    def run(self, source: Path, targets: Targets) -> Record | None:
        """The record of the first image, with those of all as "series" if there are several.

        `None` if the file's images are restored with another file of the batch.
        """
        replace_extras = self.force or self.resume  # An interrupted run may have left them without the image.
        # Text records no fingerprint, so only making it again shows whether it is the same result.
        comparing = self.resume and not self.force and named(targets.image) is TEXT and targets.image.exists()
        check_output(targets.image, force=self.force or comparing)
        if targets.errors is not None:
            check_output(targets.errors, force=replace_extras)
        if targets.figure is not None:
            check_figure(targets.figure, replace_extras)
        records, errors, panels, start = (
            list[Record](),
            list[Picture](),
            list[list[Panel]](),
            time.monotonic(),
        )
        read_extension = cache(partial(read_map, mapped=self.mapped))  # Once for all images of a file.

        def scene_of(numbers: Sequence[int], advance: Advance) -> Picture:
            one_of_several = len(images) > 1 and not self.views
            with _naming(f"image {numbers[0]} of {source.name}") if one_of_several else nullcontext():
                picture, maps = self._read(images, paths, numbers, read_extension)
                check_writable(targets.image, one_view(picture), self.dtype)
                if targets.errors is not None:
                    check_writable(targets.errors, replace(one_view(picture), alpha=None), self._errors_dtype)
                found = self._restore(picture, maps, advance, draw=bool(targets.figure) and not records)
            name = {"number": numbers[0], "name": picture.name} if one_of_several else {}
            records.append(name | found.record)
            panels.extend(found.panels)
            command = f"restore {source.name} {self.settings}".strip()
            history = shared.history(f"{command}; used {estimates_in_words(found.record)}; {fingerprint}")
            if found.errors is not None:
                errors.append(replace(found.errors, history=f"{history}; this is the standard deviation"))
            return replace(found.scene, history=history)

        with ExitStack() as reading:
            images, paths, groups = self._open(source, reading)
            if not groups:
                return None
            kept, finer = 1 if self.views else len(groups), self.options["upsample"] > 1
            check_nothing_lost(source, targets.image, images, kept, finer)
            fingerprint = self.take_fingerprint(source)
            with (
                atomic_write(targets.image, force=self.force or comparing) as draft,
                shared.progress_bar(source.name, after=2) as advance,
            ):
                scenes = (
                    scene_of(numbers, _part_of(advance, done / len(groups), 1 / len(groups)))
                    for done, numbers in enumerate(groups)
                )
                write_draft(draft, targets.image, scenes, len(groups), self.dtype)
                if comparing and not filecmp.cmp(draft, targets.image, shallow=False):
                    raise ValueError(
                        f"{targets.image} was made from another input or with other settings; "
                        "pass --force to make it again"
                    )
                # The image takes its name last, so that --resume can take it for a sign of the rest.
                if targets.errors is not None:
                    with atomic_write(targets.errors, force=replace_extras) as second:
                        write_draft(second, targets.errors, errors, len(errors), self._errors_dtype)
                if targets.figure is not None:
                    save_panels(targets.figure, panels, replace_extras)
                reading.close()  # Windows does not replace a file that is open.

        if comparing:
            shared.show(f"kept {targets.image}, since restoring it again gave the same values")
        else:
            shared.show(*summarise(f"wrote {targets.image} in {time.monotonic() - start:.1f} s", records))
        files = {"input": str(source), "output": str(targets.image), "version": nb.__version__}
        files |= {"settings": self.settings, "fingerprint": str(fingerprint)}
        files |= {"errors": str(targets.errors)} if targets.errors else {}
        return files | records[0] | ({"series": records} if len(records) > 1 else {})

    @property
    def _errors_dtype(self) -> str:
        return "float64" if self.dtype == "float64" else "float32"

    def _open(self, source: Path, reading: ExitStack) -> tuple[list[Entry], list[Path], list[list[int]]]:
        """Return the images, the file of each, and for each scene the numbers of the images that show it."""
        options = {"max_bytes": self.max_bytes, "hdu": self.hdu, "decimal": self.decimal}
        images: list[Entry] = []
        paths: list[Path] = []
        numbers: list[int] = []
        for path in self.views or [source]:
            own = reading.enter_context(open_images(path, mapped=self.mapped, lazy=True, **options))
            numbers += [len(images) + number for number in selected(path, own, self.series, self.batch)]
            images += own
            paths += [path] * len(own)
        return images, paths, [numbers] if self.views else [[number] for number in numbers]

    def _read(
        self,
        images: Sequence[Entry],
        paths: Sequence[Path],
        numbers: Sequence[int],
        read_extension: Callable[[str, Path], MapFile],
    ) -> tuple[Picture, dict[str, Map]]:
        """The measurement of one scene, and its maps with the same axes."""
        as_labelled = [images[number].read() for number in numbers]
        files = [paths[number] for number in numbers]
        views = []
        for file, view in zip(files, as_labelled, strict=True):
            with shared.naming_errors(file) if self.views else nullcontext():
                views.append(with_axes(view, self.axes))
        picture = stacked_views(views, files) if self.views else views[0]

        def on_image(name: str, given: MapFile | OwnExtension) -> np.ndarray:
            own = []
            for file, number in zip(files, numbers, strict=True):
                map_file = given if isinstance(given, MapFile) else read_extension(name, given.locate(file))
                own.append(map_file.for_image(images, number))
            fitted = partial(aligned, name, labelled=as_labelled[0].axes, depth=self.psf.may_have_depth)
            if not self.views or own[0].data.squeeze().ndim > views[0].data.squeeze().ndim:
                return fitted(own[0], picture)
            return np.stack(np.broadcast_arrays(*map(fitted, own, views)))

        maps: dict[str, Map] = {}
        for name, given in self.maps.items():
            maps[name] = on_image(name, given) if isinstance(given, MapFile | OwnExtension) else given
        return picture, maps

    def _restore(self, picture: Picture, maps: Mapping[str, Map], advance: Advance, draw: bool) -> Restored:
        self._check_size(picture, self.psf.ndim or 2)  # Before a varying PSF is spread over the finer grid.
        blur = self.psf.for_picture(picture)
        ndim, notes = blur.ndim or self._rank(), list[str]()
        order = space_last(picture, ndim)
        self._check_size(picture, ndim)
        axes, image = "".join(picture.axes[axis] for axis in order), picture.data.transpose(order)
        if self.dtype == "float64":
            image = image.astype(np.float64, copy=False)
        arrays = with_flags(maps, picture, notes)
        options = dict(self.options)
        options |= {k: v if isinstance(v, float) else v.transpose(order) for k, v in arrays.items()}
        spacing = self._spacing(blur, ndim, notes)
        options |= {"psf": blur.argument(), "ndim": ndim, "spacing": spacing}
        if picture.mosaic > 1:
            image, options = split_colours(image, picture.mosaic), _for_colours(options, picture.mosaic)
        letters = axes.rjust(image.ndim, "S")
        options["time_axis"] = letters.index("T") if "T" in letters else None
        options |= {"view_axis": letters.index("V")} if "V" in letters else {}
        notes += _remarks_on(picture, self.options["upsample"])
        for note in notes:
            warnings.warn(note, stacklevel=2)

        now = _ESTIMATING if is_lazy(image) else 1  # A lazy scene is computed as it is written.
        result = nb.restore(image, **options, device=self.device, progress=_part_of(advance, 0, now))
        alike = blur.psf is None and "exposure" not in maps and result.image.shape == image.shape
        panels = draw_restoration(image, result, spacing or [1.0] * ndim, alike) if draw else []
        record = {"axes": axes} | values_of(result, [k for k, v in maps.items() if not isinstance(v, float)])
        record |= {"spacing": spacing, "psf": blur.origin, "notes": [*blur.notes, *notes, *result.notes]}

        scene = _with_progress(result.image, _part_of(advance, now, 1 - now)) if now < 1 else result.image
        layout, errors = self._layout(picture, blur, ndim), None
        if "bootstrap" in options and result.replicates is not None:
            shown = {key: value for key, value in layout.display.items() if key not in _VALUE_RANGES}
            deviation = result.replicates.std(axis=0, ddof=1)
            errors = _as_picture(replace(layout, alpha=None, display=shown), deviation, picture, order)
        return Restored(_as_picture(layout, scene, picture, order), errors, record, panels)

    def _rank(self) -> int:
        """The number of spatial axes where no option gives it: 2, or that of a `--model`."""
        layer = self.options["regulariser"]
        return 2 if isinstance(layer, str) else layer.ndim or getattr(layer.psf, "ndim", 2)

    def _check_size(self, picture: Picture, ndim: int) -> None:
        upsample = self.options["upsample"]
        size = 4 * one_view(picture).data.size * upsample**ndim
        if upsample > 1 and size > self.max_bytes and not is_lazy(picture.data):
            raise ValueError(
                f"with --upsample {upsample} the result would take {size / 2**30:.3g} GiB, over the limit of "
                f"{self.max_bytes / 2**30:.3g} GiB; raise it with --max-gib"
            )

    def _spacing(self, blur: Blur, ndim: int, notes: list[str]) -> list[float] | None:
        recorded = [blur.sampling.sizes.get(axis, math.nan) for axis in "ZYX"[-ndim:]]
        if self.spacing or np.isfinite(recorded).all():
            return self.spacing or recorded
        if np.isfinite(recorded[1:]).all() and ndim == 3 and not any("Z step" in n for n in blur.notes):
            notes.append("the Z step is missing, so voxels are taken for cubes; give --pixel-size Z,Y,X")
        return None

    def _layout(self, picture: Picture, blur: Blur, ndim: int) -> Picture:
        """The result's axes and metadata on the detector's grid, with the pixel size that was given."""
        layout, given = one_view(picture), self.psf.pixel_size
        if "Z" in given or (ndim == 3 and "Z" in blur.sampling.sizes):
            layout = with_depth(layout)
        sizes, unit = blur.sampling.along("".join(set(given) & set(layout.axes))).as_recorded()
        return with_pixel_size(layout, sizes, unit) if unit else layout


def _as_picture(layout: Picture, values: np.ndarray, measured: Picture, order: list[int]) -> Picture:
    """`layout` with `values` from `restore`, which got the axes of `measured` in this `order`."""
    if (view := measured.axes.find("V")) >= 0:
        values = np.expand_dims(values, order.index(view) + (measured.mosaic > 1))
    if measured.mosaic > 1:
        shape = tuple(1 if axis == view else measured.data.shape[axis] for axis in order)
        values = join_colours(values, measured.mosaic, shape)
    values = values.transpose(inverse(order))
    values = values.squeeze(view) if values.ndim > layout.data.ndim else values
    if (block := values.size // layout.data.size) > 1 and is_surface_brightness(layout):
        values = values * block  # `restore` shares a pixel's light out over its block.
    return on_finer_grid(layout, values)


def _for_colours(options: dict[str, Any], side: int) -> dict[str, Any]:
    """The arguments of `restore` for the coarser images that a mosaic is split into."""
    psf, layer = options["psf"], options["regulariser"]
    if options["upsample"] > 1 or not isinstance(psf, np.ndarray | None) or not isinstance(layer, str):
        raise ValueError("the image is a colour mosaic, which takes no --upsample, --model or varying PSF")
    arrays = {name: value for name, value in options.items() if isinstance(value, np.ndarray)}
    split = {name: split_colours(value, side) for name, value in arrays.items() if name != "psf"}
    if "frames" in split:
        split["frames"] = np.concatenate(list(split["frames"]), axis=-2)
    spacing = options["spacing"] and [*options["spacing"][:-2], *(side * s for s in options["spacing"][-2:])]
    return (
        options | split | {"psf": None if psf is None else psf_of_one_colour(psf, side), "spacing": spacing}
    )


def _remarks_on(picture: Picture, upsample: int) -> Iterator[str]:
    """What the user should know of how the file is taken."""
    if picture.alpha is not None and picture.alpha.min() < picture.alpha.max():
        yield (
            "the last sample is taken for alpha, and is not restored although it varies; if it is a "
            "measurement, name the axes with --axes"
        )
    if picture.mosaic > 1:
        yield "the image is a colour mosaic; each colour is restored by itself, and put back in its place"
    if upsample > 1 and is_surface_brightness(picture):
        yield "BUNIT is a surface brightness, so a pixel of the image is the mean of its block, not the sum"
    intervals = np.diff(picture.frame_times)
    if len(intervals) and intervals.max() > _UNEVEN * intervals.min():
        yield (
            f"the time points are from {intervals.min():.3g} to {intervals.max():.3g} s apart; only OME-TIFF "
            f"keeps the time of each, and other formats record an interval of {picture.frame_interval:.3g} s"
        )


@contextmanager
def _naming(image: str) -> Iterator[None]:
    """Say which of a file's images each warning, and an error, is about."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise ValueError(f"{image}: {error}; --series restores one image alone") from error
    finally:
        for warning in caught:
            warnings.warn(f"{image}: {warning.message}", warning.category, stacklevel=2)


def _part_of(advance: Advance, start: float, length: float) -> Advance:
    """Progress through one part of the work, as progress through all of it."""
    return lambda done: advance(start + length * done)


def _with_progress(image: np.ndarray, advance: Advance) -> np.ndarray:
    """A lazy scene that tells how much of it has been computed."""
    scene, done = cast("dask.array.Array", image), itertools.count(1)

    def counted(tile: np.ndarray) -> np.ndarray:
        advance(min(next(done) / scene.npartitions, 1))
        return tile

    meta = np.empty((0,) * scene.ndim, scene.dtype)
    return scene.map_blocks(counted, meta=meta, name=f"counted-{scene.name}")
