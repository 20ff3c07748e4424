"""Calibration, channels and display, as each dialect of TIFF records them."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from nbadmm_torch._files.errors import warn
from nbadmm_torch._files.optics import RecordedOptics, find_index, parse_positive, project_pinhole
from nbadmm_torch._files.picture import MICROMETRES, SECONDS, Picture, convert, measure
from nbadmm_torch._files.tiff.series import Image

_TAG_UNITS = {2: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}  # Micrometres, by ResolutionUnit: inch, cm, mm and µm.
# Image editors fill the resolution tags with a print density; 1200 dpi is 21 µm.
_LARGEST_TAGGED_PIXEL = 20.0
_DISPLAY = ("LUTs", "Labels", "Ranges", "Info", "Properties", "ROI", "Overlays", "mode", "min", "max", "fps")
_ORIGINS = ("xorigin", "yorigin", "zorigin")
_STRAIGHT_LINE, _UNCALIBRATED = 0, 20  # Of ImageJ's calibration functions.


def description_of(page: tifffile.TiffPage) -> dict[str, Any]:
    """What tifffile, or we through it, wrote as JSON."""
    text = page.shaped_description or ""
    return json.loads(text) if text.startswith("{") else {}


def described(path: Path, picture: Picture, image: Image) -> Picture:
    """`picture` with what its file records about it."""
    page = image.parts[0].keyframe
    steps = {axis: _step(page, axis) for axis in "YX"}
    if image.ome is not None:
        picture = picture.with_optics(_read_ome_optics(image.ome, image.objectives))
        return _from_ome(picture, image.ome.findall("{*}Pixels")[0])
    if imagej := image.file.imagej_metadata:
        return _in_calibrated_values(path, _from_imagej(picture, imagej, steps, page), imagej)
    if (unit := (own := description_of(page)).get("pixel_unit")) in ("um", "deg"):
        sizes = {axis: measure(own.get(f"pixel_size_{axis}"), unit, {unit: 1}) for axis in "ZYX"}
        interval = measure(own.get("frame_interval"), "s", SECONDS)
        picture = picture.calibrated(sizes, interval, own.get("channel_names", ()))
        return replace(picture, unit=picture.unit and unit)
    scale = _TAG_UNITS.get(page.resolutionunit, 0)
    largest = _LARGEST_TAGGED_PIXEL if scale >= 1e4 else np.inf
    return picture.calibrated({a: step * scale for a, step in steps.items() if step * scale < largest})


def write_options(picture: Picture, flavour: str | None) -> dict[str, Any]:
    """The arguments of `TiffWriter.write` that record the metadata of `picture` in this flavour."""
    sizes = picture.pixel_size if picture.unit == "um" else {}
    metadata: dict[str, Any]
    if flavour == "ome":
        metadata = {"Name": picture.name, "Description": picture.history}
        metadata |= {f"PhysicalSize{axis}": size for axis, size in sizes.items()}
        metadata |= {f"PhysicalSize{a}Unit": "µm" for a in sizes} | {"TimeIncrement": picture.frame_interval}
        if len(picture.frame_times) == picture.length("T") and "Q" not in picture.axes:
            stack = [axis for axis in picture.axes if axis not in "YXS"]
            time_points = np.indices(list(map(picture.length, stack)))[stack.index("T")].ravel()
            metadata["Plane"] = {"DeltaT": np.take(picture.frame_times, time_points).tolist()}
        colours = [int.from_bytes(bytes.fromhex(f"{rgb}ff"), signed=True) for rgb in picture.channel_colours]
        channels: dict[str, list[Any]] = {"Name": list(picture.channel_names), "Color": colours}
        metadata["Channel"] = {key: v for key, v in channels.items() if len(v) == picture.length("C")}
    elif flavour == "imagej":
        metadata = {
            "unit": sizes and "micron",
            "spacing": sizes.get("Z"),
            "zunit": sizes and "Z" in picture.axes and "Z" not in sizes and "pixel",  # Or the step is 1 µm.
            "finterval": picture.frame_interval,
        }
    else:
        metadata = {f"pixel_size_{axis}": size for axis, size in picture.pixel_size.items()}
        metadata |= {"frame_interval": picture.frame_interval, "channel_names": picture.channel_names}
        metadata |= {"pixel_unit": any(metadata.values()) and (picture.unit or "um"), "name": picture.name}
    options: dict[str, Any] = {"metadata": {key: value for key, value in metadata.items() if value}}
    if flavour == "imagej":
        options["metadata"] |= picture.display
        if picture.history:
            options["metadata"]["Info"] = f"{picture.display.get('Info', '')}\n{picture.history}".lstrip()
        options["colormap"] = options["metadata"].pop("colormap", None)
    if "X" in sizes and "Y" in sizes:
        length, tag_unit = (1, "NONE") if flavour == "imagej" else (1e4, "CENTIMETER")
        options |= {"resolution": (length / sizes["X"], length / sizes["Y"]), "resolutionunit": tag_unit}
    return options


def _from_ome(picture: Picture, pixels: Element) -> Picture:
    sizes = {
        a: measure(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "um"), MICROMETRES)
        for a in "ZYX"
    }
    interval = measure(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"), SECONDS)
    firsts = sorted(pixels.iterfind("{*}Plane[@TheZ='0'][@TheC='0']"), key=lambda p: int(p.get("TheT", 0)))
    # Time stamps count from any event, such as a stimulus, so they may be negative.
    stamps = [convert(plane.get("DeltaT"), plane.get("DeltaTUnit", "s"), SECONDS) for plane in firsts]
    if stamps and stamps[0] is None:  # Some writers leave out a first stamp of 0.
        stamps[0] = 0.0
    times = [np.nan if stamp is None else stamp for stamp in stamps]
    channels = pixels.findall("{*}Channel")
    names, rgba = ([channel.get(key, "") for channel in channels] for key in ("Name", "Color"))
    colours = [f"{int(colour) >> 8 & 0xFFFFFF:06X}" for colour in rgba if colour.lstrip("-").isdecimal()]
    return replace(picture, flavour="ome").calibrated(sizes, interval, names, colours, times)


def _read_ome_optics(image: Element, objectives: Sequence[Element]) -> list[RecordedOptics]:
    """Return the settings of each channel. An image that names no objective has the file's only one."""
    settings = next(image.iterfind("{*}ObjectiveSettings"), Element("none"))
    if settings.get("ID"):
        objectives = [objective for objective in objectives if objective.get("ID") == settings.get("ID")]
    objective = objectives[0] if len(objectives) == 1 else Element("none")
    magnification = parse_positive(
        objective.get("CalibratedMagnification") or objective.get("NominalMagnification")
    )

    def read_nanometres(channel: Element, name: str) -> float | None:
        micrometres = measure(channel.get(name), channel.get(f"{name}Unit", "nm"), MICROMETRES)
        return micrometres and 1000 * micrometres

    return [
        RecordedOptics(
            na=parse_positive(objective.get("LensNA")),
            refractive_index=find_index(settings.get("RefractiveIndex"), objective.get("Immersion")),
            wavelength=read_nanometres(channel, "EmissionWavelength"),
            excitation=read_nanometres(channel, "ExcitationWavelength"),
            pinhole=project_pinhole(
                measure(channel.get("PinholeSize"), channel.get("PinholeSizeUnit", "um"), MICROMETRES),
                magnification,
            ),
            pinhole_is_rough=True,
            modes=(channel.get("AcquisitionMode", ""),),
        )
        for channel in image.iterfind("{*}Pixels/{*}Channel")
    ]


