"""Pixel size and frame interval, as each dialect of TIFF records them."""

from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import tifffile

from nbadmm_torch._files.picture import MICROMETRES, Picture, measure

_SECONDS = {
    "us": 1e-6,
    "µs": 1e-6,
    "ms": 1e-3,
    "msec": 1e-3,
    "s": 1,
    "sec": 1,
    "min": 60,
    "h": 3600,
    "hr": 3600,
}
_TAG_UNITS = {tifffile.RESUNIT.INCH: 25400.0, tifffile.RESUNIT.CENTIMETER: 1e4}
# Image editors fill the resolution tags with a print density; 1200 dpi is 21 µm.
_LARGEST_TAGGED_PIXEL = 20.0


def ome_pixels(file: tifffile.TiffFile) -> list[ElementTree.Element]:
    """The Pixels element of each image in the OME-XML, if there is any."""
    return ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels") if file.ome_metadata else []


def calibrate(picture: Picture, file: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Picture:
    """Add what `file` records about `series` to `picture`."""
    page = series.keyframe
    steps = {axis: _step(page, axis) for axis in "YX"}
    unit, interval = "um", None
    sizes: dict[str, float | None]
    if pixels := ome_pixels(file):
        ome = pixels[file.series.index(series) if len(pixels) == len(file.series) else 0]
        sizes = {
            a: measure(ome.get(f"PhysicalSize{a}"), ome.get(f"PhysicalSize{a}Unit", "um"), MICROMETRES)
            for a in "ZYX"
        }
        interval = measure(ome.get("TimeIncrement"), ome.get("TimeIncrementUnit", "s"), _SECONDS)
        names = tuple(channel.get("Name", "") for channel in ome.findall("{*}Channel"))
        picture = replace(picture, flavour="ome", channel_names=names if all(names) else ())
    elif imagej := file.imagej_metadata:
        sizes = {
            axis: measure(step, imagej.get(f"{axis.lower()}unit", imagej.get("unit")), MICROMETRES)
            for axis, step in {"Z": imagej.get("spacing"), **steps}.items()
        }
        interval = measure(imagej.get("finterval"), imagej.get("tunit", "s"), _SECONDS)
        picture = replace(picture, flavour="imagej")
    elif (own := (file.shaped_metadata or [{}])[0]).get("pixel_unit") in ("um", "deg"):
        unit = own["pixel_unit"]
        sizes = {axis: measure(own.get(f"pixel_size_{axis}"), unit, {unit: 1}) for axis in "ZYX"}
        interval = measure(own.get("frame_interval"), "s", _SECONDS)
    else:
        scale = _TAG_UNITS.get(tifffile.RESUNIT(page.resolutionunit), 0) if page.resolutionunit < 4 else 0
        sizes = {axis: step * scale for axis, step in steps.items() if step * scale < _LARGEST_TAGGED_PIXEL}
    known = {axis: size for axis, size in sizes.items() if size and axis in picture.axes}
    return replace(picture, pixel_size=known, unit=unit if known else None, frame_interval=interval)


def write_options(picture: Picture, flavour: str | None) -> dict[str, Any]:
    """The arguments of `tifffile.imwrite` that record the calibration of `picture` in this flavour."""
    sizes = picture.pixel_size if picture.unit == "um" else {}
    metadata: dict[str, Any]
    if flavour == "ome":
        metadata = {f"PhysicalSize{axis}": size for axis, size in sizes.items()}
        metadata |= {f"PhysicalSize{axis}Unit": "µm" for axis in sizes}
        metadata["TimeIncrement"] = picture.frame_interval
        if len(picture.channel_names) == dict(zip(picture.axes, picture.data.shape, strict=True)).get("C", 1):
            metadata["Channel"] = {"Name": list(picture.channel_names)}
    elif flavour == "imagej":
        metadata = {
            "unit": sizes and "micron",
            "spacing": sizes.get("Z"),
            "finterval": picture.frame_interval,
        }
    else:
        metadata = {f"pixel_size_{axis}": size for axis, size in picture.pixel_size.items()}
        metadata |= {"pixel_unit": picture.unit or (picture.frame_interval and "um")}
        metadata |= {"frame_interval": picture.frame_interval}
    options: dict[str, Any] = {"metadata": {key: value for key, value in metadata.items() if value}}
    if "X" in sizes and "Y" in sizes:
        length, tag_unit = (1, "NONE") if flavour == "imagej" else (1e4, "CENTIMETER")
        options |= {"resolution": (length / sizes["X"], length / sizes["Y"]), "resolutionunit": tag_unit}
    return options


def _step(page: tifffile.TiffPage, axis: str) -> float:
    """The length of a pixel by the resolution tags, or 0."""
    match page.tags.valueof(f"{axis}Resolution"):
        case (pixels, length) if pixels:
            return length / pixels
    return 0.0
