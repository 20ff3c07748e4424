"""Restoring one file: its axes and calibration in, the result and its record out."""

import json
import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import typer

import nbadmm_torch as nb
from nbadmm_torch._atomic import atomic_write, check_output
from nbadmm_torch._cli import shared
from nbadmm_torch._cli.device import as_array, placed
from nbadmm_torch._cli.figures import Panel, check_figure, save_panels
from nbadmm_torch._cli.psf_choice import PsfChoice
from nbadmm_torch._files import Picture, check_writable, read_image, write_image
from nbadmm_torch._files.finer import on_finer_grid
from nbadmm_torch._ops.blur import spatial_rank
from nbadmm_torch._restoration.restore import Restoration

_REPORTED = ("r", "tau", "alpha", "gain", "offset", "iterations", "converged", "regulariser", "chi2")


@dataclass(frozen=True)
class Job:
    options: dict[str, Any]  # For `restore`, as they are.
    maps: dict[str, float | Picture]  # For `restore`, once their axes match the image's.
    reading: dict[str, Any]
    psf: PsfChoice
    spacing: list[float] | None
    dtype: str
    device: torch.device
    mapped: bool  # Whether files may be mapped instead of read.
    force: bool

    def with_files(self, model: Path | None, frames: Path | None) -> "Job":
        job = self
        if model is not None:
            layer = nb.NBADMM.load(model)
            job = replace(job, options=job.options | {"regulariser": layer})
        if frames is not None:
            job = replace(job, options=job.options | {"frames": read_image(frames, mapped=self.mapped).data})
        return job

    def run(self, source: Path, target: Path, figure: Path | None) -> dict[str, Any]:
        check_output(target, force=self.force)
        if figure is not None:
            check_figure(figure, self.force)
        picture, start = read_image(source, mapped=self.mapped, **self.reading), time.perf_counter()
        check_writable(target, picture, self.dtype)
        blur = self.psf.for_picture(picture)
        ndim = blur.ndim or self._rank()
        order = shared.space_last(picture.axes, ndim)
        axes, image = "".join(picture.axes[axis] for axis in order), picture.data.transpose(order)
        if self.dtype == "float64":
            image = image.astype(np.float64)
        recorded = [blur.pixel_size.get(axis, math.nan) for axis in "ZYX"[-ndim:]]
        spacing = self.spacing or (recorded if np.isfinite(recorded).all() else None)
        options = self.options | {name: _aligned(name, value, axes) for name, value in self.maps.items()}
        options |= {"psf": blur.psf, "ndim": ndim, "spacing": spacing}
        options["time_axis"] = axes.index("T") if "T" in axes else None
        with shared.progress_bar(source.name) as advance:
            shown = time.monotonic() + 2  # Quick work shows no bar.
            result = nb.restore(
                placed(image, self.device),
                **options,
                progress=lambda done: advance(done) if time.monotonic() > shown else None,
            )
        result = replace(result, image=as_array(result.image), fitted=as_array(result.fitted))
        restored = on_finer_grid(picture, result.image.transpose(np.argsort(order)))
        write_image(target, restored, force=self.force, dtype=self.dtype)
        if figure is not None:
            alike = "exposure" not in self.maps and result.image.shape == image.shape
            save_panels(figure, _panels(image, result, alike), self.force)

        values = {
            name: _plain(getattr(result, name), isinstance(self.maps.get(name), Picture))
            for name in _REPORTED
        }
        summary = ", ".join(f"{name} {v:.4g}" for name, v in list(values.items())[:5] if isinstance(v, float))
        typer.echo(f"wrote {target} in {time.perf_counter() - start:.1f} s" + f" ({summary})" * bool(summary))
        files = {"input": str(source), "output": str(target), "version": nb.__version__, "axes": axes}
        return (
            files | values | {"spacing": spacing, "psf": blur.origin, "notes": [*blur.notes, *result.notes]}
        )

    def _rank(self) -> int:
        layer = self.options["regulariser"]
        return 2 if isinstance(layer, str) else spatial_rank(layer.psf, layer.ndim)


def number_or_file(value: str | Path, mapped: bool) -> float | Picture:
    try:
        return float(value) if isinstance(value, str) else read_image(value, mapped=mapped)
    except ValueError:
        return read_image(Path(value), mapped=mapped)


def write_report(path: Path, content: Any, force: bool) -> None:
    """Strict JSON has no infinity, so a Poisson r is the string "inf", which `--r` accepts."""
    content = json.loads(json.dumps(content), parse_constant=lambda _: "inf")
    with atomic_write(path, force=force) as draft:
        draft.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def _aligned(name: str, value: float | Picture, axes: str) -> Any:
    """A map with its axes in the image's order. Its unnamed axes count from the end."""
    if not isinstance(value, Picture):
        return value
    data = np.nan_to_num(value.data) != 0 if name == "mask" else value.data
    if not set(value.axes) <= set(axes) - {"Q"}:
        return data.transpose(shared.space_last(value.axes, 2))
    data = data.transpose([value.axes.index(axis) for axis in axes if axis in value.axes])
    return data[tuple(slice(None) if axis in value.axes else None for axis in axes)]


def _plain(value: Any, is_map: bool) -> Any:
    return "map" if is_map else np.squeeze(value).tolist()


def _panels(image: np.ndarray, result: Restoration, alike: bool) -> list[Panel]:
    """The middle plane of a stack, thinned to what a picture can show. `alike` units share a grey scale."""

    def plane(stack: np.ndarray) -> np.ndarray:
        stride = slice(None, None, max(stack.shape[-2:]) // 2048 + 1)
        return stack[*(size // 2 for size in stack.shape[:-2]), stride, stride].astype(float)

    fields = image, result.fitted, result.gain, result.offset, result.r
    measured, fitted, gain, offset, r = (plane(np.broadcast_to(x, image.shape)) for x in fields)
    scene = plane(result.image)
    mean = ((fitted - offset) / gain).clip(1e-3)
    residuals = (measured - fitted) / gain / np.sqrt(mean + mean**2 / r)
    low, high = np.percentile(scene, [0, 99.9])
    limits = (low, high) if alike else tuple(np.nanpercentile(measured, [0, 99.9]))
    return [
        ("Input", measured, limits),
        ("Restored", scene, (low, high)),
        ("Residuals / noise", residuals, (-4, 4)),
    ]