def _from_imagej(
    picture: Picture, imagej: dict[str, Any], steps: dict[str, float], page: tifffile.TiffPage
) -> Picture:
    if imagej.get("unit") == "um" and page.resolutionunit == tifffile.RESUNIT.CENTIMETER:
        steps = {axis: 1e4 * step for axis, step in steps.items()}  # As Micro-Manager writes them.
    units = {axis: imagej.get(f"{axis.lower()}unit", imagej.get("unit")) for axis in "ZYX"}
    steps = steps | {"Z": abs(float(imagej.get("spacing", "Z" in picture.axes)))}  # ImageJ leaves out a 1.
    sizes = {axis: measure(step, units[axis], MICROMETRES) for axis, step in steps.items()}
    if "spacing" not in imagej and not 0.05 <= (sizes["Z"] or 0) / (sizes["X"] or np.inf) <= 1000:
        sizes["Z"] = None  # Such as 1 nm or 1 cm beside pixels of 0.1 µm: nobody set it.
    if units["X"] == "inch" and (sizes["X"] or 0) >= _LARGEST_TAGGED_PIXEL:
        sizes = {}
    interval = measure(imagej.get("finterval"), imagej.get("tunit", "s"), SECONDS)
    display = {key: imagej[key] for key in _DISPLAY + _ORIGINS if key in imagej}
    if "LUTs" not in display:  # A lone channel's table is in TIFF's own tags.
        if page.colormap is not None and page.colormap.shape == (3, 256):
            display["colormap"] = page.colormap
        elif page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            display["colormap"] = np.tile(257 * np.arange(256)[::-1], (3, 1))
    names = np.atleast_1d(display.get("Labels", ())).tolist()  # They name channels if there is one for each.
    colours = [bytes(lut[:, -1]).hex().upper() for lut in np.reshape(display.get("LUTs", ()), (-1, 3, 256))]
    return replace(picture, flavour="imagej", display=display).calibrated(sizes, interval, names, colours)


def _in_calibrated_values(path: Path, picture: Picture, imagej: dict[str, Any]) -> Picture:
    """ImageJ shows unsigned values through a function, which is also how it stores signed ones."""
    function, display = imagej.get("cf", _UNCALIBRATED), dict(picture.display)
    if picture.data.dtype.kind == "u" and function == _STRAIGHT_LINE:
        zero, slope = float(imagej.get("c0", 0)), float(imagej.get("c1", 1))
        for key in display.keys() & {"min", "max", "Ranges"}:
            display[key] = (zero + slope * np.asarray(display[key])).tolist()
        picture = replace(picture, data=zero + slope * picture.data.astype(np.float32))
    elif function not in (_STRAIGHT_LINE, _UNCALIBRATED):
        warn(path, "ImageJ's calibration of its values is not linear, so the stored values are used")
        return picture
    return replace(picture, display=display | {key: imagej[key] for key in imagej.keys() & {"vunit"}})


def _step(page: tifffile.TiffPage, axis: str) -> float:
    """The length of a pixel by the resolution tags, or 0."""
    match page.tags.valueof(f"{axis}Resolution"):
        case (pixels, length) if pixels:
            return length / pixels
    return 0.0
